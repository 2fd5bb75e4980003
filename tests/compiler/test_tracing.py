"""What people write is traced, and its derivatives are those of the plain Python."""

import ctypes

import numpy as np
import pytest
import scipy.special
from differences import check_derivatives
from systems import assert_same, states_of, warns

import parlss
from parlss.model.dynamics import compiling
from parlss.runtime.stopwatch import tally

M = 20
MATRIX = np.random.default_rng(0).standard_normal((M, M))
ORDER = np.random.default_rng(1).permutation(M)


def filled_in_a_loop(u, p):
    du = np.zeros(M)
    for i in range(M):
        du[i] = (u[(i + 1) % M] - u[i - 2]) * u[i - 1] - u[i] + p.a
    return du


def changed_in_place(u, p):
    du = np.zeros_like(u)
    du[1:-1] = np.diff(u, 2)
    du *= p.a
    u += 1
    du[0] -= u[3] ** 2
    return du


def on_a_grid(u, p):
    w = np.pad(u.reshape(4, 5), 1, mode="wrap")
    return (w[2:, 1:-1] * w[:-2, 1:-1] - p.a * w[1:-1, 2:] + w.mean(axis=0)[1:-1]).ravel()


FUNCTIONS = {
    "roll": lambda u, p: np.roll(u, 1) * u - p.b,
    "matrix": lambda u, p: MATRIX @ np.tanh(u) + np.dot(p.b, u) + u.dot(MATRIX),
    "einsum": lambda u, p: np.einsum("ij,j->i", MATRIX, u * p.b),
    "mean field": lambda u, p: u * np.mean(u**2) - p.a * sum(u) + u.std() + np.linalg.norm(u),
    "trigonometry": lambda u, p: np.sin(u) * np.cos(p.a * u) + np.tan(u / 2) + np.arctan2(u, p.b),
    "inverses": lambda u, p: np.arcsin(u) + np.arccos(u / 2) * np.arctan(u) + np.arctanh(u / p.a),
    "hyperbolic": lambda u, p: np.sinh(u) * np.cosh(u) + np.arcsinh(u) + np.arccosh(p.a + u**2),
    "exponentials": lambda u, p: (
        np.exp(-u) + np.log(2 + u) * np.log10(p.a) + np.expm1(u) * np.log1p(u)
    ),
    "powers": lambda u, p: (
        u**3 + (2 + u) ** -2 + (2 + u) ** p.a + 2**u + np.sqrt(2 + u) + np.cbrt(u)
    ),
    "kinks": lambda u, p: abs(u) * p.a + np.maximum(u, 0.1) + np.clip(u, -0.3, 0.3) + u.max(),
    "where": lambda u, p: (
        np.where((u > 0) & ~(u > 0.5), np.sqrt(u), p.a * u) + (u < 0) * np.sign(u)
    ),
    "modulo": lambda u, p: (7 * u) % p.a + np.floor(3 * u) * u,
    "gather": lambda u, p: u[ORDER] * u[::-1] + np.cumsum(u) / p["a"],
    "joined": lambda u, p: np.concatenate([[p.a * u[0], 1], np.array([*u[2:]]) * p.b[2:]]),
    "special": lambda u, p: scipy.special.erf(p.a * u) + scipy.special.expit(u),
    "scalars": lambda u, p: [np.exp(x) * np.where(x > 0, p.a, 2) + np.hypot(x, 1) for x in u],
    "loop": filled_in_a_loop,
    "in place": changed_in_place,
    "grid": on_a_grid,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_numpy_code_is_differentiated_exactly(name):
    check_derivatives(FUNCTIONS[name], M, discrete=True)


@pytest.mark.parametrize(("name", "size"), [("roll", 3), ("roll", M), ("mean field", 40)])
def test_rk4_is_differentiated_exactly(name, size):
    check_derivatives(FUNCTIONS[name], size, discrete=False)


def van_der_pol(cube):
    return parlss.Model(
        lambda u, p: [u[1] + p.mu * (u[0] - cube(u[0]) / 3), -u[0]],
        [2, 0],
        {"mu": 1},
        {"x2": lambda u, p: u[0] ** 2},
        dt=0.05,
        time=150,
        spinup=30,
    )


@pytest.mark.parametrize("scheme", ["shooting", "trapezoid"])
def test_untraceable_code_gives_the_same_answer_and_says_how_to_speed_it_up(scheme):
    def cube(x):
        return ctypes.c_double(x).value ** 3

    slow, fast = (
        parlss.sensitivity(van_der_pol(c), scheme=scheme, block=1 if scheme == "trapezoid" else 5)
        for c in (cube, lambda x: x**3)
    )
    assert_same(slow.sensitivity, fast.sensitivity, 1e-5)
    assert len(slow.warnings) == 1
    assert warns(slow, "finite differences") and warns(slow, "test_tracing.py, line")


def test_new_parameter_values_compile_nothing():
    model = parlss.builtin("lorenz63")
    parlss.sensitivity(model, time=50)
    before = tally.kernels
    parlss.sensitivity(model, time=80, set={"rho": 30})
    parlss.sensitivity(parlss.builtin("lorenz63"), time=50, set={"beta": 3})
    assert tally.kernels == before


def test_a_changed_global_is_noticed():
    gain = [1.0]
    model = parlss.Model(
        lambda u, p: gain[0] * p.a - u, [0], {"a": 1}, {"u": lambda u, p: u[0]}, 0.1
    )
    for gain[0] in (1.0, 3.0):
        assert parlss.sensitivity(model, time=100).sensitivity["u"]["a"] == pytest.approx(gain[0])


def test_a_state_of_two_dimensions_keeps_its_shape():
    def heat(u, p):
        return np.roll(u, 1, axis=0) + np.roll(u, -1, axis=1) - 3 * u + p.source

    model = parlss.Model(
        heat, np.zeros((2, 3)), {"source": np.ones((2, 3))}, {"sum": lambda u, p: u.sum()}, 0.1
    )
    np.testing.assert_allclose(
        parlss.sensitivity(model, time=200).sensitivity["sum"]["source"], np.ones((2, 3)), 1e-6
    )


def test_a_mean_field_does_not_make_the_derivative_dense(monkeypatch):
    monkeypatch.setattr(compiling, "LARGE", 10**9)
    size = 2000
    model = parlss.Model(
        lambda u, p: p.a * u * np.mean(u**2), np.ones(size), {"a": 1}, {"J": lambda u, p: u[0]}
    )
    rows = model.dynamics(model.parameter_values({}), ["a"], ["J"])[0].steps.code.rows
    assert rows.entries < 8 * size


def test_built_in_models_have_the_baselines_equations():
    import baseline

    for name, case in baseline.CASES.items():
        model = parlss.builtin(name)
        u = states_of(model, 10)[-1]
        got = model.f(u, model.layout.namespace(model.parameter_values({})))
        np.testing.assert_allclose(got, case.f(u, case.parameter), atol=1e-12)


def test_long_blocks_of_large_models_sum_their_objectives_to_high_order():
    model = parlss.builtin("lorenz96")
    dynamics = model.dynamics(model.parameter_values({}), ["F"], model.objectives)[0].replace(
        dt=0.002
    )
    u, edges = states_of(model, 10)[-1:], np.array([0, 30])
    tangents = np.hstack(dynamics.propagate(u, edges, np.eye(40, 41), np.ones((1, 1))))[0]
    differences = [
        dynamics.advance(u + e, edges)[1] - dynamics.advance(u - e, edges)[1]
        for e in 1e-4 * np.eye(40)
    ]
    np.testing.assert_allclose(tangents[40:, :40], np.vstack(differences).T / 2e-4, atol=1e-8)
    pulled = np.hstack(dynamics.pull_back(u, edges, np.ones((1, 40)), np.ones((1, 2))))[0]
    np.testing.assert_allclose(pulled, tangents.sum(axis=0), rtol=1e-11)
