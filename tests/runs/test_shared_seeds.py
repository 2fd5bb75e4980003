"""The two runs of a pair share their seed. That sharpens a slope, but must not hide anything."""

import numpy as np
import pytest
from scipy.stats import norm

import parlss
from parlss.runs import slopes
from parlss.runs.ledger import Ledger
from parlss.runs.partings import Partings

SEEDS = range(10)


def answers(model, seeds=SEEDS, **options):
    return [parlss.sensitivity(model, response="auto", seed=seed, **options) for seed in seeds]


def verdicts(results):
    return [result.trust["x"]["a"] for result in results]


def misses(results, mean):
    """Give each slope's miss across its own span, in standard errors."""
    found = []
    for result in results:
        span = result.span["x"]["a"]
        truth = (mean(1 + span) - mean(1 - span)) / (2 * span)
        found.append(abs(result.sensitivity["x"]["a"] - truth) / result.stderr["x"]["a"])
    return np.array(found)


def level(a, corner):
    return corner * abs(a - 1) + a**2 / 2


def as_equations(corner, size=()):
    def f(u, p):
        return level(p.a, corner) - u

    objectives = {"x": lambda u, p: u.mean()}
    return parlss.Model(
        f, np.zeros(size), {"a": np.ones(size)}, objectives, diffusion=lambda u, p: 1.0
    )


def as_an_array(corner):
    return as_equations(corner, 6)


def as_a_simulation(corner):
    def run(p, seed):
        return {"x": level(p.a, corner) * np.random.default_rng(seed).normal(1, 2, 4000)}

    return parlss.Simulation(run, {"a": 1.0})


@pytest.mark.parametrize("make", [as_equations, as_an_array, as_a_simulation])
def test_noise_that_cancels_in_the_slope_hides_no_corner(make, monkeypatch):
    """The slope is 1.3 for a rise and 0.7 for a fall, so there is no derivative to vouch for."""
    assert set(verdicts(answers(make(0.0)))) == {"complete"}
    results = answers(make(0.3))
    assert set(verdicts(results)) == {"coarse"}
    if make is not as_an_array:
        assert all("for a rise and" in result.warnings[0] for result in results)
    monkeypatch.setattr(slopes, "HIDDEN", np.inf)
    assert verdicts(answers(make(0.3))).count("complete") > len(SEEDS) / 2


def two_basins(p, seed):
    """The seed picks the upper state with a chance that grows with a."""
    rng = np.random.default_rng(seed)
    return {"x": 0.2 * p.a + (rng.normal() < p.a - 1) + 0.1 * rng.normal(size=200)}


def rare_losses(p, seed):
    """About one run in ten has a loss, and those give half of the slope."""
    return {"x": p.a + 1e3 * (p.a * np.random.default_rng(seed).normal(size=2000) > 3.9)}


@pytest.mark.parametrize(
    ("run", "mean"),
    [
        (two_basins, lambda a: 0.2 * a + norm.cdf(a - 1)),
        (rare_losses, lambda a: a + 1e3 * norm.sf(3.9 / a)),
    ],
)
def test_the_bars_cover_pairs_that_seldom_part(run, mean, monkeypatch):
    """On a few seeds no run meets the event at all, and then nothing can show it."""
    model = parlss.Simulation(run, {"a": 1.0})
    found = misses(answers(model, range(30), runs=100), mean)
    assert np.mean(found < 2) >= 0.8 and np.mean(found > 4) <= 0.1
    monkeypatch.setattr(Partings, "least_error", lambda *arguments: np.zeros(1))
    assert np.mean(misses(answers(model, range(30), runs=100), mean) > 4) > 0.1


@pytest.mark.parametrize("size", [1e30, 1e200])
def test_a_runaway_beyond_the_span_does_not_use_up_the_runs(size):
    def run(p, seed):
        series = p.a * np.random.default_rng(seed).normal(1, 1, 2000)
        series[-1] = size if p.a > 1.2 else p.a
        return {"x": series}

    results = answers(parlss.Simulation(run, {"a": 1.0}), runs=1000)
    assert set(verdicts(results)) == {"complete"}
    assert misses(results, lambda a: a).max() < 4
    assert max(result.runs["count"].sum() for result in results) < 300


def test_means_that_depend_on_the_seed_are_told_and_fitted():
    model = parlss.Simulation(two_basins, {"a": 1.0})
    assert "settle on different means of x" in " ".join(answers(model, runs=100)[0].warnings)
    data = {"x": 0.2 * 1.3 + norm.cdf(0.3)}
    fits = [parlss.fit(model, data, noise=0.02, runs=300, seed=seed) for seed in SEEDS]
    assert sum(abs(fit.params["a"] - 1.3) < 2 * fit.stderr["a"] for fit in fits) >= 8


def test_an_event_that_never_happened_gets_no_complete_zero():
    def run(p, seed):
        return {"x": 1.0 * (p.a * np.random.default_rng(seed).normal(size=200) > 7)}

    result = parlss.sensitivity(parlss.Simulation(run, {"a": 1.0}))
    assert verdicts([result]) == ["coarse"]
    assert len(result.warnings) == 1 and "zero throughout every run" in result.warnings[0]


def test_a_parameter_that_the_simulator_rounds_gets_no_complete_zero():
    def run(p, seed):
        noise = np.random.default_rng(seed).normal(size=500)
        return {"x": float(f"{p.a:.1f}") + noise, "other": noise}

    result = parlss.sensitivity(parlss.Simulation(run, {"a": 0.3}))
    assert result.trust == {"x": {"a": "coarse"}, "other": {"a": "complete"}}
    assert len(result.warnings) == 1 and "if the model rounds a" in result.warnings[0]


def test_a_search_does_not_take_a_spell_without_events_for_rest(monkeypatch):
    """A safety margin costs its size, and each breach costs 3,000. The best margin is 3.76."""

    def run(p, seed):
        return {"x": p.a + 3e3 * (np.random.default_rng(seed).normal(size=2000) > p.a)}

    def margins():
        model = parlss.Simulation(run, {"a": 2.0})
        return [parlss.minimize(model, "x", runs=400, seed=seed).params["a"] for seed in SEEDS]

    assert np.mean(margins()) == pytest.approx(3.76, abs=0.2)
    monkeypatch.setattr(Ledger, "_note_bursts", lambda *arguments: None)
    assert np.mean(margins()) < 3.3
