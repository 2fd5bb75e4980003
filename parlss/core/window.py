"""The weights of an average in time, which fade towards both ends of a run."""

import numpy as np

from parlss.core.arrays import Array
from parlss.core.grid import Grid

RAMP = 1 / 8  # of the run, at each end


def window(name: str, grid: Grid, blocks: range, skip: float = 0.0, ramp: float = RAMP) -> Array:
    """Give each block's weight in the average: its steps, times the window at its middle.

    The taper starts only after the share `skip` of the run, and rises over the share `ramp`.
    """
    edges = grid.edges(blocks)
    x = (edges[1:] + edges[:-1]) / (2 * grid.steps)
    steps = np.diff(edges).astype(float)
    if name == "none":
        return steps
    if name == "hann":
        return steps * np.sin(np.pi * x) ** 2
    x = np.maximum(x - skip, 0.0) / (1 - skip)
    # The integral of sin⁴. So smooth a ramp lets almost nothing of an oscillation through.
    height = np.minimum(x, 1 - x) / ramp
    angle = 2 * np.pi * height[height < 1]
    rise = (angle - 4 / 3 * np.sin(angle) + np.sin(2 * angle) / 6) / (2 * np.pi)
    steps[height < 1] *= np.maximum(rise, 1e-30)  # rounding would leave the first weights negative
    return steps
