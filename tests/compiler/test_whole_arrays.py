"""Models traced an array at a time, against their own Python and the trace by numbers."""

import math

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.ndimage
import scipy.signal
import scipy.sparse
import scipy.sparse.linalg

import parlss
from parlss.compiler.arrays.trace import trace_arrays
from parlss.model.dynamics import compiling
from parlss.model.dynamics.blockwise import BlockwiseSteps
from parlss.model.dynamics.compiled_steps import CompiledSteps

SHAPE = 6, 8
RNG = np.random.default_rng(0)
WAVES = RNG.normal(size=(6, 5)) + 1j * RNG.normal(size=(6, 5))
DENSE = RNG.normal(size=(6, 6)) + 6 * np.eye(6)
BANDS = scipy.sparse.diags([1.0, -3.0, 1.0], [-1, 0, 1], shape=(48, 48), format="csc")
FACTORS = scipy.sparse.linalg.splu(BANDS), scipy.linalg.lu_factor(DENSE)


def filled(u, p):
    du = np.zeros(SHAPE)
    inside = du[1:-1]
    inside[:, ::2] = u[2:, ::2] * u[:-2, 1::2]
    du[0] += p.a * math.sin(u[0, 0])
    x = u[1, 1]
    x *= 2
    return du - x * u + np.array([x, p.a, *p.w[2:]])


FORMS = {
    "stencil": lambda u, p: (np.roll(u, 1, 0) - np.pad(u, 1)[2:, :-2]) * u / (2 + u**2) + p.w,
    "filled in": filled,
    "reductions": lambda u, p: (
        u.mean(0) * u.std(1, keepdims=True) + u.max() * p.a - np.linalg.norm(u) * np.tanh(u)
    ),
    "branches": lambda u, p: np.where(u > 0, np.sqrt(u) * p.w, np.clip(u, -0.3, p.a)) - abs(u),
    "products": lambda u, p: DENSE @ u * (u @ p.w)[:, None] + u @ np.outer(p.w, u[0]) / 8,
    "real transforms": lambda u, p: np.fft.irfft2(WAVES * np.fft.rfft2(u * u) * p.a) * u,
    "other transforms": lambda u, p: (
        np.fft.irfft(scipy.fft.rfft(u**2, 7, axis=0, norm="ortho") * p.a, 9, axis=0)[:6]
        + np.fft.ifft(np.fft.fft(u, 17) ** 2).imag[:, :8]
    ),
}
OPERATORS = {
    "filters": lambda u, p: (
        scipy.ndimage.laplace(u * u, mode="wrap") * p.a
        + scipy.ndimage.gaussian_filter(u, 1.0, mode="constant", cval=2.0) * u
        + scipy.signal.convolve2d(u, DENSE[:3, :3], "same")
    ),
    "sine transforms": lambda u, p: scipy.fft.idstn(scipy.fft.dstn(u * u, 1) * p.w, type=1),
    "solves": lambda u, p: (
        FACTORS[0].solve(BANDS @ (u * p.a).ravel() ** 2).reshape(SHAPE)
        + scipy.linalg.lu_solve(FACTORS[1], u) * u
    ),
}


def model_of(f, **keywords):
    u0 = np.random.default_rng(1).normal(size=SHAPE) / 2
    objectives = {"J": lambda u, p: np.mean(u**2) * p.a, "K": lambda u, p: u[0, 1]}
    return parlss.Model(f, u0, {"a": 0.7, "w": np.linspace(-1, 1, 8)}, objectives, **keywords)


def compiled(model, monkeypatch, by_arrays):
    monkeypatch.setattr(compiling, "LARGE", 1 if by_arrays else 10**9)
    dynamics, findings = model.dynamics(model.parameter_values({}), ["a", "w"], ["J", "K"])
    assert not [x.message for x in findings if x.kind == "tracing"]
    assert isinstance(dynamics.steps, BlockwiseSteps if by_arrays else CompiledSteps)
    return dynamics


@pytest.mark.parametrize("name", [*FORMS, *OPERATORS])
def test_the_derivatives_are_those_of_the_functions_own_differences(name, monkeypatch):
    model = model_of((FORMS | OPERATORS)[name], discrete=True)
    dynamics = compiled(model, monkeypatch, by_arrays=True)
    rng = np.random.default_rng(2)
    u, edges = model.u0.reshape(1, -1), np.arange(2)
    v, dp, costate, weights = (rng.normal(size=x) for x in (48, 9, 48, 2))

    def moved(h):
        plain = dynamics.plain.replace(parameters=dynamics.parameters + h * dp)
        return np.hstack(plain.advance(u + h * v, edges))[0]

    slope = (moved(1e-6) - moved(-1e-6)) / 2e-6
    tangent = np.hstack(dynamics.propagate(u, edges, v[:, None], dp[:, None]))[0, :, 0]
    np.testing.assert_allclose(tangent, slope, rtol=1e-6, atol=1e-7)
    in_start, in_parameters = dynamics.pull_back(u, edges, costate[None], weights[None])
    assert in_start[0] @ v + in_parameters[0] @ dp == pytest.approx(
        tangent @ np.append(costate, weights), rel=1e-11
    )


@pytest.mark.parametrize("name", OPERATORS)
def test_a_small_model_takes_scipys_operators_too(name, monkeypatch):
    assert compiled(
        model_of(OPERATORS[name], discrete=True), monkeypatch, by_arrays=False
    ).traits.is_compiled


def test_a_filter_that_is_not_linear_runs_in_python_and_says_so():
    model = model_of(lambda u, p: p.a * scipy.ndimage.median_filter(u, 3), discrete=True)
    dynamics, findings = model.dynamics(model.parameter_values({}), ["a"], ["J"])
    assert not dynamics.traits.is_compiled
    assert "median_filter, which is not linear" in findings[0].message


def test_every_derivative_of_a_flow_is_that_of_the_trace_by_numbers(monkeypatch):
    def f(u, p):
        return np.fft.irfft(np.fft.rfft(u * u) * WAVES) * p.a - np.roll(u, 1) * u.mean() + p.w

    found = []
    for by_arrays in (True, False):
        dynamics = compiled(model_of(f, dt=0.05), monkeypatch, by_arrays)
        rng = np.random.default_rng(0)
        starts, edges = rng.normal(size=(2, 48)) / 2, np.array([3, 8, 11])
        columns, costates = rng.normal(size=(2, 2, 48, 11))
        stretches = np.zeros((2, 11))
        bent, pulled_back = dynamics.curvature(starts, edges, columns, stretches, costates)
        found.append([
            *dynamics.orbits(starts, rng.normal(size=(2, 9)), edges),
            *dynamics.propagate(starts, edges, columns[0], np.eye(9, 2)),
            *dynamics.pull_back(starts, edges, costates[..., 0], np.ones((2, 2))),
            bent.h, bent.in_start, bent.in_parameters, pulled_back,
        ])  # fmt: skip
    for ours, theirs in zip(*found, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11)


def test_the_graph_does_not_grow_with_the_grid():
    def f(u, p):
        return np.fft.irfft2(np.fft.rfft2(u * np.roll(u, 1, 0))) - p.a * u

    sizes = set()
    for n in (16, 256):
        model = parlss.Model(f, np.ones((n, n)), {"a": 1.0}, {"J": lambda u, p: u.var()}, 0.1)
        subject = model._subject([model._f, *model._objectives.values()])
        sizes.add(len(trace_arrays(subject, np.arange(1), False).graph.nodes))
    assert len(sizes) == 1


def test_a_loop_over_a_large_state_is_traced_by_numbers(monkeypatch):
    monkeypatch.setattr(compiling, "LARGE", 1)

    def f(u, p):
        return [p.a - u[i] + u[i - 1] ** 2 / 9 for i in range(len(u))]

    model = parlss.Model(f, np.ones(300), {"a": 1.0}, {"J": lambda u, p: u[0]}, 0.1)
    assert isinstance(
        model.dynamics(model.parameter_values({}), ["a"], ["J"])[0].steps, CompiledSteps
    )
