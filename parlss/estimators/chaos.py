"""Whether a tangent grows over the whole run. It passes down the ranks, as the state did."""

import numpy as np

from parlss.arrays import TINY, Array
from parlss.errors import ComputationError
from parlss.estimators.average import Average
from parlss.native.builder import Builder
from parlss.native.compiler import kernel_or
from parlss.native.dense import Dense
from parlss.schemes.base import Scheme
from parlss.trajectory.tangents import growth, random_frame

PARTS = 8
# In the logarithm of its peaks, from the first part to any later one. On a torus a tangent grows
# as t, which gives log 8.
GROWTH = 3.0
CERTAIN = 80.0  # a logarithm at which there is no need to go on
AT_REST = 1e-20  # a |d|² below this is rounding, and no direction that the flow carries
CHUNK = 64  # natural blocks


def _carry_plainly(m: int, count: int, F: Array, d: Array, v: Array, squares: Array) -> int:
    for j in range(count):
        moved = F[j] @ v
        moved -= d[j] @ moved / (d[j] @ d[j] + AT_REST) * d[j]
        squares[j] = moved @ moved + TINY
        v[:] = moved / np.sqrt(squares[j])
    return 0


@kernel_or(_carry_plainly)
def _carry(k: Builder, m: int) -> None:
    """v ← F v across d, scaled to length 1, with the square of each growth."""
    count = k.integer()
    F = k.array(m, m)
    d = k.array(m)
    v = k.array()
    squares = k.array()
    dense = Dense(k, m)
    moved = k.scratch(m)
    sums = k.scratch(3)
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
        for i in dense.range(m):
            moved[i] -= sums[0] / sums[1] * d[j, i]
            sums[2] += moved[i] * moved[i]
        squares[j] = sums[2]
        for i in dense.range(m):
            v[i] = moved[i] / k.intrinsic("sqrt", sums[2])


def lyapunov_blocks(scheme: Scheme, average: Average) -> float:
    """Collective. The blocks in which a tangent grows by the factor e; infinite without chaos."""
    team = average.team
    blocks = scheme.rows.blocks
    m = blocks.d.shape[1]
    handed = np.append(0.0, random_frame(m, 1)) if team.is_first else team.receive(team.rank - 1)
    level, v = handed[0], handed[1:]
    levels = np.full(len(blocks.d), level)
    with team.together():
        try:
            if blocks.G is None:
                squares = np.empty(len(levels))
                _carry(m)(len(levels), blocks.F, blocks.d, v, squares)
                levels += np.cumsum(np.log(squares)) / 2
            else:
                v = _carry_by_steps(scheme, v, levels)
        finally:
            if not team.is_last:
                team.send(np.append(levels[-1], v), team.rank + 1)
    peaks = [
        part.max() for part in np.array_split(average.largest(levels), min(PARTS, average.bins))
    ]
    is_chaotic = max(peaks) > min(peaks[0] + GROWTH, np.inf if blocks.G is None else CERTAIN)
    return average.grid.blocks / max(*peaks, GROWTH) if is_chaotic else np.inf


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
