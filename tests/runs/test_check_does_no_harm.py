"""The check never loses a solve, strains a simulator, or measures another attractor."""

import sys

import numpy as np
import pytest
from systems import black_box, warns

import parlss


def relaxing(outside, valid=lambda a: a < 1.01):
    def step(u, p, n):
        if not valid(p.a):
            return outside(u)
        history = p.a + (u[0] - p.a) * 0.9 ** np.arange(1, n + 1)
        return history[-1:], history

    return parlss.Stepper(step, [0.5], {"a": 1.0}, ["x"], dt=0.1, time=100, spinup=20)


def refuse(u):
    raise parlss.InputError("a is outside the table")


MISBEHAVIOURS = {
    "stops early": lambda u: (u, np.zeros((0, 1))),
    "returns nothing": lambda u: None,
    "refuses": refuse,
    "exits": lambda u: sys.exit(3),
    "returns text": lambda u: ("diverged", "diverged"),
}


@pytest.mark.parametrize("how", MISBEHAVIOURS)
def test_a_simulator_that_misbehaves_nearby_is_checked_closer_in(how):
    result = parlss.sensitivity(relaxing(MISBEHAVIOURS[how]))
    assert result.sensitivity["x"]["a"] == pytest.approx(1) and result.trust["x"]["a"] == "exact"
    assert result.check["x"]["a"] == pytest.approx(1) and result.check_span["x"]["a"] < 0.01


def test_a_simulator_that_fails_at_every_move_keeps_its_answer():
    result = parlss.sensitivity(relaxing(refuse, valid=lambda a: abs(a - 1) < 1e-5))
    assert result.sensitivity["x"]["a"] == pytest.approx(1) and np.isnan(result.check["x"]["a"])
    assert warns(result, "could not be checked") and warns(result, "outside the table")


def test_a_failure_outside_the_runs_keeps_the_answer_too(monkeypatch):
    def fail(*arguments):
        raise parlss.ComputationError("the disk is full")

    monkeypatch.setattr("parlss.runs.runner.Runner.make", fail)
    result = parlss.sensitivity("vanderpol")
    assert result.sensitivity["x2"]["mu"] == pytest.approx(0.1113984, abs=1e-5)
    assert warns(result, "could not be checked: the disk is full")


@pytest.mark.parametrize("spinup", [0, 20])
def test_no_call_is_longer_than_the_solves_own(spinup):
    calls = []
    model = black_box(parlss.builtin("lorenz63"), calls)
    options = {"time": 100, "spinup": spinup, "wrt": "rho"}
    parlss.sensitivity(model, check=False, **options)
    longest = max(calls)
    result = parlss.sensitivity(model, **options)
    assert max(calls) == longest
    assert result.check["z"]["rho"] == pytest.approx(1, abs=4 * result.check_stderr["z"]["rho"])


def subcritical(u, p):
    """The origin is stable, and so is the cycle r² = (1 + √(1 + 4μ)) / 2."""
    r2 = u[0] ** 2 + u[1] ** 2
    growth = p.mu + r2 - r2**2
    return [growth * u[0] - u[1], growth * u[1] + u[0]]


def test_runs_start_from_the_users_states_and_not_from_u0():
    t = np.arange(0, 300, 0.02)
    r2 = (1 + np.sqrt(0.6)) / 2
    states = np.sqrt(r2) * np.column_stack([np.cos(t), np.sin(t)])
    model = parlss.Model(subcritical, [0, 0], {"mu": -0.1}, {"r2": lambda u, p: u @ u}, 0.02)
    slope = pytest.approx(1 / np.sqrt(0.6), rel=1e-3)
    result = parlss.sensitivity(model, trajectory=states)
    assert result.check["r2"]["mu"] == slope and not result.warnings
    auto = parlss.sensitivity(model, trajectory=states, response="auto")
    assert auto.mean["r2"] == pytest.approx(r2) and auto.sensitivity["r2"]["mu"] == slope
    assert parlss.verify(model, trajectory=states).brute_force["r2"]["mu"] == slope


def test_a_forced_models_runs_start_at_the_users_first_time():
    def gain(t):
        return 1 + (t > 900)

    model = parlss.Model(
        lambda u, p, t: gain(t) * p.a - u, [0.0], {"a": 1.0}, {"x": lambda u, p: u[0]}, 0.1
    )
    t = 1000 + 0.1 * np.arange(2000)
    result = parlss.sensitivity(model, trajectory={"t": t, "x": 2 + 1e-3 * np.exp(1000 - t)})
    assert result.check["x"]["a"] == pytest.approx(2, rel=1e-3)
