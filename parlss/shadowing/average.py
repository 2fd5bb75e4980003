"""Windowed averages over a trajectory that is split among ranks.

A series is first summed into a few hundred bins of time, which every rank then holds.
"""

from functools import cached_property

import numpy as np

from parlss.core.arrays import Array, leading
from parlss.core.error_bars import ErrorBars
from parlss.core.grid import Grid
from parlss.core.window import window
from parlss.runtime.team import Team

BINS = 512
SHORTEST = 16  # an error bar needs at least this many correlation times, and as many blocks


class Average:
    """Averages series that have a row for each of this rank's blocks.

    Making one is collective, and so are its methods, except `add`, `spread`, `error` and
    `with_error`.
    """

    def __init__(
        self,
        name: str,
        grid: Grid,
        blocks: range,
        correlation_steps: float,
        team: Team,
        bins: int = BINS,
        skip: float = 0.0,
    ) -> None:
        self.team = team
        self.grid = grid
        self.blocks = blocks
        self.bins = min(bins, grid.blocks)
        self.skip = skip
        weights = window(name, grid, blocks, skip)
        self.weights = weights / team.sum(weights.sum())  # (blocks,)
        self._bin = np.arange(blocks.start, blocks.stop) * self.bins // grid.blocks
        self._firsts = np.append(0, np.flatnonzero(self._bin[1:] != self._bin[:-1]) + 1)
        self.bin_weights = self.binned(self.weights)
        correlation_times = grid.steps / correlation_steps if correlation_steps else np.inf
        self.span = min(correlation_times, grid.blocks)  # how many independent parts the run has

    def add(self, bins: Array, part: range, series: Array, weights: Array | None = None) -> None:
        """Add some of this rank's blocks to its bins."""
        index = self._bin[part.start - self.blocks.start : part.stop - self.blocks.start]
        firsts = np.flatnonzero(np.diff(index, prepend=-1))
        terms = series if weights is None else leading(weights, series) * series
        bins[index[firsts]] += np.add.reduceat(terms, firsts)

    def binned(self, series: Array, weights: Array | None = None) -> Array:
        """Sum a series into the bins, over all the ranks."""
        bins = np.zeros((self.bins, *series.shape[1:]))
        self.add(bins, self.blocks, series, weights)
        return self.team.sum(bins) if self.team.size > 1 else bins

    def weighted(self, series: Array) -> Array:
        """Give the bins whose sum is the windowed average of the series."""
        return self.binned(series, self.weights)

    def mean(self, series: Array) -> Array:
        total = self.weights @ series.reshape(len(series), -1)
        return self.team.sum(total).reshape(series.shape[1:])

    def spread(self, values: Array) -> Array:
        """Give the bins of a series that has these values at all times."""
        return np.multiply.outer(self.bin_weights, values)

    def largest(self, series: Array) -> Array:
        """Give the largest value of the series in each bin."""
        bins = np.full((self.bins, *series.shape[1:]), -np.inf)
        bins[self._bin[self._firsts]] = np.maximum.reduceat(series, self._firsts)
        return self.team.max(bins)

    def error(self, bins: Array) -> Array:
        """Give the standard error of the bins' sum, or NaN if the run is too short to tell."""
        if self.span < SHORTEST:
            return np.full(bins.shape[1:], np.nan)
        return self._error_bars.of(bins)

    def with_error(self, bins: Array) -> Array:
        """Give the bins' sum and its standard error, stacked in that order."""
        return np.array([bins.sum(axis=0), self.error(bins)])

    @cached_property
    def _error_bars(self) -> ErrorBars:
        return ErrorBars(self.bin_weights, self.span)
