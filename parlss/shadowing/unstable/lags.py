"""Sums of a series over the nearby blocks, through a lag window, with time split among ranks."""

import math

import numpy as np

from parlss.core.arrays import TINY, Array
from parlss.runtime.team import Team
from parlss.shadowing.average import Average

WINDOWS = 2.0 ** np.arange(1, 9)  # in Lyapunov times
LONGEST_SHARE = 0.25  # the largest share of a run that a window may span
TYPICAL = 2  # the index of the window in which a correlation time is measured


class Lags:
    """Collective. Sums each objective over the blocks near each block, for each of WINDOWS."""

    def __init__(self, means: Array, average: Average, lyapunov_blocks: float) -> None:
        team = average.team
        weights = average.weights
        self._average = average
        self.widths = WINDOWS * max(1.0, lyapunov_blocks)
        self.shares = 3 * self.widths * team.sum(weights @ weights)  # the weights sum to 3 widths
        fitting = np.minimum(1.0, LONGEST_SHARE / self.shares)
        centred = means - team.sum(weights @ means)
        sums = nearby_sums(centred, np.maximum(self.widths * fitting, 0.5), team)
        sums -= team.sum(np.tensordot(weights, sums, 1))
        # Taking off the run's own means has taken that share of every covariance with it.
        self.nearby = sums / (1 - self.shares * fitting)[:, None]  # (blocks, windows, objectives)
        self.variance = average.with_error(average.weighted(centred**2))
        products = self.nearby * (weights[:, None] * centred)[:, None]
        self.memory = average.with_error(average.binned(products))  # (2, windows, objectives)

    def covariances(self, series: Array) -> Array:
        """Give bins (bins, windows, objectives) of the covariances with J, summed over lags."""
        return self._average.binned(self.nearby * (self._average.weights * series)[:, None, None])

    def correlation_blocks(self) -> float:
        """Give the longest of the objectives' correlation times, in blocks."""
        times = self.memory[0, TYPICAL] / np.maximum(2 * self.variance[0], TINY)
        return max(0.5, float(times.max()))


def lag_weights(width: float, reach: int) -> Array:
    """Weigh the lags −reach … reach: flat up to `width` blocks, and zero from twice that."""
    lags = abs(np.arange(-reach, reach + 1)) / width
    return np.cos(np.pi / 2 * np.clip(lags - 1, 0, 1)) ** 2


def nearby_sums(series: Array, widths: Array, team: Team) -> Array:
    """Collective. Convolve (blocks, columns) with each window, to (blocks, widths, columns)."""
    reach = max(1, int(2 * widths.max()))
    padded = _with_neighbours(series, reach, team)
    length = 1 << (len(padded) - 1).bit_length()
    if 3 * length // 4 >= len(padded):  # three times a power of two transforms quickly too
        length = 3 * length // 4
    spectrum = np.fft.rfft(padded.T, length)
    sums = np.empty((len(series), len(widths), series.shape[1]))
    for i, width in enumerate(widths):
        window = np.fft.rfft(lag_weights(width, reach), length)
        sums[:, i] = np.fft.irfft(spectrum * window, length)[:, 2 * reach : len(padded)].T
    return sums


def _with_neighbours(series: Array, reach: int, team: Team) -> Array:
    """Pad the rows with `reach` more on each side, which may come from several ranks away."""
    before = after = np.zeros((reach, series.shape[1]))
    shortest_segment = int(team.min(len(series)))
    for _ in range(min(math.ceil(reach / shortest_segment), team.size - 1)):
        before = team.shift(np.vstack([before, series])[-reach:], by=1)
        after = team.shift(np.vstack([series, after])[:reach], by=-1)
    return np.vstack([before, series, after])
