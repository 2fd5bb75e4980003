"""The default scheme against exact answers and reference values."""

from types import SimpleNamespace

import numpy as np
import pytest
from systems import (
    CHAOS,
    EXACT,
    assert_same,
    lorenz,
    lorenz96_with_a_forcing_each,
    with_exact_answers,
)

import parlss


def test_the_papers_case_has_no_error_floor():
    result = parlss.sensitivity("lorenz63", set={"rho": 25}, dt=0.02, time=1000)
    assert result.sensitivity["z"]["z0"] == pytest.approx(1, abs=1e-4)
    assert not result.warnings


@pytest.mark.parametrize(("mu", "reference"), [(1, 0.1113984), (4, 0.0780121)])
def test_van_der_pol_matches_brute_force(mu, reference):
    result = parlss.sensitivity("vanderpol", time=500, set={"mu": mu})
    assert result.sensitivity["x2"]["mu"] == pytest.approx(reference, abs=1e-5)
    assert not result.warnings and result.regularization == {"mu": 0}


@pytest.mark.parametrize("name", CHAOS)
def test_exact_answers_hold_on_other_chaotic_systems(name):
    model = with_exact_answers(name)
    result = parlss.sensitivity(model, time=400_000 * model.dt)
    for parameter, exact in EXACT.items():
        assert result.sensitivity["J"][parameter] == pytest.approx(exact, abs=1e-4)
        assert result.regularization[parameter] == 0


def test_lorenz_matches_the_reference_shadowing_values():
    result = parlss.sensitivity("lorenz63", time=20_000)
    for name, reference in {"rho": 1.01704, "sigma": 0.13371, "beta": -1.6596}.items():
        assert abs(result.sensitivity["z"][name] - reference) < 4 * result.stderr["z"][name] < 0.01
    assert result.mean["z"] == pytest.approx(23.549, abs=4 * result.mean_stderr["z"])


@pytest.mark.parametrize("second", [2.0**-25, 2.0**25])
@pytest.mark.parametrize("scheme", ["shooting", "subspace"])
def test_units_do_not_change_the_answer(second, scheme):
    # Powers of two rescale without rounding, so both models follow one trajectory.
    def model(unit, second):
        def f(u, p):
            return np.array(lorenz(u / unit, p)) * unit / second

        z = {"z": lambda u, p: u[2] / unit[2]}
        return parlss.Model(
            f, [1, 1, 20] * unit, {"a": 28}, z, 0.01 * second, time=100 * second, spinup=0
        )

    plain = parlss.sensitivity(model(np.ones(3), 1.0), scheme=scheme)
    scaled = parlss.sensitivity(model(2.0 ** np.array([-20, 20, 0]), second), scheme=scheme)
    assert abs(scaled.sensitivity["z"]["a"] - 1.017) < 0.005
    assert scaled.options["block"] == plain.options["block"]
    assert scaled.sensitivity["z"]["a"] == pytest.approx(plain.sensitivity["z"]["a"], abs=1e-9)


@pytest.mark.parametrize("second", [1e-7, 1.0, 3e7])
def test_a_step_and_a_length_are_chosen_in_any_unit_of_time(second):
    model = parlss.Model(
        lambda u, p: np.array(lorenz(u, p)) / second,
        [1, 1, 20],
        {"a": 28},
        {"z": lambda u, p: u[2]},
    )
    result = parlss.sensitivity(model)
    assert result.options["chosen"] == ["dt", "time", "spinup"] and "(chosen)" in str(result)
    assert result.sensitivity["z"]["a"] == pytest.approx(1.017, abs=0.003)
    assert not result.warnings


@pytest.mark.parametrize("window", ["none", "hann", "taper"])
@pytest.mark.parametrize("scheme", ["trapezoid", "shooting", "subspace"])
def test_tangent_and_adjoint_agree(scheme, window):
    model = lorenz96_with_a_forcing_each()
    tangent, adjoint = (
        parlss.sensitivity(model, time=60, scheme=scheme, window=window, mode=mode)
        for mode in ("tangent", "adjoint")
    )
    assert_same(tangent.sensitivity, adjoint.sensitivity, 1e-8)
    assert tangent.regularization == adjoint.regularization


def test_auto_mode_takes_the_fewer_solves():
    assert parlss.sensitivity("lorenz63", time=10).options["mode"] == "adjoint"
    assert parlss.sensitivity("lorenz63", time=10, wrt="rho").options["mode"] == "tangent"


def test_the_block_follows_the_growth_rate_and_can_be_set():
    chosen, given = (parlss.sensitivity("lorenz63", wrt="rho", block=block) for block in (None, 7))
    assert 0.25 < chosen.options["block"] * 0.01 * 0.906 < 1.2  # the pilot knows λ to about 20 %
    assert given.options["block"] == 7 and given.t[-1] - given.t[0] == pytest.approx(1000)
    assert_same(chosen.sensitivity, given.sensitivity, 2e-4)


def test_v_obeys_the_tangent_equation_in_the_models_units():
    result = parlss.sensitivity("lorenz63", wrt="z0", alpha=1e12, time=400)
    middle = len(result.t) // 2
    # What is left of the exact (0, 0, 1) is a constant shift in time.
    f = np.array(lorenz(result.u[middle], SimpleNamespace(a=28)))
    np.testing.assert_allclose(
        np.cross(result.v["z0"][middle] - [0, 0, 1], f / np.linalg.norm(f)), 0, atol=1e-6
    )
    assert abs(result.eta["z0"][middle]) < 1e-5


@pytest.mark.parametrize("scheme", ["trapezoid", "shooting", "subspace"])
@pytest.mark.parametrize(("rho", "slope"), [(0.5, 0.0), (10, 1.0)])
def test_a_fixed_point_gives_the_steady_states_sensitivity(scheme, rho, slope):
    result = parlss.sensitivity("lorenz63", set={"rho": rho}, time=200, scheme=scheme)
    assert result.sensitivity["z"] == pytest.approx(
        {"sigma": 0, "rho": slope, "beta": 0, "z0": 1}, abs=1e-5
    )
    assert not result.warnings


def test_the_taper_loses_less_data_than_hann():
    errors = {
        window: np.mean(
            [
                parlss.sensitivity(
                    "lorenz63", time=5000, wrt="beta", window=window, seed=seed
                ).stderr["z"]["beta"]
                for seed in range(8)
            ]
        )
        for window in ("taper", "hann")
    }
    assert errors["taper"] < errors["hann"]


@pytest.mark.parametrize("scheme", ["shooting", "subspace"])
@pytest.mark.parametrize(("level", "noise"), [(0, 0), (0, 1), (5, 0)])
def test_the_quiet_part_of_a_domain_does_not_swamp_the_norm(scheme, level, noise):
    def f(u, p):  # Lorenz's x stirs one end of a rod, and dies out along it
        rod = np.concatenate([u[:1] + level, u[3:], u[-1:]])
        return np.concatenate([lorenz(u[:3], p), np.diff(rod, 2) - 4 * (u[3:] - p.level)])

    u0 = np.append([1, 1, 20], level + noise * np.sin(np.arange(60)))
    objectives = {"z": lambda u, p: u[2], "far": lambda u, p: u[-1]}
    model = parlss.Model(f, u0, {"a": 28, "level": level}, objectives, 0.01, spinup=10)
    result = parlss.sensitivity(model, time=300, scheme=scheme)
    assert result.sensitivity["z"] == pytest.approx({"a": 1.017, "level": 0}, abs=0.003)
    assert result.sensitivity["far"] == pytest.approx({"a": 0, "level": 1}, abs=1e-4)
    assert not result.warnings
