"""A black box's velocity at every block's end, from its value at only some of them.

Measuring f takes six starts of the simulator. But the flow carries its own velocity,

    f_{j+1} = Φ_j f_j,        J_{j+1} = J_j + ΔT (the tangent of the block's mean of J along f_j),

so the blocks' tangents give it in between. Least squares from both sides keeps errors from growing.
"""

from itertools import pairwise

import numpy as np

from parlss.core.arrays import Array, Arrays

EVERY = 8  # f is measured once in this many blocks


def is_measured(block: int, stop: int) -> bool:
    """Tell whether f is measured at this block's end, in a run of blocks that ends at `stop`."""
    return (block + 1) % EVERY == 0 or block + 1 == stop


def fill_in(rows: Arrays, blocks: range, lengths: Array, first: tuple[Array, Array]) -> None:
    """Complete `d` and `delayed`. d is f times `lengths`, and `first` is f and J at the start."""
    f = np.vstack([first[0], rows["d"] / lengths[:, None]])
    J = np.vstack([first[1], rows["delayed"]])
    m = f.shape[1]
    nodes = [0, *(j + 1 - blocks.start for j in blocks if is_measured(j, blocks.stop))]
    for start, stop in pairwise(nodes):
        count = stop - start
        # The rows say that f is as measured at both ends, and is carried in between.
        matrix = np.eye((count + 2) * m, (count + 1) * m)
        matrix[-m:, -m:] = np.eye(m)
        for i in range(count):
            matrix[(i + 1) * m : (i + 2) * m, i * m : (i + 1) * m] = rows["F"][start + i]
        right = np.concatenate([f[start], np.zeros(count * m), f[stop]])
        f[start + 1 : stop] = np.linalg.lstsq(matrix, right, rcond=None)[0].reshape(-1, m)[1:-1]
        rises = np.einsum("joi,ji->jo", rows["at_start"][start:stop], f[start:stop])
        path = J[start] + np.cumsum(rises * lengths[start:stop, None], axis=0)
        shares = np.arange(1, count + 1) / count  # the miss at the end is spread evenly
        J[start + 1 : stop + 1] = path + np.outer(shares, J[stop] - path[-1])
    rows["d"] = f[1:] * lengths[:, None]
    rows["delayed"] = J[1:]
