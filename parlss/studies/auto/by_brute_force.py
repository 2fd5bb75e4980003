"""The routes of `--response auto` that difference long means, in rounds that fit the budget."""

from collections.abc import Sequence

import numpy as np

from parlss.core.arrays import TINY, Array
from parlss.core.errors import ComputationError
from parlss.core.findings import Finding, Kind
from parlss.runs.directions import corrected, directions_of
from parlss.runs.ladder import Ladder, Slope
from parlss.runs.moves import Moves, moves_of
from parlss.runs.sample import Sample
from parlss.runs.sampler import Order, sampler_of
from parlss.runtime.loop import ChunkedLoop
from parlss.studies.auto.answers import Answer, Answers
from parlss.studies.study import Study
from parlss.survey.plan import PilotResult

# The shortest replica, in correlation times, and a spin-up that parlss chose. Both grow with the
# work, and where a transient shows.
SHORTEST, SPINUP = 64, 32
LEAST_STEPS = {True: 8192, False: 1024}  # by whether the model is compiled
ROUND_SHARE = 0.6  # of the time left, so that a misjudged round does not overrun it
JOINT_SHARE = 0.1  # of the budget, that an array's first joint moves may take
MEAN_SHARE = 1 / 64  # of the work, for the means at the parameters themselves
RANDOM_DIRECTIONS = 6
APART = 5.0  # errors of one run, between means on different attractors


class BruteForce:
    """Collective."""

    def __init__(
        self, study: Study, pilot: PilotResult, loop: ChunkedLoop, answers: Answers
    ) -> None:
        self._problem = problem = study.problem
        self._budget = study.budget
        self._answers = answers
        self._work = 0.0
        dynamics = problem.dynamics
        least = LEAST_STEPS[dynamics.traits.is_compiled]
        shortest = min(max(least, int(SHORTEST * pilot.correlation_steps)), problem.timing.steps)
        loop.progress.label = "brute force, "
        self._sampler = sampler_of(problem, pilot.is_chaotic, shortest, loop)
        if "spinup" in problem.timing.chosen and pilot.is_chaotic:
            spinup = max(least // 4, int(SPINUP * pilot.correlation_steps))
            self._sampler.spinup = min(spinup, self._sampler.spinup)
        self._measure_means(0)
        slices = problem.model.layout.slices
        self._moves = {
            name: moves_of(name, slices[name], dynamics, lambda: pilot)
            for name in answers.open_names()
        }
        self._ladders = {name: [self._ladder(moves)] for name, moves in self._moves.items()}
        self._gradients: dict[str, Array] = {}

    def too_large(self) -> list[str]:
        """The arrays whose joint moves cannot be afforded, and whose gradient an adjoint gives."""
        dynamics = self._sampler.replicas.dynamics
        most = JOINT_SHARE * self._budget.seconds / dynamics.cost.replica_seconds
        return [
            name
            for name, moves in self._moves.items()
            if dynamics.derivatives.pull_back and moves.slopes > 4 * RANDOM_DIRECTIONS
            if 3 * self._sampler.runs(Sample(moves, 1.0), 0).work > most
        ]

    def correct(self, name: str, gradients: Array | None) -> None:
        """Difference this array only along a few directions, starting with those columns."""
        if gradients is not None:
            self._gradients[name] = gradients[:, : len(self._problem.objectives)]
            directions = directions_of(self._moves[name], gradients, RANDOM_DIRECTIONS)
            self._ladders[name] = [self._ladder(moves) for moves in directions]

    def advance(self) -> bool:
        """One round. False when there is nothing to do, or no time for it."""
        orders = [order for ladder in self._open_ladders() for order in ladder.orders()]
        affordable = self._steps_in(ROUND_SHARE * self._budget.left())
        if orders := self._within(orders, affordable):
            self._work += sum(self._sampler.runs(*order).work for order in orders)
            self._sampler.measure(orders)
            done = self._work / (self._work + sum(x.work_left() for x in self._open_ladders()))
            self._sampler.replicas.loop.progress.label = f"brute force about {done:.0%}, "
        return bool(orders)

    def nominal_waits(self) -> dict[str, float]:
        seconds = self._sampler.replicas.dynamics.cost.replica_seconds
        return {
            name: seconds * sum(ladder.work_left() for ladder in ladders)
            for name, ladders in self._ladders.items()
        }

    def conclude(self) -> None:
        left = sum(ladder.work_left() for ladder in self._open_ladders())
        self._answers.seconds_more = left / self._steps_in(1.0)
        if not self._work:  # not even a first round fitted
            orders = [order for ladder in self._open_ladders() for order in ladder.orders()]
            self._answers.seconds_more = self._total(orders) / self._steps_in(ROUND_SHARE)
        self._measure_means(min(MEAN_SHARE * self._work, self._steps_in(self._budget.left() / 2)))
        for name in self._ladders:
            for j in sorted(self._answers.open_objectives(name)):
                if answer := self._answer(name, j):
                    self._answers.offer(j, name, answer)
                elif not self._answers.seconds_more:
                    message = f"no move of {name} gives a mean: {self._sampler.failure}"
                    self._answers.findings.append(Finding(Kind.FAILED_ROUTE, message, subject=name))
        if not self._answers.seconds_more and self._answers.is_empty:
            raise ComputationError(self._answers.findings[-1].message)

    def _ladder(self, moves: Moves) -> Ladder:
        most_seconds = self._budget.seconds / 2 / len(self._moves)
        return Ladder(self._sampler, moves, self._problem.options.tolerance, most_seconds)

    def _open_ladders(self) -> list[Ladder]:
        found = []
        for name, ladders in self._ladders.items():
            wanted = self._answers.open_objectives(name)
            if name in self._gradients:
                self._share_goals(name, wanted)
            for ladder in ladders:
                ladder.wanted = wanted
                if name not in self._gradients:
                    self._share_within_arrays(ladder)
            found += ladders
        return found

    def _share_within_arrays(self, ladder: Ladder) -> None:
        """An entry of an array objective is judged against the whole array's size."""
        for group in self._problem.arrays:
            slopes = [slope for slope in map(ladder.slope, group) if slope]
            squares = sum((x.value**2 - x.error**2).sum() for x in slopes)
            ladder.least_sizes |= dict.fromkeys(group, float(np.sqrt(max(squares, 0.0))))

    def _share_goals(self, name: str, wanted: set[int]) -> None:
        """Each direction is judged against the whole gradient's size, and not its own."""
        ladders = self._ladders[name]
        lengths = [np.linalg.norm(x.moves.units / self._moves[name].units) for x in ladders]
        for j in wanted:
            slopes = [x.slope(j) for x in ladders]
            sizes = [abs(x.value[0]) / n for x, n in zip(slopes, lengths, strict=True) if x]
            for ladder, length in zip(ladders, lengths, strict=True):
                ladder.least_sizes[j] = float(length * max(sizes, default=0.0) / 2)

    def _steps_in(self, seconds: float) -> float:
        replicas = self._sampler.replicas
        per_step = replicas.seconds_per_step() or replicas.dynamics.cost.replica_seconds
        return max(seconds, 0.0) * replicas.loop.team.size / per_step

    def _total(self, orders: Sequence[Order]) -> float:
        return sum(self._sampler.runs(*order).work for order in orders)

    def _within(self, orders: list[Order], affordable: float) -> list[Order]:
        """All of them, or as much of each as the steps allow."""
        total = self._total(orders)
        if total <= affordable:
            return orders
        share = 0.9 * affordable / total
        orders = [(sample, share * work) for sample, work in orders]
        # Runs that replace earlier ones must be longer than those.
        orders = [(x, w) for x, w in orders if not self._sampler.restarts(x) or w > 1.25 * x.work]
        orders.sort(key=lambda order: bool(order[0].rounds))
        is_first = not self._work
        while self._total(orders) > affordable / (ROUND_SHARE if is_first else 1.0):
            orders.pop()
            if not orders:
                break
        return orders

    def _measure_means(self, work: float) -> None:
        least = self._sampler.shortest * self._sampler.replicas.dynamics.cost.lanes
        if self._answers.means is not None and work < 4 * least:
            return
        mean, error, apart = self._sampler.mean(work)
        self._answers.means = mean, error
        findings = [x for x in self._answers.findings if x.kind is not Kind.MANY_ATTRACTORS]
        if split := [self._problem.objectives[j] for j in np.flatnonzero(apart > APART)]:
            near = "your states" if self._problem.source else "u0"
            message = (
                f"starts within 1 % of {near} end with different means of {split[0]}, so its slope "
                "is that of a mixture of attractors; start well inside one basin"
            )
            findings.append(Finding(Kind.MANY_ATTRACTORS, message))
        self._answers.findings = findings

    def _answer(self, name: str, j: int) -> Answer | None:
        moves = self._moves[name]
        ladders = self._ladders[name]
        slopes = [slope for ladder in ladders if (slope := ladder.slope(j))]
        if len(slopes) < len(ladders):
            return None
        first = slopes[0]
        if name in self._gradients:
            value, error, check, check_error = self._corrected(name, j, slopes)
            goal = self._problem.options.tolerance * np.linalg.norm(value) + TINY
            shortfall = error.max() / goal
        else:
            numbers = first.value, first.error, first.wider.value[:, j], first.wider.error[j]
            value, error, check, check_error = (x / moves.units for x in numbers)
            shortfall = first.error / (first.goal + TINY)
        span = ladders[0].moves.span(first.step)
        time = sum(x.work for x in slopes) / 2 * self._problem.timing.dt
        resolved = self._answers.routes.setdefault("brute force", {}).setdefault(name, {})
        resolved[self._problem.objectives[j]] = {"step": span, "brute_time": time}
        return Answer(
            sensitivity=value,
            stderr=error,
            trust="complete" if all(x.is_smooth for x in slopes) else "coarse",
            route="combined" if name in self._gradients else "brute force",
            span=span,
            check=check,
            check_stderr=check_error,
            check_span=2 * span,
            shortfall=float(shortfall),
        )

    def _corrected(self, name: str, j: int, slopes: list[Slope]) -> list[Array]:
        """The value and its error, and the same from the wider steps."""
        directions = [ladder.moves for ladder in self._ladders[name]]
        own = [(x.value, np.array([x.error])) for x in slopes]
        wider = [(x.wider.value[:, j], x.wider.error[j : j + 1]) for x in slopes]
        found: list[Array] = []
        for pairs in (own, wider):
            along = [(moves, *pair) for moves, pair in zip(directions, pairs, strict=True)]
            found += corrected(self._moves[name], self._gradients[name][:, j : j + 1], along)
        return [x[:, 0] for x in found]
