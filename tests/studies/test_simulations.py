"""Slopes and searches on simulators that are only ever run whole."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
import simulations
import xarray as xr
from scipy.signal import lfilter
from simulations import PARAMS, like_chaos, relaxing

import parlss
from parlss.runs import launches

KINDS = {
    "any length": parlss.Simulation(relaxing, PARAMS),
    "fixed length": simulations.model,
    "averaged": parlss.Simulation(simulations.averaged, PARAMS, averaged=True),
}


def misses(results, objective, name, truth):
    slopes = np.array([x.sensitivity[objective][name] for x in results])
    return (slopes - truth) / [x.stderr[objective][name] for x in results]


def counted(run):
    calls = []

    def counting(p, seed):
        calls.append(seed)
        return run(p, seed)

    return counting, calls


@pytest.mark.parametrize("kind", KINDS)
def test_the_bars_cover_over_many_seeds(kind):
    results = [parlss.sensitivity(KINDS[kind], tolerance=0.04, seed=seed) for seed in range(100)]
    found = np.array([misses(results, "x2", "k", -0.5), misses(results, "x2", "s", 1.0)])
    assert (abs(found) < 2).sum(axis=1).min() >= 90
    assert found.std() > 0.7  # or the bars would be too wide
    assert sum(abs(x.mean["x2"] - 0.5) < 2 * x.mean_stderr["x2"] for x in results) >= 88
    assert sum(bool(x.warnings) for x in results) <= 1  # a test at 3 errors errs that often


def test_the_spin_up_is_found_from_the_series(monkeypatch):
    def mean():
        return np.mean([parlss.sensitivity(model, runs=4, seed=i).mean["x"] for i in range(40)])

    def run(p, seed):
        return {"x": like_chaos(p, seed)["x"] + 20 * np.exp(-np.arange(2000) / 60)}

    model = parlss.Simulation(run, {"a": 1.0, "noise": 1.0})
    assert mean() == pytest.approx(3.0, abs=0.01)
    monkeypatch.setattr(launches, "blocks_to_skip", lambda series: 0)
    assert mean() > 3.1


def slow_tank(p, seed, time):
    """It relaxes to a in 300 units of time."""
    kicks = 0.02 * np.random.default_rng(seed).standard_normal(int(time))
    return {"x": p.a * (1 - np.exp(-np.arange(int(time)) / 300)) + kicks}


def test_runs_too_short_to_settle_are_lengthened_or_else_flagged():
    result = parlss.sensitivity(parlss.Simulation(slow_tank, {"a": 1.0}, time=200))
    assert result.sensitivity["x"]["a"] == pytest.approx(1, abs=0.005)
    assert result.trust["x"]["a"] == "complete"
    fixed = parlss.Simulation(lambda p, seed: slow_tank(p, seed, 200), {"a": 1.0})
    result = parlss.sensitivity(fixed, runs=40)
    assert result.trust["x"]["a"] == "unreliable"
    assert "x still drifts" in result.warnings[0]


def test_a_slow_response_that_the_noise_hides_shows_in_a_pair_of_runs():
    def run(p, seed):
        kicks = np.random.default_rng(seed).standard_normal(2000)
        return {"x": (p.a - 1) * (1 - np.exp(-np.arange(2000) / 2000)) + kicks}

    result = parlss.sensitivity(parlss.Simulation(run, {"a": 1.0}), runs=40)
    assert result.trust["x"]["a"] == "unreliable"


def test_a_given_spin_up_is_left_out_and_a_missing_time_is_found():
    times = []

    def run(p, seed, time):
        times.append(time)
        kicks = 0.01 * np.random.default_rng(seed).standard_normal(time // 10)
        return {"x": np.where(np.arange(time // 10) < 70, np.nan, p.a + kicks)}

    model = parlss.Simulation(run, {"a": 1.0}, time=1000, spinup=700)
    assert parlss.sensitivity(model).mean["x"] == pytest.approx(1, abs=0.003)
    assert {time % 1000 for time in times} == {700}
    model = parlss.Simulation(lambda p, seed, time: relaxing(p, seed, time / 100), PARAMS)
    result = parlss.sensitivity(model, wrt="k")
    assert abs(misses([result], "x2", "k", -0.5)) < 3


@pytest.mark.parametrize("has_any_length", [False, True])
def test_where_noise_limits_the_span_widens_and_the_error_is_that_of_two_long_runs(has_any_length):
    def run(p, seed, time=2000):
        times.append(time)
        return like_chaos(p, seed, time)

    own = run if has_any_length else lambda p, seed: run(p, seed)
    model = parlss.Simulation(own, {"a": 1.0, "noise": 10.0})
    ratios, spans = [], []
    for seed in range(150):
        times = []
        result = parlss.sensitivity(model, wrt="a", runs=24, seed=seed)
        spans.append(result.span["x"]["a"])
        ratios.append((result.sensitivity["x"]["a"] - 3) * spans[-1] * np.sqrt(sum(times)) / 10)
        assert len(times) <= 24
    assert np.sqrt(np.mean(np.square(ratios))) < 1.3
    quiet = parlss.sensitivity(model, wrt="a", runs=24, set={"noise": 0.3})
    assert np.median(spans) > 1.9 * quiet.span["x"]["a"]


@pytest.mark.parametrize("kind", KINDS)
def test_fits_cover_the_truth(kind):
    rng = np.random.default_rng(0)
    fits = [
        parlss.fit(KINDS[kind], {"x2": rng.normal(0.3, 0.01)}, noise=0.01, wrt="k", seed=seed)
        for seed in range(60)
    ]
    assert sum(abs(fit.params["k"] - 5 / 3) < 2 * fit.stderr["k"] for fit in fits) >= 52
    assert sum(fit.converged for fit in fits) >= 57


def test_minimize_a_derived_value_and_sweep():
    derived = {"cost": lambda mean, p: mean["x2"] + p.k / 8, "root": lambda m, p: m["x2"] ** 0.5}
    model = parlss.Simulation(relaxing, PARAMS, derived)
    assert parlss.minimize(model, "cost", wrt="k").params["k"] == pytest.approx(2, abs=0.1)
    assert abs(misses([parlss.sensitivity(model, wrt="s")], "root", "s", 0.5**0.5)) < 3
    curve = parlss.sweep(model, "k", [1, 2], objective="x2")
    assert curve.sensitivity["x2"] == pytest.approx([-0.5, -0.125], rel=0.07)


def test_a_skewed_minimum_is_found_without_bias():
    """The cost is steeper on the left, which draws a wide ring's parabola to the right."""
    model = parlss.Simulation(relaxing, PARAMS, {"cost": lambda mean, p: mean["x2"] + p.k / 8})
    found = [parlss.minimize(model, "cost", wrt="k", seed=seed).params["k"] for seed in range(8)]
    assert np.mean(found) == pytest.approx(2, abs=0.025)


def test_a_spectrum_is_a_statistic_like_any_other():
    def spectrum(p, seed):
        x = lfilter(
            [p.s], [1, -0.5], np.random.default_rng(seed).standard_normal((200, 64)).ravel()
        )
        return {"power": (abs(np.fft.rfft(x.reshape(200, 64))[:, 4:28:6]) ** 2).mean(axis=0) / 64}

    result = parlss.sensitivity(parlss.Simulation(spectrum, {"s": 1.0}, averaged=True))
    exact = 2 / (1.25 - np.cos(2 * np.pi * np.arange(4, 28, 6) / 64))
    assert result.sensitivity["power"]["s"] == pytest.approx(exact, rel=0.07)


def test_frames_and_datasets_give_what_a_dictionary_does():
    def as_frame(p, seed):
        x2 = relaxing(p, seed)["x2"]
        return pd.DataFrame(
            {"time": np.arange(len(x2)) / 10, "count": np.arange(len(x2)), "x2": x2}
        )

    def as_dataset(p, seed):
        x2 = relaxing(p, seed)["x2"]
        variables = {"x2": (("place", "time"), x2[None]), "depth": ("place", [3.0])}
        return xr.Dataset(variables, {"time": np.arange(len(x2))})

    expected = parlss.sensitivity(simulations.model, runs=12).sensitivity
    for run in (as_frame, as_dataset):
        assert parlss.sensitivity(parlss.Simulation(run, PARAMS), runs=12).sensitivity == expected


@pytest.mark.parametrize("by_seed", [False, True])
def test_a_fit_ends_right_though_a_tenth_of_its_runs_fail(by_seed):
    turns = itertools.count()

    def flaky(p, seed):
        turn = (seed if by_seed else next(turns)) % 20
        if turn == 0:
            raise RuntimeError("the licence server is away")
        return {"x2": relaxing(p, seed)["x2"] + (np.nan if turn == 10 else 0)}

    model = parlss.Simulation(flaky, PARAMS)
    fits = [parlss.fit(model, {"x2": 0.3}, noise=0.005, wrt="k", seed=seed) for seed in range(20)]
    assert all(abs(fit.params["k"] - 5 / 3) < 3 * fit.stderr["k"] for fit in fits)
    assert all(re.search(r"of \d+ runs, .*(licence|NaN)", fit.warnings[-1]) for fit in fits)
    results = [parlss.sensitivity(model, wrt="k", seed=seed) for seed in range(20)]
    assert abs(misses(results, "x2", "k", -0.5)).max() < 4


def test_the_limit_counts_every_launch():
    for limit in (4, 7, 12, 40):
        run, calls = counted(lambda p, seed: relaxing(p, seed) if seed % 7 else 1 / 0)
        parlss.fit(parlss.Simulation(run, PARAMS), {"x2": 0.3}, noise=0.001, wrt="k", runs=limit)
        assert len(calls) <= limit
        calls.clear()
        parlss.sensitivity(parlss.Simulation(run, PARAMS), runs=limit)
        assert len(calls) <= limit


def test_a_gap_that_every_run_has_does_not_stop_a_fit():
    def with_land(p, seed):
        x2 = relaxing(p, seed)["x2"]
        return {"map": np.column_stack([x2, np.nan * x2])}

    model = parlss.Simulation(with_land, PARAMS)
    fit = parlss.fit(model, {"map": [0.3, np.nan]}, noise=0.01, wrt="k")
    assert fit.params["k"] == pytest.approx(5 / 3, abs=0.1)
    with pytest.raises(parlss.ComputationError, match=r"NaN or infinity in map\[1\]"):
        parlss.sensitivity(model)


def test_a_simulator_that_ignores_its_seed_is_not_repeated_for_nothing():
    run, calls = counted(lambda p, seed: like_chaos(p, 1))
    result = parlss.sensitivity(parlss.Simulation(run, {"a": 1.0, "noise": 3.0}), wrt="a")
    assert len(calls) < 12
    assert "different seeds gave the same numbers" in result.warnings[0]
    assert abs(misses([result], "x", "a", 3)) < 3


def test_a_checkpoint_is_of_one_simulator(tmp_path):
    def simulator(scale):
        return parlss.Simulation(lambda p, seed: {"x2": scale * relaxing(p, seed)["x2"]}, PARAMS)

    first = parlss.sensitivity(simulator(1.0), runs=20, checkpoint=tmp_path)
    again = parlss.sensitivity(simulator(1.0), runs=20, checkpoint=tmp_path)
    assert (again.sensitivity, again.warnings) == (first.sensitivity, first.warnings)
    changed = parlss.sensitivity(simulator(2.0), runs=20, checkpoint=tmp_path)
    assert "scale had other values" in changed.warnings[0]
    with pytest.raises(parlss.InputError, match="is of another run"):
        parlss.sensitivity(simulations.model, checkpoint=tmp_path)


def test_a_study_resumes_after_an_outage(tmp_path):
    is_down = []

    def run(p, seed):
        calls.append(seed)
        if is_down and len(calls) > 14:
            raise OSError("no licence")
        return relaxing(p, seed)

    model = parlss.Simulation(run, PARAMS)
    calls = []
    expected = parlss.sensitivity(model, wrt="k")
    needed = len(calls)
    calls, is_down = [], [True]
    with pytest.raises(parlss.ComputationError, match=r"fails even where it has worked.*licence"):
        parlss.sensitivity(model, wrt="k", checkpoint=tmp_path)
    calls, is_down = [], []
    assert (
        parlss.sensitivity(model, wrt="k", checkpoint=tmp_path).sensitivity == expected.sensitivity
    )
    assert len(calls) == needed - 14


def test_its_results_are_saved_and_drawn(tmp_path):
    files = {"output": tmp_path / "a.h5", "plot": tmp_path / "a.png"}
    result = parlss.sensitivity(simulations.model, runs=20, **files)
    assert repr(parlss.load(files["output"])) == repr(result)
    fit = parlss.fit(simulations.model, {"x2": 0.3}, noise=0.01, wrt="k", **files)
    assert parlss.load(files["output"]).params == fit.params
    assert "whole runs" in repr(simulations.model)


@pytest.mark.parametrize(
    "ask",
    [
        lambda model: parlss.sensitivity(model, response="shadowing"),
        lambda model: parlss.sweep(model, "k", [1], response="full"),
        lambda model: parlss.shadow(model, set={"k": 2}),
        parlss.verify,
        parlss.lyapunov,
    ],
)
def test_asking_for_shadowing_says_what_a_stepper_would_add(ask):
    run, calls = counted(simulations.fixed)
    with pytest.raises(parlss.InputError, match=r"parlss\.Stepper adds shadowing"):
        ask(parlss.Simulation(run, PARAMS))
    assert not calls


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (np.ones(100), "by name"),
        ({"x": 1.0}, "averaged=True"),
        ({"x": np.ones(5)}, "too few for an error bar"),
        ({"x": ["a"] * 50}, "must be real numbers"),
        ({"t": np.arange(50.0) ** 2, "x": np.ones(50)}, "not evenly spaced"),
        ({}, "nothing to average"),
    ],
)
def test_a_wrong_answer_is_refused_at_once(answer, words):
    run, calls = counted(lambda p, seed: answer)
    with pytest.raises(parlss.InputError, match=words):
        parlss.sensitivity(parlss.Simulation(run, PARAMS))
    assert len(calls) <= 2


def test_an_objective_that_ignores_an_array_has_slopes_of_exactly_zero():
    def run(p, seed):
        x = np.random.default_rng(seed).normal(size=400)
        return {"a": x + p.w.sum(), "b": x * x + 1}

    result = parlss.sensitivity(parlss.Simulation(run, {"w": np.ones(3)}), runs=200)
    assert result.sensitivity["a"]["w"] == pytest.approx(1)
    assert not result.sensitivity["b"]["w"].any() and result.stderr["b"]["w"].max() < 1e-9
