"""`auto` on arrays too large to move as a whole: the adjoint first, and then runs."""

from collections import Counter

import numpy as np
import pytest

import parlss
from parlss.runs.looks import measure
from parlss.runs.moves import Moves
from parlss.runs.whole_gradient import WholeGradient
from parlss.studies import study
from parlss.studies.auto import by_brute_force, by_shadowing

UNIFORM = 0.1351  # the slope of Lorenz 96's mean in a forcing of all its sites


def ring(size):
    own = parlss.builtin("lorenz96", size)
    return parlss.Model(
        own.f, own.u0, {"F": np.full(size, 8.0)}, {"m": lambda u, p: u.mean()}, 0.02
    )


def gradient_of(result):
    return result.sensitivity["m"]["F"], result.stderr["m"]["F"]


def test_runs_along_a_few_directions_remove_the_bias_and_most_of_the_noise():
    """The made-up adjoint is a sixth too small, and as noisy as it is large, in smooth patterns."""
    x, y = 2 * np.pi * np.indices((32, 32)) / 32
    truth = np.sin(4 * y).ravel()
    smooth = np.array(
        [f(a * x + b * y).ravel() for a, b in np.ndindex(5, 5) for f in (np.sin, np.cos)]
    )
    moves = Moves("push", slice(0, 1024), np.ones(1024), is_joint=True)
    errors, covered = [], []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        adjoint = 0.84 * truth + rng.normal(size=len(smooth)) @ smooth / 8
        whole = WholeGradient(moves, (32, 32), adjoint[:, None])
        found = []
        for move in whole.directions():
            noise = 0.02 * np.linalg.norm(truth) * np.linalg.norm(move.units)
            found.append((move, rng.normal(move.units @ truth, noise), noise))
        gradient, bars = whole.corrected(0, found)
        errors.append(np.linalg.norm(gradient - truth) / np.linalg.norm(truth))
        covered += [abs((gradient - truth) @ d) <= 2 * np.linalg.norm(bars * d) for d in smooth]
    assert np.median(errors) < 0.2
    assert np.mean(covered) > 0.95


def test_a_gross_miss_of_the_adjoint_widens_the_bars():
    rng = np.random.default_rng(0)
    truth, adjoint = rng.normal(size=(2, 64))
    whole = WholeGradient(Moves("F", slice(0, 64), np.ones(64), True), (64,), adjoint[:, None])
    gradient, bars = whole.corrected(0, [(x, x.units @ truth, 0.1) for x in whole.directions()])
    assert bars.min() > np.linalg.norm(gradient - truth) / 3


def test_nothing_is_left_of_an_adjoint_that_is_all_noise():
    truth = np.ones(400)
    adjoint = truth + 30 * np.random.default_rng(0).normal(size=400)
    whole = WholeGradient(Moves("F", slice(0, 400), np.ones(400), True), (400,), adjoint[:, None])
    gradient, bars = whole.corrected(0, [(x, x.units @ truth, 0.1) for x in whole.directions()])
    assert np.linalg.norm(gradient - truth) < 1.01 * bars[0] < 0.02 * np.linalg.norm(truth)


def test_noisy_runs_along_a_wave_do_not_spoil_the_adjoint():
    """The adjoint has a false wave, along which the runs are three times as noisy as it is."""
    y = 2 * np.pi * np.arange(64) / 64
    truth, false = np.sin(4 * y), np.sin(y) / 3
    moves = Moves("push", slice(0, 64), np.ones(64), is_joint=True)
    whole = WholeGradient(moves, (64,), (truth + false)[:, None])
    rng = np.random.default_rng(0)
    misses = []
    for _ in range(200):
        found = []
        for move in whole.directions():
            share = 1.0 if move.name == "push pattern 1" else 0.02
            noise = share * np.linalg.norm(truth) * np.linalg.norm(move.units)
            found.append((move, rng.normal(move.units @ truth, noise), noise))
        gradient, bars = whole.corrected(0, found)
        misses.append(np.linalg.norm(gradient - truth))
    assert np.median(misses) < 0.45 * np.linalg.norm(truth)  # the runs alone would leave 0.67
    assert np.mean(np.array(misses) < 2 * bars[0]) > 0.92


def test_a_random_direction_is_run_across_one_span(monkeypatch):
    monkeypatch.setattr(by_brute_force, "JOINT_SHARE", 0.0)
    looks = set()

    def noting(runner, orders):
        looks.update((look.moves.name, look.step) for look, _ in orders)
        measure(runner, orders)

    monkeypatch.setattr(by_brute_force, "measure", noting)
    parlss.sensitivity(ring(40), response="auto", tolerance=0.1, time=200)
    spans = Counter(name for name, _ in looks)
    assert spans["F uniform"] > 1 and [spans[f"F random {i}"] for i in range(3)] == [1, 1, 1]


@pytest.mark.long
def test_400_forcings_sum_to_the_uniform_slope():
    result = parlss.sensitivity(ring(400), response="auto", budget=30)
    gradient, bars = gradient_of(result)
    assert (result.route["m"]["F"], result.options["routes"]["shadowing"]["wrt"]) == (
        "combined",
        ["F"],
    )
    assert gradient.sum() == pytest.approx(UNIFORM, rel=0.1)
    assert np.linalg.norm(gradient - UNIFORM / 400) < 0.15 * UNIFORM / 20
    assert abs(gradient.sum() - UNIFORM) < 3 * np.linalg.norm(bars)


@pytest.mark.parametrize("fault", ["no room", "too late"])
def test_there_is_an_answer_with_no_adjoint(fault, monkeypatch):
    monkeypatch.setattr(by_brute_force, "JOINT_SHARE", 0.0)
    if fault == "no room":
        monkeypatch.setattr(by_shadowing, "ADJOINT_SHARE", 1e-6)
    else:
        monkeypatch.setattr(study, "INNER_SHARE", 0.0)
    result = parlss.sensitivity(ring(40), response="auto", budget=6)
    gradient, bars = gradient_of(result)
    assert gradient.sum() == pytest.approx(UNIFORM, rel=0.1)
    assert np.all(abs(gradient - UNIFORM / 40) < 3 * bars)
    assert any("not fit in the budget" in x or "would overrun" in x for x in result.warnings)


def test_with_no_runs_left_the_adjoint_stands_as_partial(monkeypatch):
    monkeypatch.setattr(by_brute_force, "JOINT_SHARE", 0.0)
    result = parlss.sensitivity(ring(40), response="auto", runs=2, time=200)
    assert result.trust["m"]["F"] == "partial"
    assert gradient_of(result)[0].sum() == pytest.approx(0.11, rel=0.25)


def test_a_gradient_that_the_few_directions_miss_is_measured_in_every_entry(monkeypatch):
    """One site's mean feels only its neighbours' forcing, which no smooth direction shows."""
    monkeypatch.setattr(by_brute_force, "JOINT_SHARE", 0.0)
    monkeypatch.setattr(by_shadowing, "ADJOINT_SHARE", 1e-6)
    own = ring(40)
    model = parlss.Model(own.f, own.u0, own.params, {"m": lambda u, p: u[10]}, 0.02)
    result = parlss.sensitivity(model, response="auto", tolerance=0.05, budget=10)
    gradient, bars = gradient_of(result)
    assert result.route["m"]["F"] == "brute force" and bars.max() < 0.02
    assert gradient[10] > 0.12 and gradient[8] < -0.12
    assert abs(gradient.sum() - UNIFORM) < 3 * np.linalg.norm(bars)
