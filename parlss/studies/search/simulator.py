"""The means at some parameters, and their slopes there, by plain simulation of an ensemble.

Each comes with rows of noise, whose products eᵀe are its covariance. No two runs share a start, so
every measurement is fresh.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parlss.core.arrays import Array, all_finite
from parlss.model.derived import Derived
from parlss.runs.moves import Moves
from parlss.runs.replicas import BINS, Means, Runs
from parlss.runs.sample import ROUNDING, SHARED, variance_in_time
from parlss.runs.sampler import SPINUP_SHARE, sampler_of
from parlss.runtime.budget import Budget
from parlss.runtime.loop import ChunkedLoop
from parlss.studies.search.unknowns import Unknowns
from parlss.survey.plan import PilotResult
from parlss.survey.problem import Problem

# In correlation times: a spin-up that parlss chose, and the shortest run in chaos and without it.
SPINUP, SHORTEST = 16, {True: 8, False: 256}
FEWEST_RUNS = {True: 16, False: 4}  # for a mean, by whether the model is compiled
MOST_IDLE = 64  # columns of a design that move nothing, and so show its noise
AT_REST = 1e-5  # of an objective's size, for its spread in time
RESERVE = 0.15  # of the budget, for the runs that confirm the answer


class NoSlopes(Exception):
    """However little the parameters are moved, some run fails."""


class OutOfTime(Exception):
    """The next runs would not end within the budget."""


@dataclass(frozen=True)
class Point:
    p: Array  # all the parameters
    means: Array
    noise: Array  # (rows, means)
    values: Array  # the means, then the derived values
    chain: Array  # (derived values, means): the Jacobian between those
    work: float  # in steps
    is_moving: bool

    @property
    def errors(self) -> Array:
        return np.linalg.norm(self.chained(self.noise.T), axis=1)

    def chained(self, changes: Array) -> Array:
        """The changes of all the values, for these changes (means, columns) of the means."""
        return np.vstack([changes, self.chain @ changes])

    def slopes_of(self, index: int) -> Array:
        """The slopes of one of the values in the means."""
        count = len(self.means)
        return np.eye(1, count, index)[0] if index < count else self.chain[index - count]


@dataclass(frozen=True)
class Slopes:
    """The matrix errs by Σ_k e_k ⊗ duals_k, for independent e_k with the noise's covariance."""

    route: str
    matrix: Array  # (means, unknowns)
    noise: Array  # (rows, means)
    duals: Array  # (directions, unknowns)
    moves: Array  # (unknowns, directions): those that were measured


class Simulator:
    """Collective. A run that fails gives None, and `failure` says why."""

    def __init__(
        self, problem: Problem, pilot: PilotResult, loop: ChunkedLoop, budget: Budget
    ) -> None:
        timing = problem.timing
        sampler = sampler_of(problem, pilot.is_chaotic, BINS, loop)
        self._replicas = sampler.replicas
        if pilot.is_chaotic:  # its runs are short, and a smooth window would outweigh them
            self._replicas.blocks_in_a_bin = 1
        self._last = sampler.last
        self._budget = budget
        assert problem.gaps
        self.gaps = problem.gaps
        self.spinup = timing.spinup
        if "spinup" in timing.chosen and pilot.is_chaotic:
            self.spinup = min(timing.spinup, int(SPINUP * pilot.correlation_steps))
        shortest = max(SHORTEST[pilot.is_chaotic] * pilot.correlation_steps, 2 * self.spinup)
        self.shortest = max(int(min(shortest, timing.steps)), 4 * BINS)
        self._fewest = FEWEST_RUNS[problem.dynamics.traits.is_compiled]
        self._count = 0  # of the ensembles so far
        self.reserve = RESERVE * budget.seconds
        self.steps = 0  # in all
        self.failure = ""

    def means(self, p: Array, work: float) -> tuple[Array, Array, float, bool] | None:
        """With their noise, the work that it took, and whether the model keeps moving."""
        runs = self._runs(self._fewest, work, lambda i: np.tile(p, (len(i), 1)), is_paired=False)
        if (found := self._run(runs)) is None:
            return None
        each = found.bins.sum(axis=1)
        means = each.mean(axis=0)
        noise = (each - means) / math.sqrt(len(each) * (len(each) - 1))
        # Replicas share a transient, a phase and any forcing, which only their course shows.
        in_time = variance_in_time(found.bins.mean(axis=0), found.weights) * np.isinf(self._last)
        shared = np.maximum(in_time - SHARED * (noise**2).sum(axis=0), 0.0)
        shared = np.sqrt(shared) + ROUNDING * found.largest
        drift = found.bins[:, : BINS // 2].sum(axis=(0, 1)) / len(each) - means / 2
        noise = np.vstack([noise, np.copysign(shared, drift)])
        return means, noise, runs.count * runs.steps, _is_moving(found)

    def point(self, p: Array, work: float, derived: Derived) -> Point | None:
        found = self.means(p, work)
        return found and self.point_of(p, found, derived)

    def point_of(
        self, p: Array, found: tuple[Array, Array, float, bool], derived: Derived
    ) -> Point | None:
        means, noise, work, is_moving = found
        derived.note_gaps(means, p)
        values = np.append(means, derived.values(means, p))
        if not all_finite(values):
            self.failure = "a derived value is not finite"
            return None
        chain = derived.in_means(means, p, 10 * np.linalg.norm(noise, axis=0))
        return Point(p, means, noise, values, chain, work, is_moving)

    def least_work(self, directions: int) -> float:
        return 2 * self._pairs(directions) * (self.spinup + self.shortest)

    def rises(
        self, point: Point, unknowns: Unknowns, moves: Array, work: float, must_move: bool
    ) -> tuple[Array, Array, float] | None:
        """(means, directions) for these columns of moves, their noise, and the work that it took.

        All are made at once, each with its own sign. They are shifted to stay within the bounds.
        """
        count = moves.shape[1]
        extent = abs(moves).sum(axis=1)
        down, up = unknowns.room(point.p)
        centre = unknowns.moved(point.p, np.clip(0.0, down + extent, up - extent))
        pairs = self._runs(2 * self._pairs(count), work, np.asarray, is_paired=True).count // 2
        columns = np.ones(min(pairs, count + MOST_IDLE))
        signs = Moves(f"search {self._count}", slice(0), columns, True).signs(np.arange(pairs))

        def parameters(indices: Array) -> Array:
            sides = signs[indices // 2, :count] * (1 - 2 * (indices[:, None] % 2))
            return np.array([unknowns.moved(centre, change) for change in sides @ moves.T])

        runs = self._runs(2 * self._pairs(count), work, parameters, is_paired=True)
        if (found := self._run(runs)) is None:
            return None
        if must_move and not _is_moving(found):
            self.failure = "the motion dies out"
            return None
        each = found.bins.sum(axis=1)
        rises = signs.T @ (each[::2] - each[1::2]) / (2 * pairs)
        noise = np.vstack([rises[count:] / math.sqrt(len(rises) - count), ROUNDING * found.largest])
        return rises[:count].T, noise, runs.count * runs.steps

    def affordable(self, share: float) -> float:
        """The steps that fit into this share of the time that is left."""
        return share * max(self._budget.left() - max(self.reserve, 0.0), 0.0) / self._step_seconds()

    def require_seconds(self, seconds: float) -> None:
        if seconds > self._budget.left() - self.reserve:
            raise OutOfTime

    def _step_seconds(self) -> float:
        replicas = self._replicas
        seconds = replicas.seconds_per_step() or replicas.dynamics.cost.replica_seconds
        return seconds / replicas.loop.team.size

    def _pairs(self, directions: int) -> int:
        return 1 << (directions + self._fewest // 2).bit_length()

    def _runs(
        self,
        fewest: int,
        work: float,
        parameters: Callable[[Array], Array],
        is_paired: bool,
    ) -> Runs:
        """In chaos, more work goes to longer and to more runs alike. Without it, to longer ones."""
        is_chaotic = self._replicas.is_chaotic
        lengths = max(work / (fewest * self.shortest), 1.0)
        count = fewest * 2 ** int(math.log2(lengths) / 2 * is_chaotic)
        steps = int(max(self.shortest, work / count))
        spinup = max(self.spinup, steps // (SPINUP_SHARE if is_chaotic else 4))
        if np.isfinite(self._last):  # the mean over a recorded forcing is over all of it
            spinup = self.spinup
            steps = int(self._last - spinup)
        first = np.asarray(parameters(np.arange(2)), dtype=float).tobytes()
        name = repr((self._count, count, spinup, steps, first))
        return Runs(name, count, parameters, 2**24 * self._count, spinup, steps, is_paired)

    def _run(self, runs: Runs) -> Means | None:
        if self._count:
            self.require_seconds(runs.work * self._step_seconds())
        self._count += 1
        self.steps += runs.work
        (found,) = self._replicas.means([runs])
        # A run that has failed has no objective left at all.
        is_finite = np.isfinite(found.bins.sum(axis=1))
        has_failed = ~is_finite.any(axis=1) | ~is_finite[:, self.gaps.is_needed].all(axis=1)
        if not has_failed.any():
            for values in (found.bins, found.largest, found.least_spread):
                self.gaps.noted(values)
            return found
        failed = has_failed.argmax()
        self.failure = self._replicas.failure(runs, int(failed))
        return None


def _is_moving(found: Means) -> bool:
    """In every run."""
    return bool((found.least_spread > AT_REST * found.largest).any())
