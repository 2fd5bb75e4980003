"""Whether a tangent grows over the whole run. It passes down the ranks, as the state did."""

import math

import numpy as np

from parlss.arrays import TINY, Array
from parlss.errors import ComputationError
from parlss.estimators.average import Average
from parlss.estimators.lanes import Lanes
from parlss.native.builder import Builder
from parlss.native.compiler import kernel_or
from parlss.native.dense import Dense
from parlss.runtime.team import Team
from parlss.schemes.base import Scheme
from parlss.trajectory.tangents import growth, random_frame

PARTS = 8
# In the logarithm of its peaks, from the first part to any later one. On a torus a tangent grows
# as t, which gives log 8.
GROWTH = 3.0
CERTAIN = 80.0  # a logarithm at which there is no need to go on
AT_REST = 1e-20  # a |d|² below this is rounding, and no direction that the flow carries
CHUNK = 64  # natural blocks


def _carry_plainly(
    m: int, lanes: int, count: int, F: Array, d: Array, v: Array, squares: Array
) -> int:
    for j in range(count):
        moved = F[j] @ v
        moved -= d[j] @ moved / (d[j] @ d[j] + AT_REST) * d[j]
        squares[j] = moved @ moved + TINY
        v[:] = moved / np.sqrt(squares[j])
    return 0


@kernel_or(_carry_plainly)
def _carry(k: Builder, m: int, lanes: int) -> None:
    """v ← F v across d, scaled to length 1, with the square of each growth."""
    count = k.integer()
    F = k.array(m, m, lanes=lanes)
    d = k.array(m, lanes=lanes)
    v = k.array(lanes=lanes)
    squares = k.array(lanes=lanes)
    dense = Dense(k, m)
    moved = k.scratch(m, lanes=lanes)
    sums = k.scratch(3, lanes=lanes)
    for j in k.range(count):
        for i in dense.range(m):
            moved[i] = 0.0
        dense.add_product(moved, 1.0, F[j], v)
        sums[0] = 0.0
        sums[1] = AT_REST
        sums[2] = TINY
        for i in dense.range(m):
            sums[0] += d[j, i] * moved[i]
            sums[1] += d[j, i] * d[j, i]
        along = sums[0] * (1.0 / sums[1])
        for i in dense.range(m):
            moved[i] -= along * d[j, i]
            sums[2] += moved[i] * moved[i]
        squares[j] = sums[2]
        inverse = 1.0 / k.intrinsic("sqrt", sums[2])
        for i in dense.range(m):
            v[i] = moved[i] * inverse


def lyapunov_blocks(scheme: Scheme, average: Average, lanes: Lanes) -> float:
    """Collective. The blocks in which a tangent grows by the factor e; infinite without chaos."""
    firsts = np.unique(np.arange(PARTS) * average.bins // PARTS)
    peaks = np.maximum.reduceat(average.largest(_levels(scheme, average.team)), firsts)
    enough = np.minimum(peaks[0] + GROWTH, np.inf if scheme.rows.blocks.G is None else CERTAIN)
    if lanes.take(~(peaks.max(axis=0) > enough)):
        return np.inf
    return average.grid.blocks / max(peaks.max(), GROWTH)


def _levels(scheme: Scheme, team: Team) -> Array:
    """The logarithm of the tangent's length after each of this rank's blocks."""
    blocks = scheme.rows.blocks
    count, m, *lanes = blocks.d.shape
    handed = np.append(0.0, random_frame(m, 1)) if team.is_first else team.receive(team.rank - 1)
    v = np.multiply.outer(handed[1:], np.ones(lanes))
    levels = np.full((count, *lanes), handed[0])
    with team.together():
        try:
            if blocks.G is None:
                squares = np.empty(levels.shape)
                _carry(m, math.prod(lanes))(count, blocks.F, blocks.d, v, squares)
                levels += np.cumsum(np.log(squares), axis=0) / 2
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
