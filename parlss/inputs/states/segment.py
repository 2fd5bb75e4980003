"""A rank's segment of the user's own states."""

import numpy as np

from parlss.core.arrays import Array, Arrays
from parlss.core.grid import Grid
from parlss.inputs.states.source import Source
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.trajectory.segment import Segment
from parlss.runtime.loop import ChunkedLoop


def read_segment(
    dynamics: Dynamics, source: Source, grid: Grid, blocks: range, overlap: int, loop: ChunkedLoop
) -> Segment:
    """Read this rank's part of the user's states, and check each row against the model."""
    known = range(max(0, blocks.start - overlap), blocks.stop)

    def load(part: range, carry: Array) -> tuple[Arrays, Array]:
        edges = grid.edges(part)
        states = source.read_checked(edges)
        return {"ends": states[1:], "means": dynamics.advance(states[:-1], edges)[1]}, carry

    first = source.read(grid.edges(known)[:1])
    own = loop.run("trajectory", known, load, first, 8 * dynamics.size * grid.block, save=False)[0]
    return Segment(grid, blocks, known, np.vstack([first, own["ends"]]), own["means"], False)
