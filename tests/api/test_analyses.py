"""verify, lyapunov and sweep."""

import csv

import numpy as np
import pytest
from systems import black_box, warns, with_exact_answers

import parlss
from parlss.studies.lyapunov import kaplan_yorke


def henon():
    f, x = lambda u, p: [1 - p.a * u[0] ** 2 + u[1], 0.3 * u[0]], {"x": lambda u, p: u[0]}
    return parlss.Model(f, [0.1, 0.1], {"a": 1.4}, x, discrete=True)


def relaxing():
    """It settles at log(a), so a ≤ 0 fails."""
    return parlss.Model(
        lambda u, p: np.log(p.a) - u, [0], {"a": 1}, {"=u": lambda u, p: u[0]}, 0.1, time=100
    )


def test_verify_agrees_on_a_limit_cycle():
    found = parlss.verify("vanderpol")
    assert found.agrees == {"x2": {"mu": True}} and not found.result.warnings
    assert found.brute_force["x2"]["mu"] == pytest.approx(0.1113984, abs=1e-5)


def test_verify_exposes_the_bias_of_shadowing():
    found = parlss.verify("lorenz63", wrt="sigma", brute_time=4e5)
    assert found.agrees == {"z": {"sigma": False}} and "DIFFERS" in str(found)
    assert (
        abs(found.brute_force["z"]["sigma"] - 0.1486) < 4 * found.brute_force_stderr["z"]["sigma"]
    )


def test_verify_finds_a_step_for_a_parameter_that_is_zero():
    found = parlss.verify(with_exact_answers("lorenz"), wrt="shift,offset", brute_time=1e5)
    assert found.agrees == {"J": {"shift": True, "offset": True}}
    assert found.brute_force["J"] == pytest.approx({"shift": 1, "offset": 1}, abs=0.03)


def test_verify_shortens_a_step_that_leaves_the_attractor_unless_it_was_given():
    # Hénon's map escapes to infinity beyond a = 1.427.
    def henon(u, p):
        return [1 - p.a * u[0] ** 2 + u[1], 0.3 * u[0]]

    model = parlss.Model(henon, [0.1, 0.1], {"a": 1.4}, {"x": lambda u, p: u[0]}, discrete=True)
    options = {"time": 2000, "brute_time": 100_000, "trajectories": 1}
    found = parlss.verify(model, **options)
    assert found.brute_force_step["a"] < 0.027 and np.isfinite(found.brute_force["x"]["a"])
    with pytest.raises(parlss.ComputationError, match="smaller --step"):
        parlss.verify(model, step={"a": 0.07}, **options)


def test_verify_says_when_agreement_means_little():
    found = parlss.verify("lorenz63", wrt="sigma", time=100, brute_time=1000, step={"sigma": 0.01})
    assert found.brute_force_step == {"sigma": 0.01}
    assert found.conclusive == {"z": {"sigma": False}} and warns(found.result, "--brute-time")


def test_the_lorenz_spectrum():
    spectrum = parlss.lyapunov("lorenz63", time=5000)
    np.testing.assert_allclose(spectrum.exponents, [0.906, 0, -14.57], atol=0.02)
    assert spectrum.exponents.sum() == pytest.approx(-(10 + 1 + 8 / 3), abs=1e-3)
    assert spectrum.unstable == 1 and spectrum.kaplan_yorke == pytest.approx(2.06, abs=0.01)
    assert (spectrum.stderr < 0.01).all()


def test_the_spectrum_of_a_map_and_of_a_limit_cycle():
    np.testing.assert_allclose(
        parlss.lyapunov(henon(), time=20_000).exponents, [0.419, -1.623], atol=0.01
    )
    cycle = parlss.lyapunov("vanderpol")
    assert (cycle.unstable, cycle.kaplan_yorke) == (0, 1)


def test_the_whole_spectrum_sums_to_the_divergence():
    assert parlss.lyapunov(
        parlss.builtin("lorenz96", 20), time=50
    ).exponents.sum() == pytest.approx(-20, abs=1e-3)


def test_too_few_exponents_give_no_dimension():
    spectrum = parlss.lyapunov("lorenz63", count=1)
    assert np.isnan(spectrum.kaplan_yorke) and warns(spectrum, "--count")
    assert kaplan_yorke(np.array([-1.0, -2.0]), complete=True) == 0


def test_all_three_take_a_black_box():
    model = black_box(parlss.builtin("vanderpol"))
    assert parlss.verify(model, time=300).agrees == {"x2": {"mu": True}}
    np.testing.assert_allclose(parlss.lyapunov(model, time=300).exponents, [0, -1.0594], atol=0.01)
    np.testing.assert_allclose(
        parlss.sweep(model, "mu", [1], time=300).sensitivity["x2"], 0.1114, atol=1e-4
    )


def test_a_sweep_survives_a_failed_point_and_keeps_names_as_text(tmp_path):
    found = parlss.sweep(relaxing(), "a", [2, -1, 4])
    np.testing.assert_allclose(found.mean["=u"], [np.log(2), np.nan, np.log(4)])
    np.testing.assert_allclose(found.sensitivity["=u"], [0.5, np.nan, 0.25], rtol=1e-6)
    assert list(found.failures) == [-1] and "failed" in str(found)
    found.save_csv(tmp_path / "table.csv")
    found.plot(tmp_path / "plot.svg")
    with open(tmp_path / "table.csv") as file:
        rows = list(csv.DictReader(file))
    assert [row["objective"] for row in rows] == ["'=u"] * 3
    assert float(rows[2]["sensitivity"]) == found.sensitivity["=u"][2] and rows[1]["mean"] == ""
    assert "&lt;=u&gt;" in (tmp_path / "plot.svg").read_text()
