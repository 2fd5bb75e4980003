"""The regression and the policy of `auto`, on made-up curves whose slopes are known."""

from types import SimpleNamespace

import numpy as np
import pytest

from parlss.model.dynamics.parts import Traits
from parlss.runs.ledger import Ledger
from parlss.runs.lengths import Lengths
from parlss.runs.looks import Looks, measure
from parlss.runs.moves import Moves
from parlss.runs.regression import regress
from parlss.runs.run import BINS, Round, Runs
from parlss.runs.slopes import SlopePolicy


class MadeUp:
    """Stands in for a runner. Each run gives the curve, and white noise."""

    def __init__(self, curve, seed, entries=1):
        self.curve, self.rng = curve, np.random.default_rng(seed)
        self.lengths = Lengths(0, 1000, is_chaotic=True, fewest=8)
        self.ledger = Ledger(1, is_chaotic=True)
        cost, traits = SimpleNamespace(replica_seconds=1e-7), Traits(True, True, is_forced=False)
        self.dynamics = SimpleNamespace(
            parameters=np.ones(entries), objectives=1, cost=cost, traits=traits
        )

    def runs(self, parameters, size, are_paired=False):
        return Runs(parameters, np.arange(len(parameters)), size.spinup, size.steps)

    def make(self, wanted):
        rounds = []
        for runs in wanted:
            noise = self.rng.normal(size=(runs.count, BINS, 1)) * np.sqrt(BINS / runs.steps)
            bins = self.curve(runs.parameters - 1)[:, None] + noise
            ones = np.ones((3, runs.count, 1))
            weights, failed = np.full(BINS, 1 / BINS), np.zeros(runs.count, bool)
            rounds.append(Round(runs, bins.mean(axis=1), bins, weights, ones, ones[0], failed))
            self.ledger.add(rounds[-1])
        return rounds


def slope_of(curve, seed):
    runner = MadeUp(curve, seed)
    policy = SlopePolicy(runner, Moves("a", slice(1), np.ones(1)), 0.02, patience=1e8)
    policy.looks.centre = np.zeros(1) + curve(0.0) + 4e-3 * runner.rng.normal(), np.full(1, 4e-3)
    while orders := policy.orders():
        measure(runner, orders)
    return policy.slope(0)


# Each with the least and the most share of its seeds that may be called smooth.
CURVES = {
    "straight": (lambda x: x, 0.95, 1),
    "bent": (lambda x: x + 3 * x**2 + 8 * x**3, 0.9, 1),
    "cornered": (lambda x: x + 0.7 * abs(x), 0, 0.01),
    "rough": (
        lambda x: x + sum(0.3 * 2.0**-k * np.sin(2.0**k * x + k) for k in range(4, 14)),
        0,
        0.05,
    ),
    "with a cliff": (lambda x: x - 0.2 * (x > 0.05), 0, 1),  # either is true within 5 %
}


@pytest.mark.parametrize("seeds", [100, pytest.param(1000, marks=pytest.mark.long)])
@pytest.mark.parametrize("name", CURVES)
def test_two_errors_cover_the_slope_across_the_span(name, seeds):
    curve, least, most = CURVES[name]
    slopes = [slope_of(curve, seed) for seed in range(seeds)]
    spans = np.array([x.look.step for x in slopes])
    misses = [x.value[0] for x in slopes] - (curve(spans) - curve(-spans)) / (2 * spans)
    covered = np.mean(abs(misses) < [2 * x.error for x in slopes])
    assert 0.92 <= covered <= 0.99 if seeds == 1000 else covered >= 0.88
    assert least <= np.mean([x.is_smooth for x in slopes]) <= most


@pytest.mark.parametrize("designs", [1, 4])
def test_the_noise_of_many_entries_is_not_taken_for_a_bend(designs):
    """The gradient has length 1, and the noise in its 256 entries is about as long."""
    sigmas = []
    for seed in range(30):
        runner = MadeUp(lambda x: x.sum(axis=1, keepdims=True) / 16, seed, entries=256)
        looks = Looks(Moves("F", slice(256), np.ones(256), is_joint=True), 0.01)
        work = designs**2 * 512_000
        measure(runner, [(looks[-1], work), (looks[0], work)])
        sigmas.append(looks.curve(0).bias[0] / looks.curve(0).bias_error[0])
    assert abs(np.mean(sigmas)) < 1.5 and np.max(np.abs(sigmas)) < 4


def test_the_regression_finds_the_bend_and_the_noise_decides_without_one():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 400)
    design, noise = np.c_[np.ones(400), x], np.full((2, 400), 1e-4)
    values = 2 + 3 * x + rng.normal(size=(2, 400)) * np.sqrt(noise + [[0], [5]] * x**4)
    fit = regress(design, values[..., None], noise, x**4)
    assert fit.bend == pytest.approx([0, 5], abs=1, rel=0.2) and fit.bend[0] < 1e-4
    coefficients = (fit.weights @ values[..., None])[..., 0]
    assert (abs(coefficients - [2, 3]) < 3 * fit.errors).all() and fit.errors.max() < 0.04
