"""Checks that compiled dynamics give what the Python functions that they came from give."""

from dataclasses import replace

import numpy as np

from parlss.core.arrays import Array
from parlss.core.errors import ComputationError
from parlss.model.dynamics.dynamics import Dynamics

# The relative difference that is allowed: far above rounding, and far below any effect on a mean.
TOLERANCE = 1e-9
NEARBY = 0.01  # the relative distance of the made-up states and parameters
ODD_TIMES = (0.618, 17.32, 271.8)  # these times are no round part of any likely period
SAMPLES = 256  # the states that are recorded along the first stretch of the trajectory
# SPREAD evenly spaced states are compared, and EXTREMES at which some variable is farthest out.
SPREAD, EXTREMES = 8, 12
STRETCH_COST = 4e5  # the nanoseconds of that stretch, which keeps the check under a millisecond


def nearby(x: Array, turn: int = 0) -> Array:
    """Make up values near x, of the same signs, that have nothing special about them."""
    shares = 0.5 + 0.5 * np.sin(np.arange(1, len(x) + 1) ** 2.0 + turn)
    return x + NEARBY * np.where(x, x, 1.0) * shares


def agrees_at_start(compiled: Dynamics, u0: Array) -> bool:
    """Compare at and near u0, at other times, at other parameters, and along the first stretch."""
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
    """Compare at some of these states, which are `compiled.dt` apart in time."""
    stride = -(-len(states) // SPREAD)
    shown = states[:, :: -(-2 * compiled.size // EXTREMES)]
    farthest = sorted({*shown.argmin(axis=0).tolist(), *shown.argmax(axis=0).tolist()})
    picked = [*range(0, len(states), stride), *farthest]
    return agrees(compiled.replace(dt=compiled.dt * stride), states[picked])


def agrees(compiled: Dynamics, states: Array) -> bool:
    """Tell whether f and J agree at these states, which are taken to be at successive steps."""
    assert compiled.plain
    plain = replace(compiled.plain, parameters=compiled.parameters, clock=compiled.clock)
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
    """Tell whether the Python functions blow up at the same step as the compiled ones."""
    assert compiled.plain
    states = np.vstack([u, compiled.orbit(u, first + np.arange(steps + 1))[0]])
    last = int(np.isfinite(states).all(axis=1).argmin()) - 1
    plain = compiled.plain.replace(dt=compiled.dt)
    try:
        end = plain.advance(states[last][None], first + last + np.arange(2))[0]
    except ComputationError:
        return True
    return not abs(end).max() < 1e100  # nearer to overflow, the order of operations decides
