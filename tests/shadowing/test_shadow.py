"""The nonlinear shadow."""

import numpy as np
import pytest
import solenoid
from commands import answer, run
from scipy.integrate import solve_ivp
from systems import black_box

import parlss

LORENZ = parlss.builtin("lorenz63")


def test_it_is_a_true_trajectory_of_the_changed_system_by_another_integrator():
    found = parlss.shadow(LORENZ, set={"rho": 29}, time=100)
    assert found.defect < 1e-9 and not found.warnings
    assert abs(found.u - found.reference).max() < 4
    p = LORENZ.layout.namespace(LORENZ.parameter_values({"rho": 29}))
    for j in range(40, 50):
        times = found.t[j : j + 2]
        end = solve_ivp(lambda t, u: LORENZ.f(u, p), times, found.u[j], rtol=1e-11, atol=1e-11).y[
            :, -1
        ]
        np.testing.assert_allclose(end, found.u[j + 1], atol=0.02)  # RK4's own error


def test_a_small_change_gives_v_and_eta_to_first_order():
    linear = parlss.sensitivity(LORENZ, wrt="rho", time=100, regularization=0)
    found = parlss.shadow(LORENZ, set={"rho": 28 + 1e-5}, time=100)
    assert (found.reference == linear.u).all()
    np.testing.assert_allclose((found.u - found.reference) / 1e-5, linear.v["rho"], atol=2e-3)
    stretches = np.diff(found.t) / np.diff(found.reference_t) - 1
    np.testing.assert_allclose(stretches / 1e-5, linear.eta["rho"], atol=1e-4)


def test_for_z0_it_is_the_shifted_trajectory():
    found = parlss.shadow(LORENZ, set={"z0": 2}, base={"rho": 25}, time=200)
    p = LORENZ.layout.namespace(LORENZ.parameter_values({"rho": 25}))
    for u, reference in zip(found.u[80:100] - [0, 0, 2], found.reference[80:100], strict=True):
        # It passes each point of the reference, a moment earlier or later.
        f = np.array(LORENZ.f(reference, p))
        span = (0, 2 * (u - reference) @ f / (f @ f))
        path = solve_ivp(
            lambda t, u: LORENZ.f(u, p), span, reference, t_eval=np.linspace(*span, 999)
        ).y
        assert np.linalg.norm(path.T - u, axis=1).min() < 2e-3


@pytest.mark.parametrize("wrap", [lambda model: model, black_box])
def test_a_map_keeps_its_time(wrap):
    model = wrap(solenoid.model)
    model.discrete = True
    found = parlss.shadow(model, set={"lift": 0.3}, time=200)
    assert (found.t == found.reference_t).all()
    np.testing.assert_allclose(
        (found.u - found.reference)[40:-40], [[0, 0, 0.3]] * (len(found.t) - 80), atol=1e-6
    )


def test_where_there_is_none_it_says_where_and_how_far_it_came():
    model = parlss.Model(lambda u, p: p.r * u * (1 - u), [0.3], {"r": 3.9}, discrete=True)
    with pytest.raises(parlss.ComputationError, match=r"no shadow beyond .*% .* near t = \d+"):
        parlss.shadow(model, set={"r": 3.6}, time=300, spinup=10)


def test_what_it_cannot_take_is_refused():
    with pytest.raises(parlss.InputError, match="--set rho=29"):
        parlss.shadow(LORENZ)
    with pytest.raises(parlss.InputError, match="cannot be stretched"):
        parlss.shadow(black_box(LORENZ), set={"rho": 29})


@pytest.mark.long
def test_the_command_prints_saves_and_draws_it(tmp_path):
    files = ("--output", "s.h5", "--plot", "s.png")
    found = answer(
        "shadow", "lorenz63", "--set", "rho=29", "--time", 20, *files, ranks=2, cwd=tmp_path
    )
    assert found.keys() >= {"t", "u", "reference", "iterations", "defect"}
    assert parlss.load(tmp_path / "s.h5").to_dict() == found
    assert (tmp_path / "s.png").read_bytes().startswith(b"\x89PNG")
    assert "defect" in run("plot", "s.h5", cwd=tmp_path).stdout
