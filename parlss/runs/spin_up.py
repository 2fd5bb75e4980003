"""Finds how much of a run's start to leave out, from its series alone.

A start has settled once no stretch that begins there stands out from the run's second half. That
shows a transient down to the noise, and twice that time again leaves next to none of it.
"""

import numpy as np

from parlss.core.arrays import Array
from parlss.core.error_bars import cosine_waves
from parlss.model.series import BLOCKS

WIDTHS = 1, 2, 4, 8, 16, 32  # of the stretches, in blocks
MODES = 8  # the slowest waves of the second half, which show its noise
FALSE_ALARM = 0.01  # the chance of a stretch that stands out in some series by its noise alone
# A transient under these shares of the level and of its own swing does not count.
OF_LEVEL, OF_SWING = 1e-4, 1e-9


def blocks_to_skip(series: Array) -> int:
    """Give a number of blocks, at most half of them. `series` is (BLOCKS, columns)."""
    from scipy.special import stdtrit

    half = BLOCKS // 2
    level = series[half:].mean(axis=0)
    changes = series - level
    waves = cosine_waves(MODES, half)
    slow = ((waves @ changes[half:]) ** 2).mean(axis=0) * 2 / half  # variance of a mean × blocks
    limit = -stdtrit(MODES, FALSE_ALARM / 2 / series.shape[1])
    floor = OF_LEVEL * abs(level) + OF_SWING * abs(changes).max(axis=0)
    # Row i is the sum from block i to the end.
    sums = np.vstack([np.zeros_like(level), np.cumsum(changes[::-1], axis=0)])[::-1]
    stands_out = np.zeros(half, dtype=bool)
    for width in WIDTHS:
        means = (sums[:-width] - sums[width:]) / width
        variance = np.maximum(slow * (1 / width + 1 / half), means[half:].var(axis=0))
        stands_out |= (abs(means[:half]) > limit * np.sqrt(variance) + floor).any(axis=1)
    settled = int(stands_out.argmin()) if not stands_out.all() else half
    return min(3 * settled, half)
