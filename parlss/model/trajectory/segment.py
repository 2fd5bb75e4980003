"""Each rank's stretch of a trajectory, as the states at the ends of its blocks.

A chaotic trajectory cannot be started in the middle, so its state passes down the ranks. That
serial pass integrates f alone, and gives the same bits on any number of like CPUs.
"""

from dataclasses import dataclass

import numpy as np

from parlss.core.arrays import Array, Arrays
from parlss.core.grid import Grid
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.trajectory.integrate import orbit
from parlss.runtime.failures import Alarmed
from parlss.runtime.loop import ChunkedLoop


@dataclass(frozen=True)
class Segment:
    grid: Grid
    blocks: range  # this rank's own blocks
    known: range  # its own blocks, and any overlap before them
    states: Array  # (known + 1, state)
    means: Array  # (known, objectives) over each block
    exact: bool  # the model takes each state to the next, to the bit

    def at(self, blocks: range) -> tuple[Array, Array, Array]:
        """Give the states at these blocks' ends, the steps there, and the blocks' means."""
        first = blocks.start - self.known.start
        stop = blocks.stop - self.known.start
        return self.states[first : stop + 1], self.grid.edges(blocks), self.means[first:stop]

    def advanced(self, blocks: range) -> tuple[Array, Array] | None:
        """Give what `Dynamics.advance` would for these blocks, if that is known exactly."""
        states, _, means = self.at(blocks)
        return (states[1:], means) if self.exact else None


def integrate_segment(
    dynamics: Dynamics,
    start: Array,
    grid: Grid,
    blocks: range,
    overlap: int,
    loop: ChunkedLoop,
) -> Segment:
    """Receive a state from the rank before, integrate this rank's blocks, and hand the last state
    on.

    Call it on every rank, inside `together`. A rank that fails hands on no state, which stops the
    next.
    """
    team = loop.team
    m = dynamics.size
    handed = np.zeros(0)

    def advance(part: range, u: Array) -> tuple[Arrays, Array]:
        ends, means = orbit(dynamics, u, grid.edges(part))
        return {"ends": ends, "means": means}, ends[-1]

    try:
        if dynamics.traits.is_compiled and not team.is_first:
            dynamics.orbit(start, np.arange(1))  # this compiles it while the state is on its way
        lead = start[None] if team.is_first else team.receive(team.rank - 1).reshape(-1, m)
        if not len(lead):
            raise Alarmed
        seconds = dynamics.cost.seconds(grid.block)
        own, _ = loop.run(
            "trajectory", blocks, advance, lead[-1], start.nbytes, block_seconds=seconds
        )
        states = np.vstack([lead, own["ends"]])
        handed = states[-1 - overlap :]
    finally:
        if not team.is_last:
            team.send(handed, team.rank + 1)
    means = np.vstack([np.zeros((len(lead) - 1, dynamics.objectives)), own["means"]])
    known = range(blocks.stop - len(means), blocks.stop)
    return Segment(grid, blocks, known, states, means, exact=True)
