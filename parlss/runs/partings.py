"""Keeps a slope's error above what a rare event could add, though no pair of runs has shown one.

The two runs of a pair share their seed. So nearly every pair may agree exactly, while the slope
rests on the few that part: an event happens in one run and not in the other, or the two settle in
different states. The scatter of a few pairs then says nothing. But the runs themselves show how
large such a parting would be, so the error allows for one more.
"""

import numpy as np

from parlss.core.arrays import Array
from parlss.runs.run import Round

RARE = 6.0  # a bin holds a rare event if it stands out by this many deviations of all the bins
# Pairs that run this many times as long as it took to meet such an event will meet it too, unless
# it happens only beyond their span.
PATIENCE = 16.0
RUNAWAY = 1e3  # a mean of this many times the objective's size is a blow-up, and not an event


class Partings:
    """Learns, for each objective, by how much the two runs of a pair could part."""

    def __init__(self, objectives: int) -> None:
        self._scatter = np.zeros(objectives)  # the variance between seeds that no series shows
        self._largest = np.zeros(objectives)  # that any bin has added to a run's sum over its steps
        # Of those additions, each over the root of its run's steps, which makes their noise alike:
        self._peak = np.zeros(objectives)
        self._squares = np.zeros(objectives)
        self._count = 0
        self._steps = 0  # of all the runs so far
        self._met_after = np.zeros(objectives)  # those steps at the first rare event, or else 0

    def add(self, found: Round, sizes: Array) -> None:
        """Learn from a round. `sizes` are the largest that the objectives had in the first runs."""
        if found.scatter is not None:
            self._scatter = found.scatter
            return
        good = ~found.failed & (abs(found.mean) <= RUNAWAY * sizes).all(axis=1)
        shares = abs(found.bins[good] - found.mean[good, None]) * found.weights[:, None]
        largest = shares.max(axis=(0, 1), initial=0.0)
        steps = found.runs.steps
        self._largest = np.maximum(self._largest, steps * largest)
        self._peak = np.maximum(self._peak, np.sqrt(steps) * largest)
        self._squares += steps * (shares**2).sum(axis=(0, 1))
        self._count += shares.shape[0] * shares.shape[1]
        self._steps += steps * len(shares)
        is_rare = self._peak**2 * self._count > RARE**2 * self._squares
        self._met_after[is_rare & (self._met_after == 0)] = self._steps

    def least_error(self, pairs: int, steps: float) -> Array:
        """Give what one parting adds to the mean rise of so many pairs, with these steps in all."""
        may_have_missed_it = steps < PATIENCE * self._met_after
        by_an_event = np.where(may_have_missed_it, self._largest, 0.0) / steps
        by_the_seed = np.sqrt(2 * self._scatter) / pairs
        return np.asarray(np.maximum(by_an_event, by_the_seed))
