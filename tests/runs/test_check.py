"""Every run is set beside a short brute force, and no verdict survives a contradiction."""

import dataclasses

import numpy as np
import pytest
import true_slopes
from commands import answer, run
from systems import black_box, flat, warns

import parlss
from parlss.shadowing.response import ShadowingPart


def test_the_check_is_in_the_table_the_json_the_file_and_the_plot(tmp_path):
    result = parlss.sensitivity("lorenz63", wrt="rho", output=tmp_path / "r.h5")
    check, error = result.check["z"]["rho"], result.check_stderr["z"]["rho"]
    assert abs(check - 1.0027) < 4 * error < 0.05
    assert (result.route, result.span) == ({"z": {"rho": "shadowing"}}, {"z": {"rho": 0}})
    assert "across ±0.84" in str(result)
    assert parlss.load(tmp_path / "r.h5").to_dict() == result.to_dict()
    legends = [axes.get_legend() for axes in result.plot().axes]
    assert any("check" in text.get_text() for x in filter(None, legends) for text in x.texts)


def test_it_can_be_left_out_and_changes_no_number():
    checked, plain = (answer("solve", "vanderpol", *flag) for flag in ([], ["--no-check"]))
    assert plain["check"] == plain["check_stderr"] == {"x2": {"mu": None}}
    assert checked["check"]["x2"]["mu"] == pytest.approx(0.1114, abs=2e-3)
    assert (checked["sensitivity"], checked["stderr"]) == (plain["sensitivity"], plain["stderr"])
    assert "add that" in run("solve", "vanderpol", "--budget", 5).stderr


def test_a_black_box_is_checked_for_a_share_of_its_steps():
    counts = []
    for check in (False, True):
        calls = []
        model = black_box(parlss.builtin("lorenz63"), calls)
        result = parlss.sensitivity(model, wrt="rho", time=400, check=check)
        counts.append(sum(calls))
    assert abs(result.check["z"]["rho"] - 1) < 4 * result.check_stderr["z"]["rho"] < 0.9
    assert counts[1] < 1.25 * counts[0]


@pytest.mark.parametrize("entries", [1, 5, 300])
def test_any_wrong_answer_is_contradicted(entries, monkeypatch):
    conclude = ShadowingPart.conclude

    def spoiled(*arguments):
        right = conclude(*arguments)
        return dataclasses.replace(right, value=1.3 * right.value)

    weights = np.linspace(1, 2, entries)
    model = parlss.Model(
        lambda u, p: [weights @ p.a / entries - u[0]], [0], {"a": weights}, true_slopes.X, 0.1
    )
    right = parlss.sensitivity(model, time=100)
    assert right.trust["x"]["a"] == "exact"
    assert right.check["x"]["a"] == pytest.approx(weights / entries, rel=1e-2)
    monkeypatch.setattr(ShadowingPart, "conclude", spoiled)
    wrong = parlss.sensitivity(model, time=100)
    assert wrong.trust["x"]["a"] == "unreliable" and warns(wrong, "fails its check")


@pytest.mark.parametrize(("first", "verdicts"), [(1.0, "exact"), (2.0, "unreliable")])
def test_a_failed_slope_takes_a_doubtful_one_with_it(first, verdicts, monkeypatch):
    """The second claim is off by 2.3 errors, which alone may be chance. The third is right."""
    conclude = ShadowingPart.conclude

    def spoiled(*arguments):
        right = conclude(*arguments)
        value = right.value * [[first], [1.3], [1.0]]
        return dataclasses.replace(right, value=value, error=np.full(value.shape, 0.12))

    monkeypatch.setattr(ShadowingPart, "conclude", spoiled)
    objectives = dict.fromkeys("xyz", lambda u, p: u[0])
    model = parlss.Model(lambda u, p: p.a - u, [0], {"a": 1}, objectives, 0.1, time=100)
    assert list(flat(parlss.sensitivity(model).trust)) == [verdicts, verdicts, "exact"]


def test_a_mean_that_is_only_bent_keeps_its_verdict():
    model = parlss.Model(
        lambda u, p: np.tanh(100 * (p.a - 1)) - u, [0], {"a": 1}, true_slopes.X, 0.1, time=100
    )
    result = parlss.sensitivity(model)
    assert result.trust["x"]["a"] == "exact" and warns(result, "only within about")
    assert result.check["x"]["a"] == pytest.approx(100, rel=0.03)


def test_an_exact_slope_in_a_periodic_window_says_how_narrow():
    result = parlss.sensitivity(true_slopes.periodic_window())
    assert result.trust["x2"]["beta"] == "exact" and warns(result, "only within about")
    assert result.check_span["x2"]["beta"] < 1e-4 * 0.4


def test_hops_between_wells_are_not_exact():
    assert flat(parlss.sensitivity(true_slopes.three_tones()).trust) == ["unreliable"]
    for seed in range(5):
        result = parlss.sensitivity(true_slopes.noisy_well(seed), time=200_000, spinup=5000)
        assert flat(result.trust) == ["unreliable"] and warns(result, "fails its check")


def test_a_partial_slope_that_is_far_off_says_so():
    result = parlss.sensitivity(true_slopes.one_site(), time=6000, scheme="subspace")
    assert result.trust["u0"]["s"] == "partial" and warns(result, "d<u0>/ds is far off")


def test_a_model_that_refuses_a_moved_parameter_is_told():
    def step(u, p, n):
        assert abs(p.a - 1) < 1e-3, "outside the table"
        return 2 * p.a + (u - 2 * p.a) / 2**n, 2 * p.a + (u - 2 * p.a) / 2 ** np.arange(n)

    model = parlss.Stepper(step, [1], {"a": 1}, ["u"], time=500, spinup=50, discrete=True)
    result = parlss.sensitivity(model, block=10)
    assert result.check["u"]["a"] == pytest.approx(2) and result.check_span["u"]["a"] < 1e-3


def test_a_slow_objective_has_its_late_answer_in_the_bar():
    result = parlss.sensitivity(true_slopes.slow_filter(), time=40_000, response="full", seed=3)
    assert result.trust["0"]["sigma"] == "complete"
    for value, error in zip(flat(result.sensitivity), flat(result.stderr), strict=True):
        assert abs(value - 0.1473) < 3 * error


def test_a_smooth_mean_is_not_rough_because_another_is():
    result = parlss.sensitivity(true_slopes.burke_shaw(), time=10_000, response="full")
    assert result.trust == {
        "x2": {"e": "complete", "n": "complete"},
        "y2": {"e": "unreliable", "n": "unreliable"},
    }
    assert result.sensitivity["x2"] == pytest.approx({"e": 0.1, "n": -0.13}, abs=6e-4)


@pytest.mark.parametrize("scheme", ["shooting", "subspace", "trapezoid"])
def test_weakly_forced_chaos_slips_along_its_flow(scheme):
    result = parlss.sensitivity(true_slopes.seasonal(0.5), time=500, scheme=scheme)
    assert result.sensitivity["z"]["rho"] == pytest.approx(1.017, abs=0.01)
    assert result.trust["z"]["rho"] == "partial"


def test_motion_that_is_locked_to_its_forcing_does_not_slip():
    def f(u, p, t):
        return [u[1], p.mu * (1 - u[0] ** 2) * u[1] - u[0] + 0.3 * np.cos(0.95 * t)]

    model = parlss.Model(f, [2, 0], {"mu": 1}, {"x2": lambda u, p: u[0] ** 2}, 0.02, spinup=500)
    result = parlss.sensitivity(model)
    assert result.trust["x2"]["mu"] == "exact" and not result.eta["mu"].any()
