"""Warm solves, in one process."""

import functools
import time
from typing import Any

import baseline
import numpy as np

import parlss
from benchmarks.timing import (
    PARAMETER,
    Table,
    fastest,
    solver,
)

TIME = {"lorenz63": 10_000, "lorenz96": 1000, "ks": 2000}
PHASES = ("pilot", "trajectory", "linearise", "solve")


def speed() -> Table:
    """Microseconds per step on one rank, against the SciPy baseline"""
    rows: Table = [["model", "scheme", "steps", "baseline", "parlss", "ratio", *PHASES]]
    for name, case in baseline.CASES.items():
        short = case.steps * case.dt
        jobs = [
            solver(name, time=short, scheme="trapezoid"),
            solver(name),
            solver(name, time=TIME[name]),
        ]
        if case.size > 3:
            jobs += [solver(name, time=n * TIME[name], scheme="subspace") for n in (1, 5)]
        (_, slow), *ours = fastest(
            functools.partial(baseline.benchmark, case, case.steps), *jobs, rounds=5
        )
        for seconds, result in ours:
            theirs, per_step = slow["seconds_per_step"] * 1e6, 1e6 / result.steps
            phases = (result.seconds[phase] * per_step for phase in PHASES)
            figures = [theirs, seconds * per_step, theirs / (seconds * per_step), *phases]
            rows.append([name, result.options["scheme"], result.steps, *figures])
    return rows


def kernels() -> Table:
    """The shooting kernel against RK4 alone and against the machine"""
    rows: Table = [["model", "RK4 µs", "tangents µs", "over RK4", "GFlop/s", "share of dgemm"]]
    square = np.random.default_rng(0).random((1000, 1000))
    for name, parameter in PARAMETER.items():
        model = parlss.builtin(name)
        dynamics = model.dynamics(model.parameter_values({}), [parameter], model.objectives)[0]
        dynamics, m = dynamics.replace(dt=model.dt), model.u0.size
        edges = 50 * np.arange(20_000 // m)
        states, dp = dynamics.orbit(model.u0, edges)[0], np.ones((len(model.params), 1))
        (plain, _), (tangents, _), (product, _) = fastest(
            functools.partial(dynamics.orbit, model.u0, edges),
            functools.partial(dynamics.propagate, states, edges, np.eye(m, m + 1), dp),
            lambda: square @ square,
            rounds=8,
        )
        # A multiply-add for each entry of the Jacobian, stage of RK4 and column.
        rate = 2 * 4 * dynamics.pattern().sum() * (m + 1) * edges[-1] / tangents / 1e9
        per_step = 1e6 / edges[-1]
        rows.append(
            [
                name,
                plain * per_step,
                tangents * per_step,
                tangents / plain,
                rate,
                rate * product / 2,
            ]
        )
    return rows


def size() -> Table:
    """Growth with the state, for shooting on Lorenz 96"""
    rows: Table = [["variables", "µs per step"]]
    for m in (10, 40, 160):
        seconds, result = fastest(solver(parlss.builtin("lorenz96", m), time=200), rounds=3)[0]
        rows.append([m, 1e6 * seconds / result.steps])
    return rows


def accuracy() -> Table:
    """Time to a given error on the paper's case; the error is the median of 9 seeds"""
    rows: Table = [["method", "time", "error", "seconds"]]
    case = {"set": {"rho": 25}, "dt": 0.02, "wrt": "z0"}
    for label, method in {
        "paper's": {"scheme": "trapezoid", "window": "none"},
        "default": {},
    }.items():
        for duration in (100, 1000, 10_000):
            job = solver("lorenz63", time=duration, **case, **method)
            error = np.median([abs(job(seed=s).sensitivity["z"]["z0"] - 1) for s in range(9)])
            rows.append([label, duration, error, fastest(job)[0][0]])
    return rows


def with_a_forcing_each() -> parlss.Model:
    plain = parlss.builtin("lorenz96")
    objectives = {"mean": lambda u, p: u.mean(), "energy": lambda u, p: (u**2).mean() / 2}
    return parlss.Model(
        plain.f, plain.u0, {"F": np.full(40, 8)}, objectives, 0.01, time=500, spinup=30
    )


def adjoint() -> Table:
    """The gradient in a forcing for each of Lorenz 96's variables, against one derivative"""
    plain, each = parlss.builtin("lorenz96"), with_a_forcing_each()
    rows: Table = [["objectives", "one s", "all 40 s", "ratio"]]
    for names in ("mean", "mean,energy"):
        (single, _), (every, _) = fastest(
            *(solver(x, objective=names) for x in (plain, each)), rounds=6
        )
        rows.append([names, single, every, every / single])
    return rows


def statistics() -> Table:
    """80 objectives in 40 forcings of Lorenz 96"""
    each = with_a_forcing_each()
    objectives = {"x": lambda u, p: u, "x2": lambda u, p: u * u}
    model = parlss.Model(each.f, each.u0, each.params, objectives, 0.01, time=500, spinup=30)
    seconds = fastest(solver(model))[0][1].seconds
    figures = seconds["linearise"], seconds["solve"], seconds["solve"] / seconds["linearise"]
    return [["tangents s", "solve s", "ratio"], list(figures)]


def schemes() -> Table:
    """Microseconds per step of each scheme, at each model's default length"""
    rows: Table = [
        ["model", "trapezoid", "shooting", "subspace", "directions", "shooting / subspace"]
    ]
    for name in PARAMETER:
        timed = fastest(*(solver(name, scheme=s) for s in ("trapezoid", "shooting", "subspace")))
        costs = [1e6 * seconds / result.steps for seconds, result in timed]
        rows.append([name, *costs, timed[2][1].options["directions"], costs[1] / costs[2]])
    return rows


def black_box() -> Table:
    """A whole run on a NumPy stepper, in plain simulations of the same length"""
    rows: Table = [["model", "directions", "simulations", "over M + parameters + 1"]]
    for name, duration in {"lorenz63": 200, "ks": 1000}.items():
        case, built = baseline.CASES[name], parlss.builtin(name)

        def step(u: Any, p: Any, n: int, case: baseline.Case = case) -> Any:
            history, h = np.empty(n), case.dt
            for i in range(n):
                a = case.f(u, p.s)
                b = case.f(u + h / 2 * a, p.s)
                c = case.f(u + h / 2 * b, p.s)
                u = u + h / 6 * (a + 2 * b + 2 * c + case.f(u + h * c, p.s))
                history[i] = case.objective(u, p.s)
            return u, history

        spent = [0.0, 0]

        def timed(u: Any, p: Any, n: int, step: Any = step, spent: Any = spent) -> Any:
            start, answer = time.perf_counter(), step(u, p, n)
            spent[:] = spent[0] + time.perf_counter() - start, spent[1] + n
            return answer

        model = parlss.Stepper(
            timed, built.u0, {"s": case.parameter}, ["J"], case.dt, spinup=case.spinup
        )
        result = parlss.sensitivity(model, time=duration, check=False)
        # The stepper's own time per step, in this same run, prices a plain simulation.
        simulations = result.seconds["total"] / (spent[0] / spent[1] * result.steps)
        directions = result.options["directions"]
        rows.append([name, directions, simulations, simulations / (directions + 2)])
    return rows


def response() -> Table:
    """The full response against a plain solve, and its gradient in 40 forcings against one"""
    rows: Table = [["model", "plain s", "full s", "ratio"]]
    for name, duration in {"lorenz63": 10_000, "lorenz96": 500}.items():
        jobs = (solver(name, time=duration, response=x) for x in ("shadowing", "full"))
        (plain, _), (full, _) = fastest(*jobs)
        rows.append([name, plain, full, full / plain])
    for name, duration, directions in (("lorenz96", 2000, 27), ("ks", 8000, 23)):
        options = {"time": duration, "scheme": "subspace", "directions": directions}
        jobs = (solver(name, response=x, **options) for x in ("shadowing", "full"))
        (plain, _), (full, _) = fastest(*jobs, rounds=2)
        rows.append([f"{name} in a subspace", plain, full, full / plain])
    jobs = (solver(x, response="full") for x in ("lorenz96", with_a_forcing_each()))
    (single, _), (every, _) = fastest(*jobs, rounds=3)
    return [*rows, ["all 40 forcings", single, every, every / single]]


def lanes() -> Table:
    """Nanoseconds per step of a trajectory, alone and among replicas in vector lanes"""
    rows: Table = [["model", "alone", "in lanes", "ratio"]]
    for name in PARAMETER:
        model = parlss.builtin(name)
        p = model.parameter_values({})
        dynamics = model.dynamics(p, [], model.objectives)[0].replace(dt=model.dt)
        edges = 1000 * np.arange(2 + 300 // model.u0.size)
        count = dynamics.cost.lanes
        together = np.tile(model.u0, (count, 1)), np.tile(p, (count, 1)), edges
        (alone, _), (every, _) = fastest(
            functools.partial(dynamics.orbit, model.u0, edges),
            functools.partial(dynamics.orbits, *together),
            rounds=20,
        )
        each = every / count
        rows.append([name, 1e9 * alone / edges[-1], 1e9 * each / edges[-1], alone / each])
    return rows
