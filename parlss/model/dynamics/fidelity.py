"""Checks that compiled dynamics give what the Python functions that they came from give."""

import numpy as np

from parlss.core.arrays import Array
from parlss.core.errors import ComputationError
from parlss.model.dynamics.dynamics import Dynamics

TOLERANCE = 1e-9  # relative: far above rounding, and far below any effect on a mean
NEARBY = 0.01  # relative, of the made-up states and parameters
ODD_TIMES = (0.618, 17.32, 271.8)  # that are no round part of anybody's period
SAMPLES = 256  # along the first stretch of the trajectory
SPREAD, EXTREMES = 8, 12  # of them are compared: evenly spaced ones, and each variable's farthest
STRETCH_COST = 4e5  # in `Dynamics.cost`, which keeps the check under a millisecond


def nearby(x: Array, turn: int = 0) -> Array:
    """Values with nothing special about them, of the same signs."""
    shares = 0.5 + 0.5 * np.sin(np.arange(1, len(x) + 1) ** 2.0 + turn)
    return x + NEARBY * np.where(x, x, 1.0) * shares


def agrees_at_start(compiled: Dynamics, u0: Array) -> bool:
    """At u0 and near it, at other times, with the parameters moved, and as the run begins."""
    states = np.array([u0, nearby(u0)])
    moved = compiled.replace(parameters=nearby(compiled.parameters, 1))
    trials = [compiled.replace(dt=0.0), moved.replace(start=ODD_TIMES[0], dt=ODD_TIMES[1])]
    if not compiled.dilates:
        trials.append(compiled.replace(start=ODD_TIMES[1], dt=ODD_TIMES[2]))
    if not all(agrees(trial, states) for trial in trials):
        return False
    spacing = max(1, int(STRETCH_COST / compiled.cost.nanoseconds / SAMPLES))
    with np.errstate(all="ignore"):
        states = np.vstack([u0, compiled.orbit(u0, np.arange(SAMPLES) * spacing)[0]])
        finite = np.isfinite(states).all(axis=1)
        if finite.all():
            return agrees_along(compiled.replace(dt=compiled.dt * spacing), states)
        last = int(finite.argmin()) - 1
        return _fails_alike(compiled, states[last], last * spacing, spacing)


def agrees_along(compiled: Dynamics, states: Array) -> bool:
    """At some of these states, which are `compiled.dt` apart."""
    stride = -(-len(states) // SPREAD)
    shown = states[:, :: -(-2 * compiled.size // EXTREMES)]
    farthest = sorted({*shown.argmin(axis=0).tolist(), *shown.argmax(axis=0).tolist()})
    picked = [*range(0, len(states), stride), *farthest]
    return agrees(compiled.replace(dt=compiled.dt * stride), states[picked])


def agrees(compiled: Dynamics, states: Array) -> bool:
    """At these states, at the times of successive steps."""
    assert compiled.plain
    plain = compiled.plain.replace(
        parameters=compiled.parameters, dt=compiled.dt, start=compiled.start
    )
    wanted = np.concatenate(plain.evaluate(states), axis=1)
    with np.errstate(all="ignore"):
        # Where terms cancel, as at an equilibrium, only their size nearby bounds the rounding.
        with_neighbour = np.concatenate([states, nearby(states[-1])[None]])
        got = np.concatenate(compiled.evaluate(with_neighbour), axis=1)
        sizes = np.where(np.isfinite(got), abs(got), 0.0)
        sizes = np.minimum(sizes.max(axis=0), sizes[:-1] + sizes[-1])
        slack = TOLERANCE * (abs(wanted) + sizes + 1e-3 * sizes.max(axis=1, keepdims=True))
        is_outside = ~np.isfinite(wanted)  # of the function's domain
        is_outside |= is_outside[:, : compiled.size].any(axis=1, keepdims=True)
        return bool(((abs(got[:-1] - wanted) <= slack) | is_outside).all())


def _fails_alike(compiled: Dynamics, u: Array, first: int, steps: int) -> bool:
    """Whether the Python functions also leave the finite range, at the step where these do."""
    assert compiled.plain
    states = np.vstack([u, compiled.orbit(u, first + np.arange(steps + 1))[0]])
    last = int(np.isfinite(states).all(axis=1).argmin()) - 1
    plain = compiled.plain.replace(dt=compiled.dt)
    try:
        end = plain.advance(states[last][None], first + last + np.arange(2))[0]
    except ComputationError:
        return True
    return not abs(end).max() < 1e100  # nearer to overflow, the order of operations decides
