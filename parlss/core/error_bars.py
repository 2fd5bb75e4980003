"""The standard error of a windowed average, from the lowest cosine modes of its binned series.

Like the average, each mode is a smooth weighting of the whole run, so correlation in time affects
both alike. Much of a sensitivity's series is a time derivative, which a smoother weighting cancels
better. So the modes' variances are fitted as  a (1 + θ roughness),  and read off at the average's
own roughness; each θ counts by its likelihood.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from parlss.core.arrays import TINY, Array, clamped, dots

THETAS = np.append(0, np.logspace(-3, 1, 16))[:, None]


def widened_error(error: Any, samples: float) -> Any:
    """Widen an error that so few samples gave, as Student's t does, so that two cover 95 %."""
    return (1 + 1.6 / max(samples, 1)) * error


def widened_variance(variance: Any, freedom: float) -> Any:
    """Widen a variance with so few degrees of freedom, as Student's t does."""
    return variance * (1 + 2.5 / max(freedom, 1))


@lru_cache(maxsize=8)
def cosine_waves(count: int, bins: int) -> Array:
    """Give the slowest so many cosine waves (count, bins), each of which sums to zero."""
    return np.cos(np.pi * np.outer(np.arange(1, count + 1), (np.arange(bins) + 0.5) / bins))


def _roughness(weightings: Array) -> Array:
    """Sum the squared steps of each weighting, which is zero before and after the run."""
    steps = weightings[:, 1:] - weightings[:, :-1]
    return dots(steps, steps) + weightings[:, 0] ** 2 + weightings[:, -1] ** 2


class ErrorBars:
    """Gives the standard errors of series that share one window.

    `weights` is the window's weight on each bin, and the run lasts `span` correlation times.
    """

    def __init__(self, weights: Array, span: float) -> None:
        self._count = count = clamped(span / 10, 8, min(32, len(weights) // 2))
        cosines = cosine_waves(count, len(weights))
        # A constant series then has no amplitude in any mode.
        self._modes = cosines - (cosines @ weights)[:, None]
        weighted = self._modes * weights
        norms = dots(weighted, weighted) / (weights @ weights)
        roughness = _roughness(weighted) / norms / _roughness(weights[None])
        # Each mode's variance over the average's, for each θ.
        shapes = (1 + THETAS * roughness) / (1 + THETAS)
        self._to_variances = 1 / (count * shapes * norms)
        self._offsets = np.log(shapes).sum(axis=1, keepdims=True)

    def of(self, bins: Array) -> Array:
        """Give the standard error of the sum of these bins, whose values are already weighted."""
        power = (self._modes @ bins.reshape(len(bins), -1)) ** 2
        if not np.count_nonzero(power):
            return np.zeros(bins.shape[1:])
        variances = self._to_variances @ power
        misfits = self._count * np.log(variances + TINY) + self._offsets
        likelihoods = np.exp((misfits.min(axis=0) - misfits) / 2)
        variance = (likelihoods * variances).sum(axis=0) / likelihoods.sum(axis=0)
        # The fit leans on the lowest third of the modes. This is Student's t for that many, over
        # the normal quantile, so that two standard errors still cover 95 %.
        return (np.sqrt(variance) * (1 + 4 / self._count)).reshape(bins.shape[1:])
