"""The subspace scheme, black boxes and external programs."""

import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from systems import (
    EXACT,
    black_box,
    flat,
    lorenz,
    lorenz96_with_a_forcing_each,
    warns,
    with_exact_answers,
)

import parlss
from parlss.model.dynamics.parts import Scales
from parlss.model.trajectory.tangents import carry


def assert_within_errors(a, b):
    margin = np.maximum(
        2 * np.hypot(flat(a.stderr), flat(b.stderr)), 0.005 * abs(flat(b.sensitivity))
    )
    assert (abs(flat(a.sensitivity) - flat(b.sensitivity)) <= margin).all()


@pytest.mark.parametrize("wrap", [lambda model: model, black_box], ids=["traced", "black box"])
@pytest.mark.parametrize(("name", "time"), [("lorenz63", 300), ("ks", 1000)])
def test_subspace_agrees_with_shooting(name, time, wrap):
    model = parlss.builtin(name)
    result = parlss.sensitivity(wrap(model), time=time, scheme="subspace")
    assert_within_errors(result, parlss.sensitivity(model, time=time))
    assert result.options["directions"] <= 31


@pytest.mark.parametrize("wrap", [lambda model: model, black_box], ids=["traced", "black box"])
@pytest.mark.parametrize("directions", [None, 2])
def test_exact_answers_hold(wrap, directions):
    model = wrap(with_exact_answers("lorenz"))
    result = parlss.sensitivity(
        model, time=500, scheme="subspace", wrt=list(EXACT), directions=directions
    )
    assert result.sensitivity["J"] == pytest.approx(EXACT, abs=1e-3)
    assert warns(result, "may be too few") == (directions == 2)


@pytest.mark.parametrize(("name", "directions"), [("lorenz63", 1), ("lorenz96", 7)])
def test_too_few_directions_are_an_error(name, directions):
    with pytest.raises(parlss.ComputationError, match="too few"):
        parlss.sensitivity(name, time=200, scheme="subspace", directions=directions)


def test_directions_are_added_if_the_pilot_chose_too_few(monkeypatch):
    monkeypatch.setattr(
        "parlss.shadowing.schemes.subspace.choose_directions", lambda *arguments: (7, 8)
    )
    result = parlss.sensitivity("lorenz96", time=800, scheme="subspace")
    assert result.options["directions"] > 14 and result.stderr["mean"]["F"] < 0.02
    assert result.sensitivity["mean"]["F"] == pytest.approx(
        0.109, abs=3 * result.stderr["mean"]["F"]
    )


@pytest.mark.long
def test_a_large_model_forms_no_square_array():
    size = 5000

    def f(u, p):  # Lorenz's model drives a chain of damped variables
        return np.concatenate([lorenz(u[:3] - [0, 0, p.shift], p), u[2:-1] - 4 * u[3:]])

    u0 = np.append([1, 1, 20], np.zeros(size - 3))
    model = parlss.Model(f, u0, {"a": 28, "shift": 0}, {"w": lambda u, p: u[3]}, 0.01, spinup=10)
    tracemalloc.start()
    result = parlss.sensitivity(model, time=60, scheme="subspace", wrt="shift", check=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.sensitivity["w"]["shift"] == pytest.approx(1 / 4, abs=0.005)
    assert peak < 8 * size**2 / 4


def test_v_is_kept_on_request():
    keywords = {"time": 200, "wrt": "rho"}
    with pytest.raises(parlss.InputError, match="fields=True"):
        _ = parlss.sensitivity("lorenz63", scheme="subspace", **keywords).v
    kept = parlss.sensitivity("lorenz63", scheme="subspace", directions=2, fields=True, **keywords)
    full, middle = parlss.sensitivity("lorenz63", **keywords), slice(40, -40)
    np.testing.assert_allclose(kept.v["rho"][middle], full.v["rho"][middle], atol=1e-3)


@pytest.mark.parametrize(("name", "time"), [("lorenz63", 200), ("ks", 1000)])
def test_a_black_box_costs_about_one_simulation_for_each_tangent(name, time):
    steps, model = [], parlss.builtin(name)
    result = parlss.sensitivity(
        black_box(model, steps), time=time, wrt=list(model.params)[:1], check=False
    )
    assert sum(steps) <= 1.3 * (result.options["directions"] + 1 + 1) * result.steps


def stepper(step, **keywords):
    return parlss.Stepper(step, [0.5], {"a": 1}, ["u"], time=400, spinup=100, **keywords)


def halve(u, p, n):
    history = np.empty(n, dtype=u.dtype)
    for i in range(n):
        history[i] = (u := u / 2 + u.dtype.type(p.a) ** 2)[0]
    return u, history


def test_the_finite_difference_step_suits_a_single_precision_simulator():
    single = stepper(lambda u, p, n: halve(u.astype(np.float32), p, n), discrete=True)
    assert parlss.sensitivity(single).sensitivity["u"]["a"] == pytest.approx(4, rel=0.01)


def test_a_forced_stepper_gets_the_time():
    def step(u, p, n, t):
        history = np.empty(n)
        for i in range(n):
            u = u / 2 + p.a * np.cos(np.pi * (t + i))
            history[i] = u[0] ** 2
        return u, {"u": history}

    assert parlss.sensitivity(stepper(step)).sensitivity["u"]["a"] == pytest.approx(8 / 9, rel=1e-5)


def test_a_map_that_is_not_declared_as_one_draws_a_warning():
    def logistic(u, p, n):
        history = np.empty(n)
        for i in range(n):
            history[i] = (u := 3.9 * p.a * u * (1 - u))[0]
        return u, history

    assert warns(parlss.sensitivity(stepper(logistic)), "discrete=True")


def test_a_stepper_that_is_not_deterministic_is_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(parlss.InputError, match="not deterministic"):
        parlss.sensitivity(stepper(lambda u, p, n: halve(u + 1e-9 * rng.random(), p, n)))


def test_a_stepper_of_the_wrong_shape_is_refused():
    with pytest.raises(parlss.InputError, match=r"\(8, 1\)"):
        parlss.sensitivity(stepper(lambda u, p, n: (u, np.zeros(n + 1))))


FAILURES = {
    "status 3; its error output ends:\nno mesh": "sys.stderr.write('no mesh'); sys.exit(3)",
    "killed by signal 9": "os.kill(os.getpid(), 9)",
    "timed out after 3 s; its error output ends:\nstuck": "os.write(2, b'stuck'); time.sleep(600)",
    "NaN or infinity in new_state.txt": "open('new_state.txt', 'w').write('nan')",
    "did not write history.txt": "open('new_state.txt', 'w').write('1.0D+00')",
}


@pytest.mark.parametrize("message", FAILURES)
def test_a_failing_program_is_reported_in_its_own_words(message, tmp_path):
    command = [sys.executable, "-S", "-c", f"import os, sys, time; {FAILURES[message]}"]
    with pytest.raises(parlss.ComputationError, match=message):
        parlss.sensitivity(stepper(parlss.external(command, timeout=3, scratch=tmp_path)))
    assert not list(tmp_path.iterdir())


def test_a_programs_arguments_meet_no_shell(tmp_path):
    word = f"; touch {tmp_path}/made $(echo x)"
    step = parlss.external([sys.executable, "-S", "-c", "import sys; sys.exit(sys.argv[1])", word])
    with pytest.raises(parlss.ComputationError) as caught:
        parlss.sensitivity(stepper(step))
    assert word in str(caught.value) and not list(tmp_path.iterdir())


def test_a_default_that_is_much_slower_than_another_scheme_says_so(monkeypatch):
    monkeypatch.setattr("parlss.shadowing.schemes.shooting.NOTABLE_SECONDS", 0.0)

    def f(u, p):
        return np.concatenate([lorenz(u[:3], p), u[2] - 4 * u[3:]])

    model = parlss.Model(f, np.arange(60), {"a": 28}, {"z": lambda u, p: u[2]}, 0.01, time=50)
    assert warns(parlss.sensitivity(model), "--scheme subspace would be")
    assert not warns(parlss.sensitivity(model, scheme="shooting"), "would be")
    assert not warns(parlss.sensitivity("lorenz96", time=50), "would be")


def test_a_single_precision_simulator_that_forgets_at_once_still_feels_its_parameter():
    def step(u, p, n):
        return np.float32([p.a**2]), np.full(n, np.float32(p.a**2))

    result = parlss.sensitivity(stepper(step, discrete=True))
    assert result.sensitivity["u"]["a"] == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize(("size", "directions"), [(5, 5), (13, 2), (22, 9)])
def test_the_compiled_factorisation_matches_lapacks(size, directions):
    model = lorenz96_with_a_forcing_each(size)
    p = model.parameter_values({})
    dynamics = model.dynamics(p, ["F", "damping"], model.objectives)[0]
    rng = np.random.default_rng(size)
    limits = np.array([np.full(size, -20.0), np.full(size, np.nan)])
    scales = Scales(rng.uniform(1, 3, size), limits=limits, headroom=0.1)
    dynamics = replace(dynamics.replace(dt=0.01), scales=scales)
    edges = np.array([0, 30, 60, 90, 97])
    states = np.vstack([model.u0, dynamics.orbit(model.u0, edges)[0]])
    frame = rng.standard_normal((size, directions + 2))
    given = (states, edges, None), frame, rng.standard_normal((len(p), 2))
    compiled = carry(dynamics, *given, keeps=True)
    by_lapack = carry(
        replace(dynamics, derivatives=replace(dynamics.derivatives, carry=None)), *given, keeps=True
    )
    for name, expected in vars(by_lapack).items():
        np.testing.assert_allclose(getattr(compiled, name), expected, atol=1e-11)
