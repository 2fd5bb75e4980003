"""The step, length and spin-up of a run: the user's, else the model's, else chosen here."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from parlss.core.arrays import Array, clamped
from parlss.core.errors import ComputationError, InputError
from parlss.core.options import Options
from parlss.core.values import rounded_down
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.trajectory.jumps import jumping
from parlss.survey import noisy_step, step_size
from parlss.survey.scales.angles import angle_scales
from parlss.survey.scales.spreads import sizes

# By whether the model is compiled: the steps of a run, and the fewest of its spin-up.
STEPS = {True: 100_000, False: 20_000}
LEAST_SPINUP = {True: 5000, False: 2000}
LONGEST_SPINUP = 100_000  # the most steps of a chosen spin-up, unless the run is lengthened
# The step is judged over about this many nanoseconds of simulation, and these steps at least.
JUDGED_COST, FEWEST_JUDGED = 4e8, 2048
# Where parlss chooses the length too, it lengthens the run fourfold until the slowest variable
# swings SWINGS times, but at most LENGTHENINGS times.
SWINGS, LENGTHENINGS = 200, 3
FEWEST_SWINGS = 4  # a variable with fewer swings has hardly begun to move
SETTLED = 1e-7  # a variable that moves by less than this share of its range has settled
# Once the step times the fastest rate exceeds this, stiffness is what holds the step down.
STIFF = 0.02
HALVINGS = 3
MOST_STEPS = 1e15


@dataclass(frozen=True)
class Timing:
    dt: float
    steps: int
    spinup: int  # steps
    start: float  # the time at which the spin-up ends
    chosen: list[str]  # which of dt, time and spinup nobody gave


@dataclass(frozen=True)
class TimingRequest:
    """Holds the timing that the options or the model give. None is for parlss to choose."""

    dt: float | None
    time: float | None
    spinup: float | None
    tolerance: float = Options.tolerance  # which the step of a noisy model must suit


class States(Protocol):
    """Describes the user's own states, of which there is one for each step."""

    name: str
    rows: int
    dt: float
    start: float


def choose_timing(request: TimingRequest, dynamics: Dynamics, u0: Array) -> Timing:
    chosen = [name for name, value in vars(request).items() if value is None]
    dt, length = request.dt, 1
    if not dt and dynamics.traits.is_noisy:
        dt = noisy_step.choose(dynamics, u0, request.tolerance)
    elif not dt:
        dt, length = _step_and_length(request, dynamics, u0)
    steps = length * STEPS[dynamics.traits.is_compiled]
    if request.time:
        steps = _steps("--time", request.time, dt, 2)
    spinup = clamped(
        steps // 10, LEAST_SPINUP[dynamics.traits.is_compiled], length * LONGEST_SPINUP
    )
    if request.spinup is not None:
        spinup = _steps("--spinup", request.spinup, dt, 0)
    return Timing(dt, steps, spinup, spinup * dt, chosen)


def _step_and_length(request: TimingRequest, dynamics: Dynamics, u0: Array) -> tuple[float, int]:
    """Choose a round step, and the multiple of the usual number of steps that the motion needs."""
    orbit = step_size.Orbit(dynamics, u0)
    affordable = int(max(JUDGED_COST / dynamics.cost.nanoseconds, FEWEST_JUDGED))
    horizon = 1.1 * request.time + (request.spinup or 0.0) if request.time else np.inf
    for length in (4**i for i in range(LENGTHENINGS + 1)):
        steps = affordable
        if not request.time:
            steps = min(steps, length * STEPS[dynamics.traits.is_compiled])
        orbit.extend(steps, horizon)
        dt = rounded_down(orbit.dt)
        steps = int(min(steps, max(horizon / dt, FEWEST_JUDGED)))
        states, means = step_size.record(dynamics.replace(dt=dt), u0, steps)
        swings = _swings(dynamics, states)
        if request.time or min(swings, default=np.inf) >= SWINGS or steps == affordable:
            break
    if not request.time and max(swings, default=np.inf) < FEWEST_SWINGS and steps > STEPS[True]:
        _refuse_if_no_step_serves(dynamics, states, dt, steps, orbit.rate)
    halvings = _halvings(dynamics.replace(dt=dt), u0, steps, means)
    return dt / 2**halvings, length * 2**halvings


def _halvings(dynamics: Dynamics, u0: Array, steps: int, means: Array) -> int:
    """Count the halvings of the step after which another leaves the means as they are."""
    steps = len(means) * max(1, steps // len(means))
    for halvings in range(HALVINGS):
        parts = 2 ** (halvings + 1)
        finer = step_size.record(
            dynamics.replace(dt=dynamics.dt / parts), u0, steps * parts, len(means)
        )[1]
        if step_size.means_agree(means, finer):
            return halvings
        means = finer
    return HALVINGS


def _swings(dynamics: Dynamics, states: Array) -> list[int]:
    """Count how often each moving variable goes between its upper and lower third."""
    late = states[len(states) // 8 :]
    span = np.ptp(late, axis=0)
    moving = span > SETTLED * np.maximum(np.ptp(states, axis=0), abs(states).max(axis=0))
    size = sizes(dynamics, late, np.zeros(len(late), dtype=int))
    moving &= np.isinf(angle_scales(dynamics, late[:: max(1, len(late) // 128)], size))
    # By quantiles, so that a rare extreme does not hide the ordinary swings.
    low, high = np.quantile(late[:, moving], [0.3, 0.7], axis=0)
    sides = (late[:, moving] > high).astype(int) - (late[:, moving] < low)
    return [int(np.count_nonzero(np.diff(x[x != 0]))) for x in sides.T]


def _refuse_if_no_step_serves(
    dynamics: Dynamics, states: Array, dt: float, steps: int, rate: float
) -> None:
    stated = (
        f"RK4 needs steps of {dt:g}, and in {steps} of them the motion neither settles nor repeats"
    )
    if jumping(dynamics, states)[-1]:
        raise ComputationError(
            f"f jumps on this trajectory, so {stated}; smooth the jump, for example with np.tanh"
        )
    if rate * dt > STIFF:
        raise ComputationError(
            f"the model is stiff: its fastest rate is {rate:.2g}, so {stated}. Write an implicit "
            "step and pass own_step=True, or give a --time that is long enough"
        )


def _steps(flag: str, time: float, dt: float, least: int) -> int:
    if not least - 0.5 < time / dt < MOST_STEPS:
        raise InputError(
            f"{flag} {time:g} is {time / dt:.3g} steps of {dt:g}, and must be from {least} to "
            f"1e15; change {flag} or --dt"
        )
    return round(time / dt)


def timing_of_states(time: float | None, source: States) -> Timing:
    steps = source.rows - 1 if time is None else _steps("--time", time, source.dt, 2)
    if steps >= source.rows:
        raise InputError(
            f"--time {time:g} is longer than the {(source.rows - 1) * source.dt:g} of "
            f"{source.name}; drop --time to use all of it"
        )
    return Timing(source.dt, steps, 0, source.start, [])
