"""What people write is traced, and its derivatives are those of the plain Python."""

import math

import numpy as np
import pytest
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st
from systems import assert_same, states_of, warns

import parlss
from parlss.runtime.clock import tally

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


def check_derivatives(f, size, discrete):
    """Compiled tangents against central differences of Python; the adjoint against both."""
    rng = np.random.default_rng(2)
    u, params = rng.uniform(-0.9, 0.9, size), {"a": 1.5, "b": rng.uniform(1, 2, size)}
    objectives = {"J": lambda u, p: np.sum(u**2 * p.b)}
    model = parlss.Model(f, u, params, objectives, 0.002, discrete=discrete)
    p, steps = model.parameter_values({}), 1 if discrete else 3
    dynamics, notes = model.dynamics(p, ["a", "b"], ["J"])
    assert not notes

    def plain(x):
        u, q, total, h = x[:size], model.layout.namespace(x[size:]), 0.0, model.dt

        def both(y):
            return np.append(f(y[:size].copy(), q), objectives["J"](y[:size], q))

        if discrete:
            return both(u)
        y = np.append(u, total)
        for _ in range(steps):
            a = both(y)
            b = both(y + h / 2 * a)
            c = both(y + h / 2 * b)
            y = y + h / 6 * (a + 2 * b + 2 * c + both(y + h * c))
        return np.append(y[:size], y[size] / (h * steps))

    x, edges, dynamics = np.append(u, p), np.array([0, steps]), dynamics.replace(dt=model.dt)
    with np.errstate(invalid="ignore"):
        expected = np.array([plain(x + e) - plain(x - e) for e in 1e-6 * np.eye(len(x))]).T / 2e-6
        np.testing.assert_allclose(
            np.hstack(dynamics.advance(u[None], edges))[0], plain(x), 1e-11, 1e-12
        )
    got = np.hstack(dynamics.propagate(u[None], edges, np.eye(size, len(x)), np.eye(len(p))))[0]
    np.testing.assert_allclose(got, expected, rtol=1e-6, atol=1e-7 * abs(expected).max())
    w = rng.standard_normal((1, size + 1))
    pulled = np.hstack(dynamics.pull_back(u[None], edges, w[:, :size], w[:, size:]))
    np.testing.assert_allclose(pulled, w @ got, rtol=1e-11, atol=1e-12 * abs(got).max())


@pytest.mark.parametrize("name", FUNCTIONS)
def test_numpy_code_is_differentiated_exactly(name):
    check_derivatives(FUNCTIONS[name], M, discrete=True)


@pytest.mark.parametrize(("name", "size"), [("roll", 3), ("roll", M), ("mean field", 40)])
def test_rk4_is_differentiated_exactly(name, size):
    check_derivatives(FUNCTIONS[name], size, discrete=False)


EXPRESSIONS = st.recursive(
    st.sampled_from(
        [lambda u, p: u, lambda u, p: np.roll(u, 2), lambda u, p: p.a, lambda u, p: p.b]
    ),
    lambda parts: (
        st.builds(
            lambda op, f, g: lambda u, p: op(f(u, p), g(u, p)),
            st.sampled_from([np.add, np.subtract, np.multiply, lambda a, b: a / (2 + b * b)]),
            parts,
            parts,
        )
        | st.builds(
            lambda op, f: lambda u, p: op(f(u, p)),
            st.sampled_from([np.sin, np.negative, np.mean, lambda a: 0 * a, lambda a: a**2]),
            parts,
        )
    ),
    max_leaves=8,
)


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(EXPRESSIONS, st.sampled_from([1, 3, 18]))
def test_any_expression_is_differentiated_exactly(expression, size):
    check_derivatives(lambda u, p: expression(u, p) + np.zeros(size), size, discrete=True)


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


@pytest.mark.parametrize(
    ("cube", "scheme"),
    [(lambda x: math.pow(x, 3), "shooting"), (lambda x: x**3 if x > 0 else x * x * x, "trapezoid")],
)
def test_untraceable_code_gives_the_same_answer_and_says_how_to_speed_it_up(cube, scheme):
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


def test_a_mean_field_does_not_make_the_derivative_dense():
    size = 2000
    model = parlss.Model(
        lambda u, p: p.a * u * np.mean(u**2), np.ones(size), {"a": 1}, {"J": lambda u, p: u[0]}
    )
    rows = model.dynamics(model.parameter_values({}), ["a"], ["J"])[0].code.rows
    assert sum(group.table.size for group in rows._groups) < 20 * size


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
