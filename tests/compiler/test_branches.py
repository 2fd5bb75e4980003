"""A trace has the derivatives of the user's function, also on a branch for one exact value."""

import ctypes

import numpy as np
import pytest
import scipy.special as special
from hypothesis import given, settings
from hypothesis import strategies as st
from systems import warns

import parlss
from parlss.compiler.front import rules

pytestmark = pytest.mark.both

LAST = {"J": lambda u, p: u[-1]}


def at_rest(g, a, **options):
    """du/dt = g(a) − u, whose mean has the derivative of g."""
    model = parlss.Model(lambda u, p: g(p.a) - u, [0.5], {"a": a}, LAST, dt=0.1)
    return parlss.sensitivity(model, time=60, spinup=40, **options)


def central(g, a):
    return (g(a + 1e-6) - g(a - 1e-6)) / 2e-6


MATRIX = np.array([[1.0, 2], [3, 5]])
SMOOTH = {
    "switched off": (lambda a: 1 + a if a != 0 else 1.0, 0.0),
    "truth": (lambda a: 2 - 3 * a if a else 2.0, 0.0),
    "fast path": (lambda a: 2.0 if a == 1 else 2.0**a, 1.0),
    "where": (lambda a: np.where(a == 2, 9.0, 3.0**a), 2.0),
    "a limit": (lambda a: np.expm1(2 * a) / a if a else 2.0, 0.0),
    "Box-Cox": (lambda a: np.log(3.0) if a == 0 else (3.0**a - 1) / a, 0.0),
    "xlogy": (lambda a: special.xlogy(a, 3.0), 0.0),
    "xlog1py": (lambda a: special.xlog1py(a, 3.0), 0.0),
    "expit's tail": (lambda a: 1e12 * special.expit(a), -28.0),
    "average": (lambda a: np.average(MATRIX * a, axis=0, weights=[1.0, 3])[0], 1.0),
    "singular": (lambda a: np.linalg.det(np.array([[a, 1.0], [2 * a, 3.0]])), 0.0),
    "beta": (lambda a: 1e60 * special.beta(a, 100.0), 100.0),
}


@pytest.mark.parametrize("mode", ["tangent", "adjoint"])
@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_function_has_its_slope_whichever_branch_is_taken(name, mode):
    g, a = SMOOTH[name]
    result = at_rest(g, a, mode=mode)
    wanted = np.log(3) ** 2 / 2 if name == "Box-Cox" else central(g, a)
    assert result.sensitivity["J"]["a"] == pytest.approx(wanted, rel=2e-4)
    assert result.trust["J"]["a"] == "exact"
    assert all("only within about" in warning for warning in result.warnings)  # as beta is steep
    assert result.options["params"] == {"a": a}


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from([np.sin, np.exp, lambda x: x / (3 + x), lambda x: 2.0**x, special.erf]),
    st.sampled_from([0.0, 1.0, -0.5, 2.0]),
    st.sampled_from(
        [
            lambda a, at, special, usual: special if a == at else usual,
            lambda a, at, special, usual: usual if a - at else special,
            lambda a, at, special, usual: np.where(a != at, usual, special),
            lambda a, at, special, usual: usual if abs(a - at) > 0 else special,
        ]
    ),
)
def test_any_special_case_has_the_general_slope(g, at, branch):
    result = at_rest(lambda a: branch(a, at, float(g(at)), g(a)), at)
    assert result.sensitivity["J"]["a"] == pytest.approx(central(g, at), rel=1e-6)


def test_a_shift_of_chaos_that_is_switched_off():
    def lorenz(u, p):
        x, y, z = u
        if p.shift:
            z = z - p.shift
        return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]

    result = parlss.sensitivity(parlss.Model(lorenz, [1, 1, 20], {"shift": 0}, LAST, 0.01))
    assert result.sensitivity["J"]["shift"] == pytest.approx(1, abs=1e-3)


def test_one_entry_of_an_array_may_be_switched_off():
    def f(u, p):
        return [sum(k * (i + 1) for i, k in enumerate(p.k) if k != 0) - u[0]]

    model = parlss.Model(f, [0.5], {"k": [1.0, 0.0, 2.0]}, LAST, 0.1)
    assert parlss.sensitivity(model, time=60).sensitivity["J"]["k"] == pytest.approx([1, 2, 3])


@pytest.mark.parametrize("plain", [lambda x: x, lambda x: ctypes.c_double(x).value])
def test_a_corner_gives_the_slope_from_above_and_a_jump_none(plain):
    corner = at_rest(lambda a: 1 + plain(a) if a > 0 else 1.0, 0.0)
    assert corner.sensitivity["J"]["a"] == pytest.approx(1, abs=1e-5)
    assert warns(corner, "a fall has another")
    jump = at_rest(lambda a: 2 + plain(a) if a > 0 else 1.0, 0.0)
    assert jump.trust["J"]["a"] == "unreliable" and warns(jump, "jumps as a leaves its value")


def test_a_special_case_that_only_the_attractor_meets_is_flagged():
    def f(u, p, t):
        return 1 - u + (p.a if t > 500 and p.a != 0 else 0.0)

    result = parlss.sensitivity(parlss.Model(f, [0.5], {"a": 0}, LAST, 0.1), time=100, spinup=600)
    assert result.trust["J"]["a"] == "unreliable" and warns(result, "own differences")


def test_a_wrong_rule_of_differentiation_is_caught(monkeypatch):
    monkeypatch.setitem(rules.PARTIALS, "asinh", lambda g, y, a: (g.one,))
    model = parlss.Model(lambda u, p: p.a - np.arcsinh(1.25 * u), [1], {"a": 1}, LAST, 0.1)
    result = parlss.sensitivity(model, time=60, spinup=40)
    assert result.sensitivity["J"]["a"] == pytest.approx(np.cosh(1) / 1.25, rel=1e-5)
    assert warns(result, "other derivatives")
