"""Whether a tangent grows over the whole run. It passes down the ranks, as the state did."""

import numpy as np

from parlss.core.arrays import Array
from parlss.core.errors import ComputationError
from parlss.model.trajectory.leading_tangent import leading_growth
from parlss.model.trajectory.tangents import growth, random_frame
from parlss.runtime.team import Team
from parlss.shadowing.average import Average
from parlss.shadowing.schemes.base import Scheme

PARTS = 8
# In the logarithm of its peaks, from the first part to any later one. On a torus a tangent grows
# as t, which gives log 8.
GROWTH = 3.0
CERTAIN = 80.0  # a logarithm at which there is no need to go on
CHUNK = 64  # natural blocks


def lyapunov_blocks(scheme: Scheme, average: Average) -> float:
    """Collective. The blocks in which a tangent grows by the factor e; infinite without chaos."""
    firsts = np.unique(np.arange(PARTS) * average.bins // PARTS)
    peaks = np.maximum.reduceat(average.largest(_levels(scheme, average.team)), firsts)
    enough = min(peaks[0] + GROWTH, np.inf if scheme.rows.blocks.G is None else CERTAIN)
    if not peaks.max() > enough:
        return np.inf
    return average.grid.blocks / max(peaks.max(), GROWTH)


def _levels(scheme: Scheme, team: Team) -> Array:
    """The logarithm of the tangent's length after each of this rank's blocks."""
    blocks = scheme.rows.blocks
    count, m = blocks.d.shape
    handed = np.append(0.0, random_frame(m, 1)) if team.is_first else team.receive(team.rank - 1)
    v = handed[1:]
    levels = np.full(count, handed[0])
    with team.together():
        try:
            if blocks.G is None:
                flow = 0 * blocks.d if scheme.given.pilot.slips else blocks.d
                logs, v = leading_growth(blocks.F, flow, v)
                levels += np.cumsum(logs, axis=0)
            else:
                v = _carry_by_steps(scheme, v, levels)
        finally:
            if not team.is_last:
                team.send(np.append(levels[-1], v), team.rank + 1)
    return levels


def _carry_by_steps(scheme: Scheme, v: Array, levels: Array) -> Array:
    """For implicit blocks, which would each take a solve: the model's own tangent instead."""
    states, edges, _ = scheme.segment.at(scheme.segment.blocks)
    stride = max(1, round(scheme.given.pilot.natural_steps / scheme.segment.grid.block))
    nodes = np.append(np.arange(0, len(levels), stride), len(levels))
    frame = v[:, None]
    for first in range(0, len(nodes) - 1, CHUNK):
        near = nodes[first : first + CHUNK + 1]
        if levels[near[0]] > CERTAIN:
            break
        try:
            logs, frame = growth(scheme.dynamics, states[near], edges[near], None, frame)
        except ComputationError:  # a stiff model's states, which RK4 cannot follow
            logs = np.full((len(near) - 1, 1), CERTAIN)
        levels[near[0] : near[-1]] += np.repeat(np.cumsum(logs), np.diff(near))
        levels[near[-1] :] += logs.sum()
    return frame[:, 0]
