"""By how much each of the user's states misses what the model makes of the one before."""

import numpy as np

from parlss.core.arrays import Array, rms
from parlss.core.errors import ComputationError
from parlss.model.dynamics.dynamics import Dynamics

# Misses are relative to how far each variable typically moves from row to row. Above CLEAN a cause
# is sought, above DOUBTFUL the result is void, and above WRONG the states are refused.
CLEAN, DOUBTFUL, WRONG = 3e-4, 5e-3, 0.1
MOST_STEPS = 2**14  # the most steps from one row to the next
ALIKE = 1e-6  # times that differ by this share of a step are the same


def steps_in(gaps: Array, dt: float) -> Array:
    """Count the fewest equal steps, no longer than dt, that cross each gap."""
    return np.clip(np.ceil(gaps / dt * (1 - ALIKE)), 1, MOST_STEPS).astype(int)


def defects(dynamics: Dynamics, states: Array, times: Array) -> Array:
    """Give each row's miss, (rows − 1, state).

    Between rows, the model takes steps of at most its dt.
    """
    gaps = np.diff(times)
    counts = steps_in(gaps, dynamics.dt)
    with np.errstate(all="ignore"):
        found = np.nan_to_num(states[1:] - _shot(dynamics, states, times, counts), nan=np.inf)
        if not dynamics.traits.has_field or counts.max() > 1 or np.ptp(gaps) > ALIKE * gaps[0]:
            return found
        # A stiff model's states come from an implicit method, at a step that RK4 cannot take.
        field = dynamics.replace(start=times[0], dt=gaps[0]).field
        f = field.advance(states, np.arange(len(states) + 1))[0]
        implicit = np.nan_to_num(
            np.diff(states, axis=0) - gaps[0] * (f[1:] + f[:-1]) / 2, nan=np.inf
        )
        return np.where(abs(found).sum(axis=0) <= abs(implicit).sum(axis=0), found, implicit)


def _shot(dynamics: Dynamics, states: Array, times: Array, counts: Array) -> Array:
    steps = np.diff(times) / counts
    if not dynamics.traits.has_field:  # it has one step, however far apart the rows claim to be
        counts = np.clip(np.rint(np.diff(times) / dynamics.dt), 1, MOST_STEPS).astype(int)
        steps = np.full(len(counts), dynamics.dt)
    if np.ptp(steps) <= ALIKE * steps[0]:
        edges = np.append(0, np.cumsum(counts))
        return dynamics.replace(start=times[0], dt=steps.mean()).advance(states[:-1], edges)[0]
    ends = [
        dynamics.replace(start=t, dt=dt).advance(u[None], np.array([0, count]))[0]
        for u, t, dt, count in zip(states, times, steps, counts, strict=False)
    ]
    return np.vstack(ends)


def unit(states: Array) -> Array:
    floor = 1e-6 * abs(states).max(axis=0) + 1e-12 * abs(states).max() + 1e-300
    return np.maximum(rms(np.diff(states, axis=0), axis=0), floor)


def typical(relative: Array) -> float:
    """Give the typical miss. It is a quantile, so that one bad row is reported as a row."""
    return float(np.quantile(np.minimum(abs(relative), 1e30), 0.75, axis=0).max())


def miss(dynamics: Dynamics, states: Array, times: Array) -> float:
    """Give the states' typical relative miss, or infinity if the model fails on them."""
    try:
        with np.errstate(all="ignore"):
            return typical(defects(dynamics, states, times) / unit(states))
    except ComputationError:
        return np.inf
