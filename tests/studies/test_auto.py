"""`--response auto` ends in the true slope, across the span that it reports."""

import json
import time

import numpy as np
import pytest
import true_slopes
import zoo_reference
from commands import answer
from systems import assert_same, black_box, flat, warns

import parlss
from parlss.runs.lanes import Lanes
from parlss.runtime.budget import Budget
from parlss.studies.auto import by_brute_force


def auto(model, **options):
    return parlss.sensitivity(model, response="auto", **options)


def assert_near(result, objective, name, true, true_error=0.0):
    value, error = result.sensitivity[objective][name], result.stderr[objective][name]
    assert abs(value - true) < 3 * np.hypot(error, true_error)
    assert result.trust[objective][name] in ("exact", "complete", "coarse")


def test_without_chaos_shadowing_is_exact_and_can_be_repeated():
    result = auto("vanderpol")
    assert_near(result, "x2", "mu", 0.1113984)
    assert (flat(result.route), flat(result.span)) == (["shadowing"], [0])
    assert result.stopped == {"reason": "tolerance", "seconds_more": 0}
    again = parlss.sensitivity("vanderpol", **result.options["routes"]["shadowing"])
    assert again.sensitivity == result.sensitivity


def test_chaos_is_differenced_to_the_tolerance(tmp_path):
    result = auto("lorenz63", output=tmp_path / "r.h5", plot=tmp_path / "r.png")
    for name, true in {"sigma": 0.148, "rho": 1.0027, "beta": -1.658, "z0": 1}.items():
        assert_near(result, "z", name, true)
        assert result.stderr["z"][name] <= 0.02 * abs(result.sensitivity["z"][name])
    assert set(flat(result.route)) == {"brute force"} and set(flat(result.trust)) == {"complete"}
    assert result.mean["z"] == pytest.approx(23.549, abs=4 * result.mean_stderr["z"])
    assert parlss.load(tmp_path / "r.h5").to_dict() == result.to_dict()
    assert json.dumps(result.to_dict(), allow_nan=False) and "stopped at the tol" in str(result)


def test_a_tight_tolerance_on_a_small_model_takes_the_full_response():
    result = auto("lorenz63", wrt="sigma", tolerance=0.004)
    assert (flat(result.route), flat(result.trust)) == (["full"], ["complete"])
    assert_near(result, "z", "sigma", 0.1473, 0.0003)


def test_one_site_of_a_ring():
    result = auto(true_slopes.one_site())
    assert_near(result, "u0", "s", 0.1748, 0.0009)
    assert_near(result, "u2", "s", -0.1643, 0.0009)


def test_a_whole_forcing_field_is_regressed_at_once():
    result = auto(true_slopes.forcing_field())
    sine = true_slopes.SINES[:, 0]
    for objective, true in {"mean": 41.0, "energy": -18.85}.items():
        error = np.linalg.norm(result.stderr[objective]["a"] * sine)
        assert abs(result.sensitivity[objective]["a"] @ sine - true) < 3 * error < 3


@pytest.mark.long
def test_an_array_that_is_too_large_has_its_adjoints_gradient_corrected(monkeypatch):
    monkeypatch.setattr(by_brute_force, "JOINT_SHARE", 0.0)
    ring = parlss.builtin("lorenz96")
    model = parlss.Model(
        ring.f, ring.u0, {"F": np.full(40, 8)}, {"m": lambda u, p: u.mean()}, 0.025
    )
    result = auto(model, time=500, tolerance=0.02)
    assert flat(result.route) == ["combined"]
    misses = (result.sensitivity["m"]["F"] - 0.1351 / 40) / result.stderr["m"]["F"]
    assert np.sqrt(np.mean(misses**2)) < 2
    assert result.sensitivity["m"]["F"].sum() == pytest.approx(0.1351, rel=0.08)  # shadowing: 0.11


def test_forced_systems():
    assert_near(auto(true_slopes.seasonal(3)), "z", "rho", 0.975, 0.001)
    assert_near(auto(true_slopes.three_tones()), "x", "b", 11.2, 0.2)


@pytest.mark.parametrize("seed", range(3))
def test_a_recorded_forcing_is_not_followed_beyond_its_end(seed):
    result = auto(true_slopes.noisy_well(seed))
    assert_near(result, "x", "b", true_slopes.noisy_wells_slope(result.span["x"]["b"]))


def test_a_rough_mean_gets_its_slope_across_three_per_cent():
    result = auto(true_slopes.periodic_window())
    assert flat(result.trust) == ["coarse"] and flat(result.span) == [pytest.approx(0.012)]
    assert result.sensitivity["x2"]["beta"] == pytest.approx(0.92, abs=0.02)


def test_a_slow_filter_is_outlasted():
    result = auto(true_slopes.slow_filter())
    for objective in result.mean:
        assert_near(result, objective, "sigma", 0.148, 0.001)


@pytest.mark.long
def test_a_slope_of_zero_ends():
    model = parlss.Model(
        lambda u, p: true_slopes.lorenz(u, p.r), [1, 1, 20], {"r": 28}, true_slopes.X
    )
    result = auto(model)
    assert_near(result, "x", "r", 0.0)
    assert result.stopped["reason"] == "tolerance"


def test_a_jump_needs_no_smoothing():
    above = {"above": lambda u, p: u[2] > p.level}
    model = parlss.Model(lambda u, p: true_slopes.lorenz(u), [1, 1, 20], {"level": 25}, above, 0.01)
    z = parlss.sensitivity("lorenz63", time=3000, block=3, wrt="z0", check=False).u[:, 2]
    result = auto(model)
    span = result.span["above"]["level"]
    assert_near(result, "above", "level", -np.mean(abs(z - 25) < span) / (2 * span), 0.001)


def test_a_black_box():
    result = auto(black_box(parlss.builtin("lorenz63")), wrt="rho", tolerance=0.03)
    assert_near(result, "z", "rho", 1.002)


def test_the_budget_ends_a_run_which_says_what_more_would_cost():
    start = time.monotonic()
    result = auto("lorenz96", tolerance=1e-5, budget=1.5)
    assert time.monotonic() - start < 60  # of the days that the tolerance would take
    assert result.stopped["reason"] == "budget" and result.stopped["seconds_more"] > 3600
    assert warns(result, "more on these ranks")


def test_a_budget_that_compiling_has_used_up_still_gives_a_slope(monkeypatch):
    monkeypatch.setattr(Budget, "left", lambda self: 0.0)
    result = auto("lorenz96", budget=2)
    assert_near(result, "mean", "F", 0.1351)
    assert result.stopped["reason"] == "budget"


def test_a_stopped_run_resumes_to_the_same_answer(tmp_path, monkeypatch):
    expected = auto("lorenz63", wrt="sigma")
    batch, done = Lanes._batch, []

    def counted(*arguments):
        done.append(None)
        if len(done) == 12:
            raise parlss.Interrupted("stopped")
        return batch(*arguments)

    monkeypatch.setattr(Lanes, "_batch", counted)
    with pytest.raises(parlss.Interrupted):
        auto("lorenz63", wrt="sigma", checkpoint=tmp_path)
    assert_same(
        auto("lorenz63", wrt="sigma", checkpoint=tmp_path).sensitivity, expected.sensitivity, 0
    )
    count = len(done)
    assert auto("lorenz63", wrt="sigma", checkpoint=tmp_path).stderr == expected.stderr
    assert len(done) == count


def test_it_serves_a_sweep(tmp_path):
    options = ("--vary", "rho=10,28", "--response", "auto", "--plot", tmp_path / "s.png")
    found = answer("sweep", "lorenz63", *options, "--csv", tmp_path / "s.csv", ranks=2)
    assert found["route"]["z"] == ["shadowing", "brute force"]
    assert found["sensitivity"]["z"] == pytest.approx([1, 1], abs=0.06)


@pytest.mark.parametrize("name", ["brusselator", "rossler", "ikeda"])
def test_it_agrees_with_differences_in_plain_c(name, tmp_path):
    (system,) = (x for x in zoo_reference.SYSTEMS if x.name == name)
    assert abs(zoo_reference.misses(system, 1, tmp_path)[0]) < 3


def test_a_budget_that_the_set_up_uses_says_what_more_it_takes():
    result = auto("lorenz96", budget=1e-3)
    assert result.stopped["reason"] == "budget" and result.stopped["seconds_more"] > 0
    assert set(flat(result.trust)) == {"unreliable"}
