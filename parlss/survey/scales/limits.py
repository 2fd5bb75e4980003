"""Variables that span many decades, such as a population that nearly dies out and recovers.

Near such a limit a tiny change is amplified as the variable grows back, so on one fixed scale the
Schur complement is singular. There the variable is measured by its distance from the limit.
"""

import numpy as np

from parlss.core.arrays import Array, clamped
from parlss.model.dynamics.dynamics import Dynamics

SAMPLES = 1024
SAMPLED_NUMBERS = 2**18  # a large model gets fewer samples, down to an eighth
MOST_TRIED = 64  # the most variables that are tried, as each takes a short run
# A variable of one sign that comes within this share of its range of 0 has a limit there.
NEAR_ZERO = 1e-2
# A variable hugs an extreme if it spends a twentieth of its time within this share of its range
# from it. A sine needs a share of 6e-3.
HUGGING = 1e-4
RECOVERED = 0.1  # a variable has recovered once it is this share of its range from the limit
DIED_OUT = 1e-6  # a range below this share of the scale is the tail of a transient
# A variable near its limit is moved by NUDGE of its distance from it. The limit amplifies if the
# recovery keeps the share PERSISTS of that relative change.
NUDGE, PERSISTS = 1e-2, 1e-2
# Near a limit, a variable's scale is its distance from the limit times the headroom, so a change is
# amplified by at most that factor. Without chaos only rounding limits the headroom, and a large one
# keeps a forcing that ignores the limit cheap. In chaos it must stay below 1/√γ, or the
# regularisation would cut the shadow at the limit.
HEADROOM, HEADROOM_IN_CHAOS = 1e4, 30.0


def walk(dynamics: Dynamics, u: Array, steps: int) -> tuple[Array, Array]:
    """Record states closely enough together to show a limit, and give their steps too."""
    width = max(dynamics.size, dynamics.objectives)
    affordable = SAMPLED_NUMBERS // width if dynamics.traits.is_compiled else 0
    count = min(steps, clamped(affordable, SAMPLES // 8, SAMPLES))
    edges = np.arange(count + 1) * (steps // count)
    return np.vstack([u, dynamics.orbit(u, edges)[0]]), edges


def find_limits(dynamics: Dynamics, states: Array, edges: Array) -> Array:
    """Find the limit below and above each variable, as (2, state) with NaN where it has none.

    The array is empty if no variable has a limit.
    """
    limits = np.full((2, dynamics.size), np.nan)
    series = np.ascontiguousarray(states.T)  # short rows reduce slowly
    span = np.ptp(series, axis=1)
    is_lively = span > DIED_OUT * dynamics.scale
    for side, sign in enumerate((1.0, -1.0)):
        heights = sign * series
        least = heights.min(axis=1)
        is_near_zero = (least > 0) & (least < NEAR_ZERO * span)
        hugs = (heights - least[:, None] < HUGGING * span[:, None]).sum(axis=1) > len(states) / 20
        for i in np.flatnonzero((is_near_zero | hugs) & is_lively)[:MOST_TRIED]:
            depth = np.quantile(heights[i] - least[i], 0.01)
            limit = 0.0 if is_near_zero[i] else sign * (least[i] - depth)
            if _amplifies(dynamics, states, edges, i, limit):
                limits[side, i] = limit
    return limits if np.isfinite(limits).any() else np.zeros(0)


def _amplifies(dynamics: Dynamics, states: Array, edges: Array, i: int, limit: float) -> bool:
    """Tell whether variable i regrows from its limit by itself, keeping a relative change."""
    distance = abs(states[:, i] - limit)
    recovered = np.flatnonzero(distance > RECOVERED * np.ptp(distance))
    if not recovered[-1]:
        return False
    deepest = int(distance[: recovered[-1]].argmin())
    if distance[deepest] > NEAR_ZERO * np.ptp(distance):
        return False
    last = recovered[recovered > deepest][0]
    nudged = states[deepest].copy()
    nudged[i] += NUDGE * (nudged[i] - limit)
    path = dynamics.orbit(nudged, edges[deepest : last + 1])[0]
    moved = abs(path[:, i] - states[deepest + 1 : last + 1, i])
    kept = PERSISTS * RECOVERED * np.ptp(distance)
    return bool(moved.max() > NUDGE * max(kept, 2 * distance[deepest]))
