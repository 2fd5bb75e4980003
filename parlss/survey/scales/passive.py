"""Variables that the chaos stirs and that never act on it, such as a dye.

In the norm, their bursts would pass for those of the chaos, and the shadow would distort the chaos
to keep them still.
"""

import numpy as np

from parlss.core.arrays import TINY, Array
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.trajectory.tangents import scaled_tangents

STRETCHES = 32  # the stretches of the sample over which the tangent is followed
# The passive variables keep this share of a tangent's squared norm. The shadow distorts the chaos
# in proportion to it, and the solve loses digits as its square root.
SHARE = 1e-8


def with_passive_variables(dynamics: Dynamics, states: Array, edges: Array) -> Array:
    """Raise the scales of variables that the chaos only stirs, until they hardly count."""
    scale = dynamics.scale
    if not dynamics.derivatives.pull_back:
        return scale
    states, edges = states[: STRETCHES + 1], edges[: STRETCHES + 1]
    anywhere = np.cos(np.arange(dynamics.size) ** 2.0)
    weightiest = int(abs(_pulled_back(dynamics, states, edges, anywhere)).argmax())
    source = np.eye(1, dynamics.size, weightiest)
    is_passive = _pulled_back(dynamics, states, edges, source[0]) == 0
    if not is_passive.any():
        return scale
    v = source.T
    ratios = []
    for j in range(len(edges) - 1):
        v = scaled_tangents(
            dynamics, states[j : j + 2], edges[j : j + 2], v, dynamics.unforced, None
        )[0][0]
        v /= abs(v).max() + TINY
        ratios.append(np.sum(v[is_passive] ** 2) / (np.sum(v[~is_passive] ** 2) + TINY))
    factor = max(1.0, np.sqrt(np.median(ratios) / SHARE))
    return np.where(is_passive, factor * scale, scale)


def _pulled_back(dynamics: Dynamics, states: Array, edges: Array, costate: Array) -> Array:
    """Give the effect of each scaled variable at the start on the costate's sum at the end."""
    unweighted = np.zeros((1, dynamics.objectives))
    for j in reversed(range(len(edges) - 1)):
        given = states[j : j + 1], edges[j : j + 2], costate[None] / dynamics.scale, unweighted
        costate = dynamics.pull_back(*given)[0][0] * dynamics.scale
        costate /= abs(costate).max() + TINY
    return costate
