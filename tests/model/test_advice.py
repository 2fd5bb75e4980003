"""Models that must run, and advice that must come before the wait."""

import ctypes
import sys
import warnings

import numpy as np
import pytest
from commands import run
from scipy.optimize import brentq, fsolve
from systems import warns

import parlss
from parlss.shadowing import trajectory
from parlss.survey import pilot as pilot_run

pytestmark = pytest.mark.both

FIRST = {"J": lambda u, p: u[0]}


def warm_newton():
    guess = [1.0]

    def f(u, p):
        y = guess[0]
        while abs(y + y**3 - u[0]) > 1e-10:
            y -= (y + y**3 - u[0]) / (1 + 3 * y * y)
        guess[0] = y
        return np.array([p.a - y, -u[1]])

    return f


class WarmFsolve:
    last = np.ones(1)

    def __call__(self, u, p):
        self.last = fsolve(lambda y: y + y**3 - u[0], self.last)
        return np.array([p.a - self.last[0], -u[1]])


@pytest.mark.parametrize("make", [warm_newton, WarmFsolve])
def test_an_inner_solve_may_start_from_its_last_answer(make):
    model = parlss.Model(make(), [0.1, 0.2], {"a": 1.0}, FIRST, dt=0.5)
    result = parlss.sensitivity(model, time=100, spinup=100)
    assert result.sensitivity["J"]["a"] == pytest.approx(4, abs=1e-3)


def test_a_function_may_seed_its_own_numbers():
    def f(u, p):
        np.random.seed(0)
        return p.a - u + 0.1 * np.random.randn(2, 2) @ u

    wanted = np.linalg.solve(np.eye(2) - 0.1 * np.random.RandomState(0).randn(2, 2), [1, 1])[0]
    result = parlss.sensitivity(parlss.Model(f, [0.1, 0.2], {"a": 1}, FIRST, 0.05), time=200)
    assert result.sensitivity["J"]["a"] == pytest.approx(wanted)


def late_forcing(u, p, n, t):
    history = np.empty((n, 1))
    for i in range(n):
        push = 0.1 * (u[0] - 0.5) ** 3 * np.sin(t + 0.05 * i) if u[0] > 0.5 else 0.0
        u = u + 0.05 * (p.a - u + push)
        history[i] = u[0]
    return u, history


def test_a_simulator_may_read_the_time_only_now_and_then(tmp_path):
    model = parlss.Stepper(late_forcing, [0.1, 0.2], {"a": 1.0}, ["J"], 0.05, time=200, spinup=100)
    for _ in range(2):
        result = parlss.sensitivity(model, checkpoint=tmp_path)
        assert result.sensitivity["J"]["a"] == pytest.approx(1.0023, abs=1e-4)
    assert parlss.lyapunov(model).exponents == pytest.approx([-1.025] * 2, abs=0.01)


def test_so_may_a_function_that_hides_the_error():
    def f(u, p, t):
        try:
            season = np.sin(t) if ctypes.c_double(u[0]).value > 0.5 else 0.0
        except Exception:
            season = 5 * p.a
        return p.a - u + 0.1 * season

    result = parlss.sensitivity(parlss.Model(f, [0], {"a": 1}, FIRST, 0.2), time=200, spinup=30)
    assert result.sensitivity["J"]["a"] == pytest.approx(1, abs=1e-4)


def test_a_clock_with_a_steep_switch_is_not_stiff():
    def thermostat(u, p):
        on = (1 + np.tanh(20 * np.sin(2 * np.pi * u[1] / 30))) / 2
        return [p.a * on - 20 * u[0], 1.0]

    result = parlss.sensitivity(parlss.Model(thermostat, [0.4, 0], {"a": 1}, FIRST))
    assert result.sensitivity["J"]["a"] == pytest.approx(1 / 40, rel=1e-3)


def test_slipping_phases_have_adlers_frequency_and_a_whirling_pendulum_no_attractor():
    def pair(u, p):
        pull = p.K * np.sin(u[1] - u[0])
        return [1 + pull, 2**0.5 - pull]

    frequency = {"J": lambda u, p: pair(u, p)[0]}
    result = parlss.sensitivity(parlss.Model(pair, [0, 1], {"K": 0.15}, frequency))
    assert abs(result.sensitivity["J"]["K"] - 1.0504) < 3 * result.stderr["J"]["K"] < 0.1
    assert result.trust["J"]["K"] == "exact"
    speed = {"J": lambda u, p: u[1]}
    pendulum = parlss.Model(lambda u, p: [u[1], -p.g * np.sin(u[0])], [0, 3], {"g": 1}, speed)
    assert warns(parlss.sensitivity(pendulum), "no attractor")


def test_a_multistep_method_that_restarts_in_each_call_is_told():
    def step(u, p, n):
        history, old = np.empty(n), None
        for i in range(n):
            new = p.a - u
            u, old = u + 0.1 * (1.5 * new - 0.5 * (new if old is None else old)), new
            history[i] = u[0]
        return u, history

    result = parlss.sensitivity(parlss.Stepper(step, [0], {"a": 1}, ["J"], 0.1), time=100)
    assert warns(result, "earlier levels in u")


def test_an_external_program_gets_plain_numbers(tmp_path):
    (tmp_path / "p.py").write_text(
        "import math\n"
        "u, a, n, t = (float(open(f + '.txt').read()) for f in 'state params steps time'.split())\n"
        "rows = [u := u + 0.5 * (a - u + math.sin(t + 0.5 * i)) for i in range(int(n))]\n"
        "open('history.txt', 'w').write(' '.join(map(repr, rows)))\n"
        "open('new_state.txt', 'w').write(repr(u))\n"
    )
    step = parlss.external([sys.executable, "-S", tmp_path / "p.py"], forced=True)
    model = parlss.Stepper(step, [0.3], {"a": 1.0}, ["u"], 0.5)
    dynamics = model.dynamics(np.ones(1), ["a"], ["u"])[0].replace(start=np.float64(20))
    end = dynamics.advance(np.array([[0.3]]), np.array([0, 1]))[0]
    assert end[0, 0] == pytest.approx(0.3 + 0.5 * (0.7 + np.sin(20)))


class Stopped(Exception):
    pass


def said_before(stage, monkeypatch, model, **options):
    def stop(*arguments):
        raise Stopped

    monkeypatch.setattr(*stage, stop)
    with warnings.catch_warnings(record=True) as caught, pytest.raises(Exception, match="Stopped"):
        warnings.simplefilter("always")
        parlss.sensitivity(model, **options)
    assert {warning.filename for warning in caught} <= {__file__}
    return " ".join(str(warning.message) for warning in caught)


def untraced(u, p):
    return [brentq(lambda y: y - p.a, -9, 9) - u[0]]


def test_that_a_model_is_not_traced_is_said_before_its_spin_up(monkeypatch):
    model = parlss.Model(untraced, [0], {"a": 1}, FIRST, 0.1)
    said = said_before((pilot_run, "run_pilot"), monkeypatch, model, time=1e8)
    assert "cannot be traced" in said and ("hours to go" in said or "days to go" in said)


def test_a_faster_scheme_is_named_before_the_trajectory(monkeypatch):
    said = said_before((trajectory, "segment_of"), monkeypatch, "ks", time=30_000)
    assert "--scheme subspace would be" in said and "to go" in said


def test_what_will_not_fit_is_refused_before_the_spin_up(monkeypatch):
    monkeypatch.setattr(pilot_run, "run_pilot", None)
    with pytest.raises(parlss.InputError, match="--scheme subspace"):
        parlss.sensitivity(parlss.builtin("lorenz96", 8000), scheme="shooting")


def test_early_advice_is_given_once(tmp_path):
    (tmp_path / "m.py").write_text(
        "import ctypes, parlss\n"
        "f = lambda u, p: [p.a - ctypes.c_double(u[0]).value]\n"
        "model = parlss.Model(f, [0], {'a': 1}, {'J': lambda u, p: u[0]}, 0.2, time=40, spinup=30)"
    )
    done = run("solve", tmp_path / "m.py", "--trajectories", 2, ranks=2)
    assert done.returncode == 0 and done.stderr.count("cannot be traced") == 1, done.stderr
