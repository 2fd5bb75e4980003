"""Finds the step for each objective's slope, and how much more to simulate there.

The steps halve from rung to rung. Where the mean is smooth, the difference across ±h is

    D(h) = slope + c h² + O(h⁴),    so its bias is  (D(2h) − D(h)) / 3.

Halving the step costs four times the work. So it starts wide, and the work on a rung that proves
too wide still serves to judge the next. The slope is always reported with its own step.
"""

from dataclasses import dataclass

import numpy as np

from parlss.core.arrays import TINY, Array
from parlss.runs.moves import Moves
from parlss.runs.sample import Sample
from parlss.runs.sampler import Order, Sampler

FIRST_STEP = 0.06
# Rungs: the span of a rough mean, 3 %; the last that is taken just because it is cheap; the last
# while there is no sign of a smooth mean; and the last of all.
COARSE, CHEAPEST, ROUGHEST, LAST = 1, 3, 5, 12
CHEAP_SECONDS = 0.25
SIGMAS = 2.0  # by which a bias must clear half of the goal
GROWTH = 4.0  # of a sample in one round; its error is then known well enough to stop on
GIVEN_UP = 2.0  # times the goal
NEAR_ZERO = 0.25  # of an objective's spread, for a step of 1: the size of a slope that seems zero
RESOLUTION = 1e-7  # of an objective's size, likewise


@dataclass(frozen=True)
class Slope:
    """Of one objective, for a step of 1."""

    value: Array  # (slopes,)
    error: float
    step: float
    is_smooth: bool  # it does not depend on the step, beyond its error
    goal: float
    wider: Sample  # independent of it
    work: float


@dataclass(frozen=True)
class _Rung:
    """What three neighbouring samples say of one objective."""

    value: Array
    noise: float
    goal: float
    bias: float  # along the gradient
    bias_error: float
    is_parabola: bool


class Ladder:
    """`most_seconds` is the most that a narrower step may cost, by the model's nominal speed."""

    def __init__(
        self, sampler: Sampler, moves: Moves, tolerance: float, most_seconds: float
    ) -> None:
        self.moves = moves
        self._sampler = sampler
        self._tolerance = tolerance
        self._step_seconds = sampler.replicas.dynamics.cost.replica_seconds
        self._most_work = most_seconds / self._step_seconds
        self._samples: dict[int, Sample] = {}
        objectives = range(sampler.replicas.dynamics.objectives)
        self._rungs = dict.fromkeys(objectives, 0)
        self._rough = set[int]()  # the objectives whose rung is final
        self.wanted = set(objectives)
        self.least_sizes = dict.fromkeys(objectives, 0.0)  # to which the tolerance is relative

    def orders(self) -> list[Order]:
        """For the next round; none when all that can be done is done."""
        needs = self._needs(GROWTH)
        return [self._order(self._sample(k), work) for k, work in sorted(needs.items())]

    def work_left(self) -> float:
        """As far as can be told, to reach the tolerance."""
        samples = ((self._sample(k), work) for k, work in self._needs(np.inf).items())
        return sum(work - (x.work if x.rounds else 0) for x, work in samples)

    def slope(self, j: int) -> Slope | None:
        """The best so far, if there is any."""
        measured = [k for k in range(self._rungs[j] + 1) if self._is_measured(k)]
        if not measured:
            return None
        k = measured[-1]
        rung = self._rung(k, j)
        if rung.noise > GIVEN_UP * rung.goal:  # a sharp slope across a wider span is of more use
            k = max((i for i in measured if self._is_sharp(i, j)), default=k)
            rung = self._rung(k, j)
        is_smooth = k == self._rungs[j] and j not in self._rough and not self._is_bent(rung)
        sample = self._sample(k)
        value, error = rung.value, rung.noise
        if is_smooth and self.moves.is_joint:  # which is no one entry's difference in any case
            value = value - rung.bias * self._gradient(k, j)
        if is_smooth:
            error = self._error(rung)
        wider = self._sample(k - 1)
        return Slope(value, error, sample.step, is_smooth, rung.goal, wider, sample.work)

    def _sample(self, k: int) -> Sample:
        if k not in self._samples:
            self._samples[k] = Sample(self.moves, FIRST_STEP / 2**k)
        return self._samples[k]

    def _is_sharp(self, k: int, j: int) -> bool:
        rung = self._rung(k, j)
        return rung.noise <= GIVEN_UP * rung.goal

    def _is_measured(self, k: int) -> bool:
        has_rounds = all(self._sample(k - i).rounds for i in range(3))
        return has_rounds and not self._sample(k).has_failed

    def _order(self, sample: Sample, work: float) -> Order:
        if not sample.rounds:
            return sample, min(work, self._sample_before(sample))
        if self._sampler.restarts(sample):
            return sample, max(work, 2 * sample.work)
        return sample, work - sample.work

    def _sample_before(self, sample: Sample) -> float:
        """The work on the next wider step, with which a narrower one begins."""
        wider = [x.work for x in self._samples.values() if x.rounds and x.step > sample.step]
        return max(wider, default=0.0)

    def _needs(self, growth: float) -> dict[int, float]:
        """The work that each sample should hold, where that is more than it does."""
        needs: dict[int, float] = {}
        for j in sorted(self.wanted):
            for k, work in self._needs_of(j, growth).items():
                sample = self._sample(k)
                work = min(work, self._sampler.most_work(sample))
                if not sample.rounds or (work > 1.05 * sample.work and not sample.has_failed):
                    needs[k] = max(needs.get(k, 0.0), work)
        return needs

    def _needs_of(self, j: int, growth: float) -> dict[int, float]:
        while True:
            k = self._rungs[j]
            if not all(self._sample(k - i).rounds for i in range(3)):
                wider = self._is_measured(k - 1)
                work = 4 * self._work_for(k - 1, self._rung(k - 1, j)) if wider else 0.0
                return {k - i: work / 4**i for i in range(3) if not self._sample(k - i).rounds}
            if not self._descends(k, j):
                break
            self._rungs[j] += 1
        if not self._is_measured(k):
            return {}
        rung = self._rung(k, j)
        if j not in self._rough and self._is_bent(rung):
            self._rough.add(j)
            if self.moves.is_relative and k > COARSE and self._is_measured(COARSE):
                self._rungs[j] = COARSE
            return self._needs_of(j, growth)
        if (rung.noise if j in self._rough else self._error(rung)) <= rung.goal:
            return {}
        done = self._sample(k).work
        work = min(max(self._work_for(k, rung), 1.1 * done), growth * done)
        return {k - i: work / 4**i for i in range(1 if j in self._rough else 3)}

    def _descends(self, k: int, j: int) -> bool:
        if k >= LAST or j in self._rough:
            return False
        if self._sample(k).has_failed:
            return True
        rung = self._rung(k, j)
        work = 4 * self._work_for(k, rung)
        least = self._sampler.runs(self._sample(k), 0).work
        if work > self._sampler.most_work(self._sample(k)):
            return False
        is_cheap = work <= max(CHEAP_SECONDS / self._step_seconds, least)
        if not self._is_bent(rung):
            return is_cheap and k < CHEAPEST and least * self._step_seconds <= CHEAP_SECONDS
        if work > max(self._most_work, least):
            return False
        may_be_too_wide = k < COARSE or (k < ROUGHEST and (is_cheap or not self.moves.is_relative))
        return rung.is_parabola or may_be_too_wide

    def _work_for(self, k: int, rung: _Rung) -> float:
        """That brings the noise a little under the goal, with room for the bias."""
        clear = np.fmax(abs(rung.bias) - SIGMAS * rung.bias_error, 0.0)
        bias = min((clear + rung.goal / 3) * self._bias_share, 0.7 * rung.goal)
        return 1.1 * self._sample(k).work * rung.noise**2 / (rung.goal**2 - bias**2 + TINY)

    @property
    def _bias_share(self) -> float:
        """Of the bias along a gradient, that a typical entry has."""
        return 1 / np.sqrt(self.moves.slopes)

    def _error(self, rung: _Rung) -> float:
        return float(np.hypot(rung.noise, rung.bias * self._bias_share))

    def _is_bent(self, rung: _Rung) -> bool:
        """A joint move's bias is taken out, so it may be larger."""
        most = rung.goal * (1.5 if self.moves.is_joint else 0.5)
        return not abs(rung.bias) - SIGMAS * rung.bias_error <= most

    def _gradient(self, k: int, j: int) -> Array:
        """Its direction, from the widest of the three, whose noise is least and is its own."""
        widest = next(x for x in map(self._sample, range(k - 2, k + 1)) if not x.has_failed)
        return widest.value[:, j] / (np.linalg.norm(widest.value[:, j]) + TINY)

    def _rung(self, k: int, j: int) -> _Rung:
        samples = [self._sample(k - i) for i in range(3)]
        along = np.array([x.value[:, j] for x in samples]) @ self._gradient(k, j)
        errors = np.array([x.error[j] for x in samples])
        changes = np.diff(along)
        misfit = abs(changes[0] - changes[1] / 4) - 3 * np.linalg.norm(errors * [1, 1.25, 0.25])
        return _Rung(
            value=samples[0].value[:, j],
            noise=errors[0],
            goal=self._goal(samples[0], j),
            bias=changes[0] / 3,
            bias_error=np.hypot(*errors[:2]) / 3,
            is_parabola=bool(misfit <= abs(changes[1]) / 8),
        )

    def _goal(self, sample: Sample, j: int) -> float:
        """The error at which to stop."""
        units = abs(self.moves.units) if self.moves.is_joint else np.ones(1)
        weights = units.min() / units  # the entry with the least unit has the largest error
        noise = sample.error[j] ** 2 * (weights @ weights)
        size = np.sqrt(max(np.sum((weights * sample.value[:, j]) ** 2) - noise, 0.0))
        if size**2 < 9 * noise / np.sqrt(len(units)):
            size = max(size, NEAR_ZERO * self._sampler.spread[j])
        size = max(size, self.least_sizes[j])
        return float(max(self._tolerance * size, RESOLUTION * self._sampler.largest[j]))
