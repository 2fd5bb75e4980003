"""Sums of a series over the nearby blocks, through a lag window, with time split among ranks."""

import numpy as np

from parlss.arrays import Array
from parlss.runtime.team import Team


def lag_weights(width: float, reach: int) -> Array:
    """For the lags −reach … reach: flat up to `width` blocks, then a cosine taper to twice that."""
    lags = abs(np.arange(-reach, reach + 1)) / width
    return np.cos(np.pi / 2 * np.clip(lags - 1, 0, 1)) ** 2


def nearby_sums(series: Array, widths: Array, team: Team) -> Array:
    """Collective. (blocks, widths, columns) for a series (blocks, columns) that is zero outside."""
    reach = int(2 * widths.max())
    padded = _with_neighbours(series, reach, team)
    length = 1 << (len(padded) - 1).bit_length()
    length = 3 * length // 4 if 3 * length // 4 >= len(padded) else length
    spectrum = np.fft.rfft(padded.T, length)
    sums = np.empty((len(series), len(widths), series.shape[1]))
    for i, width in enumerate(widths):
        window = np.fft.rfft(lag_weights(width, reach), length)
        sums[:, i] = np.fft.irfft(spectrum * window, length)[:, 2 * reach : len(padded)].T
    return sums


def _with_neighbours(series: Array, reach: int, team: Team) -> Array:
    """The rows, with `reach` more on each side, which may come from several ranks away."""
    before = after = np.zeros((reach, series.shape[1]))
    for _ in range(min(-(-reach // int(team.min(len(series)))), team.size - 1)):
        before = team.shift(np.vstack([before, series])[-reach:], by=1)
        after = team.shift(np.vstack([series, after])[:reach], by=-1)
    return np.vstack([before, series, after])
