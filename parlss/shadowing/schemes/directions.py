"""How many directions the subspace scheme carries, and how long they take to converge."""

import math

import numpy as np

from parlss.core.arrays import Array, clamped
from parlss.core.grid import Grid
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.trajectory.integrate import orbit
from parlss.model.trajectory.tangents import growth, random_frame
from parlss.runtime.team import Team
from parlss.shadowing.schemes.base import SchemeRequest

STABLE = 0.2  # a direction is clearly stable if it shrinks at this share of the leading growth
# The score of the full response is noisy, and then biased, unless the last direction shrinks at
# SCORED times the rate at which the first grows. A field's slow modes may put that out of reach, so
# the score gets at most MOST_FOR_SCORE times the directions that shadowing needs.
SCORED, MOST_FOR_SCORE = 0.9, 2
OVERLAP_DECAY = 6.0  # what lies outside the subspace shrinks by exp(−this) over the overlap
SHORTEST_OVERLAP, LONGEST_OVERLAP = 8, 64
# Over fewer than SETTLED blocks, a frame can seem stable just because it is still settling, and a
# wrong choice costs all the tangents again. It must then shrink MARGIN times faster.
SETTLED, MARGIN = 12, 1.5


def more_directions(count: int, size: int, request: SchemeRequest) -> int:
    """Give the next number of directions to try: 3, 7, 15, 19, 23, 27, 31, 39 and so on.

    With one forced column added, each fills the kernels' panels of four columns. An array has two
    forced columns, and so gets one direction less.
    """
    forced = 2 if request.has_arrays else 1
    columns = count + forced
    if columns < 16:
        wider = min(width for width in (4, 8, 16) if width > columns)
    else:
        wider = 4 * math.ceil(columns * 8 / 7 / 4)
    return min(size, wider - forced)


def fading_blocks(rate: float) -> float:
    """Count the blocks in which all outside the subspace fades, at its weakest one's rate."""
    return OVERLAP_DECAY / max(-rate, 1e-9)


class _Walk:
    """Carries a frame of directions along the trajectory, a stretch at a time."""

    def __init__(self, dynamics: Dynamics, u: Array, block: int, count: int, team: Team) -> None:
        self._dynamics = dynamics
        self._u = u
        self._block = block
        self._team = team
        self._done = 0
        self.frame = random_frame(dynamics.size, count, space=dynamics.space)

    def rates(self, blocks: int) -> Array:
        """Measure the directions' growth per block over the next stretch, from the largest down."""
        self._team.check()
        edges = (self._done + np.arange(blocks + 1)) * self._block
        ends, means = orbit(self._dynamics, self._u, edges)
        states = np.vstack([self._u, ends])
        logs, self.frame = growth(self._dynamics, states, edges, means, self.frame)
        self._u = ends[-1]
        self._done += blocks
        return np.sort(logs.mean(axis=0))[::-1]


def choose_directions(
    dynamics: Dynamics,
    u: Array,
    grid: Grid,
    request: SchemeRequest,
    team: Team,
    most: float = np.inf,
) -> tuple[int, int]:
    """Choose the number of directions M, and the overlap in blocks.

    Unless the user has given M, it rises until the last direction is clearly stable, or reaches
    `most`.
    """
    m = dynamics.whole_size
    wanted = request.directions
    count = min(m, wanted or 3)
    if count == m:
        return count, 0
    if wanted and team.size == 1:
        return count, LONGEST_OVERLAP
    length = clamped(grid.blocks // 20, 6, 24)
    walk = _Walk(dynamics, u, grid.block, count, team)
    leading = []
    most_for_score = np.inf  # it is set once a direction is clearly stable
    margin = 1.0 if length >= SETTLED else MARGIN
    while True:
        # While the frame settles it grows too slowly, so if all of it grows, it is too small.
        if walk.rates(length // 3)[-1] < 0 or wanted or count == m:
            rates = walk.rates(length - length // 3)
            leading.append(rates[0])
            # So short a run scatters the rates, so neighbours in a dense spectrum are averaged.
            last = rates[-1 - count // 8 :].mean()
            limit = -max(STABLE * np.mean(leading), 0.02)
            if last < margin * limit:
                suits_the_score = last < -SCORED * np.mean(leading)
                if suits_the_score or not request.is_scored:
                    break
                most_for_score = min(most_for_score, MOST_FOR_SCORE * count)
            if wanted or count >= min(most_for_score, m):
                break
        count = more_directions(count, m, request)
        if count >= most:
            return count, 0
        walk.frame = random_frame(dynamics.size, count, walk.frame, dynamics.space)
    # A black box pays for each direction, so it keeps only a few beyond the first stable one.
    if last < limit and not wanted and not dynamics.traits.is_compiled:
        count = min(count, int(np.argmax(rates < limit)) + 1 + count // 6)
    return count, clamped(fading_blocks(rates[count - 1]), SHORTEST_OVERLAP, LONGEST_OVERLAP)
