"""What depends on the parameters alone is computed once, and changes no value or derivative."""

import numpy as np
import pytest
from scipy import sparse

import parlss
from parlss.compiler.arrays import functions
from parlss.compiler.arrays import hoisting as of_arrays
from parlss.compiler.scalars import code, hoisting
from parlss.model.dynamics import array_equations, hoisted
from parlss.model.dynamics.translated import TranslatedSteps


def by_network(size):
    places = np.linspace(-5, 5, size)[:, None]

    def f(u, p):
        forcing = np.tanh(places * p.w[:4] + p.w[4:8]) @ p.w[8:] + p.held * np.exp(places[:, 0] / 5)
        return (np.roll(u, -1) - np.roll(u, 2)) * np.roll(u, 1) - np.sqrt(p.k) * u + 8 + forcing

    params = {"w": np.random.default_rng(0).normal(size=12), "held": 0.3, "k": 1.2}
    objectives = {
        "power": lambda u, p: np.exp(p.k) * (u * u).mean(),
        "cost": lambda u, p: p.w @ p.w,
    }
    return parlss.Model(f, np.sin(np.arange(size) ** 2), params, objectives, 0.01)


def everything(model):
    """Give the dynamics, and all that they compute for two short blocks."""
    rng = np.random.default_rng(1)
    p = model.parameter_values({})
    dynamics = model.dynamics(p, ["w", "k"], model.objectives)[0].replace(dt=model.dt)
    size, edges = dynamics.size, np.array([0, 7, 14])
    starts, dp = rng.normal(size=(2, size)), rng.normal(size=(len(p), 2))
    dp[12] = 0.0
    columns, costates = rng.normal(size=(2, 2, size, 3))
    bent, pulled_back = dynamics.curvature(starts, edges, columns, None, costates)
    return dynamics, [
        *dynamics.advance(starts, edges),
        *dynamics.orbits(starts, p + 0.1 * rng.normal(size=(2, len(p))), edges),
        *dynamics.propagate(starts, edges, columns[0], dp),
        *dynamics.pull_back(starts, edges, costates[..., 0], np.ones((2, 2))),
        *(bent.in_start, bent.in_parameters, pulled_back),
    ]


@pytest.mark.parametrize("jacobian", [0, hoisted.SMALL_JACOBIAN])
@pytest.mark.parametrize("size", [20, 600])
def test_both_back_ends_give_what_the_whole_trace_does(size, jacobian, monkeypatch):
    monkeypatch.setattr(hoisted, "SMALL_JACOBIAN", jacobian)
    dynamics, found = everything(by_network(size))
    assert isinstance(dynamics.steps, TranslatedSteps)
    for module in (hoisting, of_arrays):
        monkeypatch.setattr(module, "WORTH_SHARE", 1e9)
    for module in (code, array_equations):
        monkeypatch.setattr(module, "_kept", {})
    whole, expected = everything(by_network(size))
    assert whole.cost.nanoseconds > 2 * dynamics.cost.nanoseconds
    assert whole.steps.fingerprint() == dynamics.steps.fingerprint()
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-11)


def test_a_matrix_of_parameters_is_inverted_once():
    mass = 4 * np.eye(8) + np.eye(8, k=1)

    def f(u, p):
        return np.linalg.solve(p.m * mass + p.c * np.eye(8, k=-1), 1 - u)

    model = parlss.Model(f, np.zeros(8), {"m": 2.0, "c": 20.0}, {"x": lambda u, p: u[0]}, 0.1)
    dynamics = model.dynamics(model.parameter_values({}), ["m"], ["x"])[0]
    assert isinstance(dynamics.steps, TranslatedSteps)
    expected = np.linalg.solve(2 * mass + 20 * np.eye(8, k=-1), np.ones(8))
    np.testing.assert_allclose(dynamics.evaluate(np.zeros((1, 8)))[0][0], expected)


def test_a_stencils_matrix_and_half_powers_are_written_out(monkeypatch):
    def traced(f):
        model = parlss.Model(f, np.linspace(1, 2, 600), {"k": 1.0}, {"x": lambda u, p: u[0]}, 0.1)
        dynamics, findings = model.dynamics(np.ones(1), ["k"], ["x"])
        assert not findings  # so its values and derivatives are the function's own
        return dynamics

    power, root = traced(lambda u, p: -p.k * u**1.5), traced(lambda u, p: -p.k * (u * np.sqrt(u)))
    assert power.cost == root.cost
    matrix = sparse.diags([1.0, -2.0, 0.5], [-1, 0, 1], (600, 600)).tocsr()
    monkeypatch.setattr(functions, "Matrix", None)
    assert traced(lambda u, p: matrix @ u - p.k * u).traits.is_compiled
