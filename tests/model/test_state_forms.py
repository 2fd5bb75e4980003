"""Complex states and dictionaries of arrays give what plain real arrays do."""

import numpy as np
import pytest
from systems import assert_same

import parlss

PARAMS = {"a": 2.0}


def start(size):
    return {"level": 0.5, "wave": {"z": np.array([1j, 0.5])}, "field": np.zeros((2, size))}


def rates(u, p):
    """The level settles at a, the waves on the radius √a, and the field at a + |z|² = 2a."""
    z = u["wave"]["z"]
    field = u["level"] + abs(z[0]) ** 2 - u["field"]
    return {"field": field, "level": p.a - u["level"], "wave": {"z": (p.a + 1j - abs(z) ** 2) * z}}


OBJECTIVES = {"field": lambda u, p: u["field"].mean()}


def assert_slope_is_two(result):
    error = result.stderr["field"]["a"]
    assert abs(result.sensitivity["field"]["a"] - 2) < 2 * error < 1e-3


@pytest.mark.parametrize("size", [2, 300])
def test_a_models_state_may_be_a_dictionary(size):
    model = parlss.Model(rates, start(size), PARAMS, OBJECTIVES, 0.01)
    result = parlss.sensitivity(model, time=200, scheme="auto")
    assert_slope_is_two(result)
    assert not result.warnings


@pytest.mark.jax
def test_so_may_that_of_a_model_in_jax():
    import jax

    jax.config.update("jax_enable_x64", True)
    model = parlss.Model(rates, start(2), PARAMS, OBJECTIVES, 0.01, backend="jax")
    result = parlss.sensitivity(model, time=200, check=False)
    assert_slope_is_two(result)


def test_a_dictionary_may_have_noise_and_a_complex_variable_has_one_noise():
    def f(u, p):
        return {"x": -u["x"], "z": -u["z"]}

    def g(u, p):
        return {"x": 0.0, "z": p.a * (1 + 1j)}

    objectives = {"both": lambda u, p: u["z"].real * u["z"].imag + u["x"]}
    model = parlss.Model(f, {"x": 1.0, "z": 0j}, PARAMS, objectives, diffusion=g)
    assert parlss.sensitivity(model).sensitivity["both"]["a"] == pytest.approx(2, rel=0.06)


def turn(z, p, n):
    path = p.a + (z - p.a) * (0.8 + 0.3j) ** np.arange(1, n + 1)[:, None]
    return path[-1], path.real[:, 0] ** 2


def test_a_steppers_state_may_be_complex_or_a_dictionary():
    def in_dictionary(u, p, n):
        z, history = turn(u["z"], p, n)
        return {"z": z, "unused": u["unused"] / 2**n}, history

    def tangent(z, p, n, dz, dp):
        path = p.a + (z - p.a) * (0.8 + 0.3j) ** np.arange(1, n + 1)[:, None]
        change = dp.a + (dz - dp.a) * (0.8 + 0.3j) ** np.arange(1, n + 1)[:, None]
        return change[-1], 2 * path.real[:, 0] * change.real[:, 0]

    z = np.array([1j])
    for step, u0, own in (
        (turn, z, None),
        (turn, z, tangent),
        (in_dictionary, {"z": z, "unused": 1}, None),
    ):
        model = parlss.Stepper(step, u0, PARAMS, ["x2"], time=500, spinup=300, tangent=own)
        assert_same(parlss.sensitivity(model).sensitivity, {"x2": {"a": 4.0}}, 1e-5)


def test_a_state_of_another_form_is_refused():
    for wrong, words in (
        ([1.0], r"dictionary like u0, with u\['x'\]"),
        ({"x": [1, 2]}, "has shape"),
    ):
        model = parlss.Model(
            lambda u, p, x=wrong: x, {"x": 1.0}, PARAMS, {"x": lambda u, p: u["x"]}
        )
        with pytest.raises(parlss.InputError, match=words):
            parlss.sensitivity(model)
