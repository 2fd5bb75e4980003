"""Who does what: blocks of time among a team's ranks, and independent jobs among groups."""

from dataclasses import dataclass

import numpy as np

from parlss.arrays import Array
from parlss.runtime.team import Team

# The share of a trajectory's cost that more ranks do not shorten, roughly.
SERIAL_SHARE = 0.1


def portion(count: int, parts: int, part: int) -> range:
    """One of `parts` nearly equal runs that make up range(count)."""
    return range(part * count // parts, (part + 1) * count // parts)


@dataclass(frozen=True)
class Grid:
    """A trajectory's steps, cut into blocks; the last block may be short."""

    steps: int
    block: int

    @property
    def blocks(self) -> int:
        return -(-self.steps // self.block)

    def edges(self, blocks: range) -> Array:
        """The step at which each of these blocks starts, and the last one ends."""
        edges = np.arange(blocks.start * self.block, blocks.stop * self.block + 1, self.block)
        edges[-1] = min(edges[-1], self.steps)
        return edges


def groups(team: Team, jobs: int) -> tuple[Team, range]:
    """Collective. This rank's group, and the jobs that it takes. The first group has job 0."""

    def duration(count: int) -> float:
        return -(-jobs // count) * (SERIAL_SHARE + 1 / (team.size // count))

    count = min(range(min(jobs, team.size), 0, -1), key=duration)
    colour = team.rank * count // team.size
    group = team if count == 1 else team.split(("groups", count), colour)
    assert group is not None
    return group, range(colour, jobs, count)
