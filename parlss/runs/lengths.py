"""Turns an amount of work into a number of runs and their length."""

import math
from dataclasses import dataclass

import numpy as np

from parlss.core.arrays import Array, all_finite
from parlss.core.errors import RUN_FAILURES
from parlss.model.dynamics.dynamics import Dynamics
from parlss.runs.run import BINS

# A long run's spin-up is at least its length over this, by whether noise is all that limits it.
SPINUP_SHARE = {True: 16, False: 4}
FORCING_PROBES = 8


@dataclass(frozen=True)
class Size:
    repeats: int  # of a group of runs
    count: int
    spinup: int
    steps: int

    @property
    def work(self) -> int:
        return self.count * (self.spinup + self.steps)


@dataclass(frozen=True)
class Lengths:
    """Holds what limits the runs. All lengths are in steps."""

    spinup: int
    shortest: int
    is_chaotic: bool
    fewest: int = 1  # a round has this many runs if it can, as they cost no more than one
    last: float = np.inf  # the step at which a recorded forcing ends
    most_runs: float = np.inf  # the runs that may still be started

    def size(self, work: float, group: int, may_repeat: bool = True) -> Size:
        """Spend about this many steps on repeats of a group of runs.

        In chaos, more work goes to longer and to more runs alike. Without chaos, or unless they
        `may_repeat`, more runs would only repeat one another's error, so it goes to longer ones.
        """
        is_noisy = self.is_chaotic and may_repeat
        shortest = max(self.shortest, BINS)
        repeats = max(1, self.fewest // group)
        if is_noisy or np.isfinite(self.most_runs):  # or a limit on runs would never end the work
            repeats *= max(1, round(math.sqrt(work / (group * repeats * shortest))))
        repeats = int(max(1, min(repeats, self.most_runs / group)))
        steps = max(shortest, work / (group * repeats))
        spinup = max(self.spinup, int(steps / SPINUP_SHARE[is_noisy]))
        if spinup + steps > self.last:
            spinup = int(min(spinup, max(self.spinup, self.last / SPINUP_SHARE[True])))
            steps = max(min(steps, self.last - spinup), BINS)
        return Size(repeats, group * repeats, spinup, int(steps))

    def most_work(self, group: int) -> float:
        """Give the most work that is of any use, which is finite where a forcing ends."""
        return self.size(0, group).count * (self.last - self.spinup)

    def allows(self, steps: int) -> bool:
        """Tell whether a run may be this long, with its spin-up."""
        return steps <= self.last

    @property
    def work_left(self) -> float:
        """About the most work that the limit on runs leaves room for, as rounds grow."""
        return self.shortest * self.most_runs**2 / 4


@dataclass(frozen=True)
class WholeLengths(Lengths):
    """Limits a `Simulation`'s runs, whose length is fixed or a whole multiple of the shortest.

    It `is_chaotic` if its seed matters, so that repeats are of use.
    """

    first: int = 2  # the runs that have been made at the start
    has_any_length: bool = False
    largest_round: int = 2**24  # that the memory holds

    def size(self, work: float, group: int, may_repeat: bool = True) -> Size:
        multiples = max(work / (group * self.shortest), 1.0)
        repeats = self.first if group == 1 and not work else max(1, self.fewest // group)
        if self.is_chaotic and (may_repeat or not self.has_any_length):
            repeats = max(
                repeats, round(math.sqrt(multiples) if self.has_any_length else multiples)
            )
        repeats = int(max(1, min(repeats, min(self.most_runs, self.largest_round) / group)))
        length = max(1, round(multiples / repeats)) if self.has_any_length else 1
        return Size(repeats, group * repeats, self.spinup, length * self.shortest)

    def most_work(self, group: int) -> float:
        return np.inf if self.is_chaotic or self.has_any_length else group * self.shortest

    def allows(self, steps: int) -> bool:
        return self.has_any_length

    @property
    def work_left(self) -> float:
        return super().work_left if self.has_any_length else self.shortest * self.most_runs


def last_step(dynamics: Dynamics, u: Array, known: int) -> float:
    """Find where a forcing ends, as a recorded one does. It is alive at the step `known`."""

    def is_alive(step: int) -> bool:
        firsts = step - np.arange(1, FORCING_PROBES + 1) ** 2 * (1 + step // 6007)
        try:
            with np.errstate(all="ignore"):
                rows = [np.hstack(dynamics.advance(u[None], np.array([i, i + 1]))) for i in firsts]
        except RUN_FAILURES:
            return False
        return all_finite(np.array(rows)) and dynamics.space.any(np.ptp(rows, axis=0))

    if not dynamics.traits.is_forced or known < 2 * FORCING_PROBES**2 or not is_alive(known):
        return np.inf
    alive = known
    dead = next((x for x in known * 4 ** np.arange(1, 8) if not is_alive(int(x))), None)
    if dead is None:
        return np.inf
    while dead - alive > 1 + alive // 100:
        middle = int(alive + dead) // 2
        alive, dead = (middle, dead) if is_alive(middle) else (alive, middle)
    return max(known, 0.97 * alive)  # the probes reach a little way back
