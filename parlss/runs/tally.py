"""Averages repeats of a design of runs, and gives the error of that average.

The scatter between the repeats is the best guide to it, but misses any noise that they all share,
and says little while they are few. The course of the runs in time makes up for both.
"""

import numpy as np

from parlss.core.arrays import Array
from parlss.core.error_bars import ErrorBars, widened_variance
from parlss.runs.run import DRAWS, SHARED, Round

FREEDOM = 8  # with this many degrees, the scatter between designs can be trusted by itself


class Tally:
    """Averages independent designs, each of which gives values (columns, objectives)."""

    value: Array
    steps: float  # of one run of each design, summed
    freedom: int  # the degrees of the scatter between the designs
    is_shared: bool  # the designs clearly share some noise, which more of them would not cut

    def __init__(self) -> None:
        self.designs = 0  # in the average, so without those in which a run failed
        self.least_error: Array | float = 0.0  # whatever the scatter shows
        self._values: list[Array] = []
        self._steps: list[Array] = []
        self._own: Array | float = 0.0  # the designs' variances, each times its steps squared

    def add(self, values: Array, course: Array, own: Array, found: Round, rounding: Array) -> None:
        """Add a round's designs. `course` is their average in each bin of time.

        `own` is a design's variance as its runs' bins show it, or NaN if they have no noise.
        """
        steps = found.runs.steps
        self.designs += len(values)
        self._values.append(values)
        self._steps.append(np.full(len(values), float(steps)))
        self._own = self._own + len(values) * own * steps**2
        between = self._average()
        share = len(values) * steps / self.steps  # of this round in the average
        # Runs share a transient, and any forcing, which only their course in time shows.
        weighted = (course - course[0]) * found.weights[:, None, None]
        within = (ErrorBars(found.weights, span=np.inf).of(weighted) ** 2).mean(axis=0)
        shared = np.zeros(len(within))
        if found.scatter is None:
            shared = np.maximum(within - SHARED * between / share, 0.0)
        if self.freedom < FREEDOM:
            variance = self._variance_of_few(between, within * share)
            self.is_shared = False
        else:
            variance = widened_variance(between, self.freedom) + shared
            doubt = 1 + 8 * FREEDOM / self.freedom  # as a scatter may be small by chance
            self.is_shared = bool((shared > doubt * between).any())
        self._error = np.sqrt(variance + rounding**2)

    @property
    def error(self) -> Array:
        """The error (objectives,) of each column."""
        return np.maximum(self._error, self.least_error)

    def _average(self) -> Array:
        """Average the designs by their lengths, and give the variance that their scatter shows."""
        values = np.concatenate(self._values)
        weights = np.concatenate(self._steps)
        self.steps = weights.sum()
        self.value = np.tensordot(weights / self.steps, values, 1)
        self.freedom = (len(values) - 1) * values.shape[1]
        squares = np.tensordot(weights, (values - self.value) ** 2, 1).sum(axis=0)
        return np.asarray(squares / max(self.freedom, 1) / self.steps)

    def _variance_of_few(self, between: Array, within: Array) -> Array:
        """Pool the scatter of few designs with what their runs' own bins show, if the two agree."""
        by_bins = self._own / self.steps**2
        degrees = DRAWS * self.designs / 2  # that the bins are trusted for
        pooled = (degrees * by_bins + self.freedom * between) / (degrees + self.freedom)
        cautious = np.maximum(between, within)
        agree = cautious < SHARED * by_bins
        return np.where(agree, widened_variance(pooled, degrees + self.freedom), cautious)
