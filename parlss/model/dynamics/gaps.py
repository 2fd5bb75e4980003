"""Lets a search go on where an output that it does not need is NaN, as over land in a sea model.

Such an output counts as zero in all the arithmetic, and is reported as NaN in the end.
"""

import numpy as np

from parlss.core.arrays import Array, all_finite
from parlss.model.dynamics.parts import Outputs


class Gaps(Outputs):
    """Records which outputs are needed, and which of the others have been seen to be NaN."""

    def __init__(self, count: int) -> None:
        self.is_needed = np.zeros(count, dtype=bool)
        self.is_blank = np.zeros(count, dtype=bool)

    def filled(self, values: Array) -> Array:
        """Put zeros in the gaps of the values, whose last axis runs over the outputs."""
        if all_finite(values):
            return values
        return np.where(np.isfinite(values) | self.is_needed, values, 0.0)

    def noted(self, values: Array) -> Array:
        """Put zeros in the gaps of the values, and remember those outputs as blank from now on."""
        is_finite = np.isfinite(values).reshape(-1, values.shape[-1]).all(axis=0)
        self.is_blank |= ~is_finite & ~self.is_needed
        values[..., self.is_blank] = 0.0
        return values

    def opened(self, values: Array) -> Array:
        """Put NaN back in the blank outputs."""
        return np.where(self.is_blank, np.nan, values)

    def values(self, means: Array, parameters: Array) -> Array:
        return self.filled(means)

    def values_of_replicas(self, means: Array, parameters: Array) -> Array:
        """Replicas keep their gaps, for the search to note."""
        return means

    def slopes(self, slopes: Array, dp: Array) -> Array:
        return self.filled(slopes.swapaxes(1, 2)).swapaxes(1, 2)
