"""The step, length and spin-up of a run: the user's, else the model's, else chosen here."""

import math
from dataclasses import dataclass

import numpy as np

from parlss.arrays import Array
from parlss.errors import ComputationError, InputError
from parlss.model.dynamics import Dynamics
from parlss.trajectory.integrate import step_error
from parlss.trajectory.scales import variable_scales
from parlss.trajectory.source import Source

STEP_ERROR = 1e-6


@dataclass(frozen=True)
class Timing:
    dt: float
    steps: int
    spinup: int  # steps
    start: float  # the time at which the spin-up ends
    chosen: list[str]  # which of dt, time and spinup nobody gave


@dataclass(frozen=True)
class TimingRequest:
    """What the options give, or else the model; None is for parlss to choose."""

    dt: float | None
    time: float | None
    spinup: float | None


def choose_timing(request: TimingRequest, dynamics: Dynamics, u0: Array) -> Timing:
    chosen = [name for name, value in vars(request).items() if value is None]
    dt = request.dt or _accurate_step(dynamics, u0)
    steps = 100_000 if dynamics.exact else 20_000
    if request.time:
        steps = _steps("--time", request.time, dt, 2)
    spinup = min(max(steps // 10, 5000 if dynamics.exact else 2000), 100_000)
    if request.spinup is not None:
        spinup = _steps("--spinup", request.spinup, dt, 0)
    return Timing(dt, steps, spinup, spinup * dt, chosen)


def _steps(flag: str, time: float, dt: float, least: int) -> int:
    if not least - 0.5 < time / dt < 1e15:
        raise InputError(
            f"{flag} {time:g} is {time / dt:.3g} steps of {dt:g}, and must be from {least} to "
            f"1e15; change {flag} or --dt"
        )
    return round(time / dt)


def timing_of_source(request: TimingRequest, source: Source) -> Timing:
    dt = request.dt or source.dt
    if dt is None:
        raise InputError(f"{source.name} has no time column; give its step as --dt")
    if source.dt is not None and abs(source.dt / dt - 1) > max(1e-6, source.dt_error):
        raise InputError(
            f"the time column of {source.name} advances by {source.dt:g}, but the step is {dt:g}; "
            f"pass --dt {source.dt:g}"
        )
    steps = source.rows - 1 if request.time is None else _steps("--time", request.time, dt, 2)
    if steps >= source.rows:
        raise InputError(
            f"--time {request.time:g} needs {steps + 1} rows, and {source.name} has {source.rows}; "
            "drop --time to use them all"
        )
    return Timing(dt, steps, 0, source.start, [])


def _accurate_step(dynamics: Dynamics, u: Array) -> float:
    """A round step at which RK4 is stable, and errs by about STEP_ERROR per step."""
    rate = _fastest_rate(dynamics, u, np.where(u, abs(u), abs(u).max() or 1.0))
    dt = 0.1 / rate if rate else 0.01
    edges = np.arange(65) * 32
    for _ in range(16):
        trial = dynamics.replace(dt=dt)
        states = np.vstack([u, trial.orbit(u, edges)[0]])
        if not abs(states).max() < 1e100:
            dt /= 4
            continue
        scale = variable_scales(states, abs(u))[0]
        error = step_error(trial, states[1:], edges[1:], scale)
        rate = max(_fastest_rate(trial, state, scale) for state in states[16::16])
        better = dt * float(np.clip((STEP_ERROR / max(error, 1e-30)) ** 0.2, 0.2, 4))
        better = min(better, 1 / rate) if rate else better
        if 0.7 < better / dt < 1.5:
            decade = 10.0 ** math.floor(math.log10(better))
            return float(f"{max(x for x in (1, 2, 5) if x * decade <= better * 1.001) * decade:g}")
        dt = better
    raise ComputationError("no step size keeps this trajectory bounded and accurate; give --dt")


def _fastest_rate(dynamics: Dynamics, u: Array, scale: Array) -> float:
    """About the largest |eigenvalue| of the Jacobian, by power iteration."""
    v = np.random.default_rng(0).standard_normal(len(u))
    logs = []
    for _ in range(16):
        v /= np.linalg.norm(v)
        f = [dynamics.field.advance(x[None], np.arange(2))[0][0] for x in (u, u + 1e-6 * scale * v)]
        v = (f[1] - f[0]) / (1e-6 * scale)
        if not 0 < np.linalg.norm(v) < np.inf:
            return 0.0
        logs.append(math.log(np.linalg.norm(v)))
    return math.exp(np.mean(logs[4:]))
