"""The routes of `--response auto` that difference long means, in rounds that fit the budget."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parlss.core.arrays import Array, clamped
from parlss.core.error_bars import widened_error
from parlss.core.errors import ComputationError
from parlss.core.findings import Finding, Kind
from parlss.model.dynamics.linear import Linear
from parlss.runs.directions import is_random
from parlss.runs.lengths import Lengths
from parlss.runs.looks import Look, Order, measure
from parlss.runs.moves import Moves, moves_of, tamed
from parlss.runs.run import Round, Runs
from parlss.runs.runner import (
    Unsettled,
    has_costly_start,
    of_runner,
    runner_of,
    runner_without_pilot,
    settled,
)
from parlss.runs.slopes import SlopePolicy
from parlss.runs.whole_gradient import WholeGradient
from parlss.runtime.budget import ROUND_SHARE
from parlss.runtime.loop import ChunkedLoop
from parlss.studies.auto import doubts
from parlss.studies.auto.answers import Answer, Answers
from parlss.studies.auto.differences import Differences
from parlss.studies.study import Study
from parlss.survey.plan import PilotResult
from parlss.survey.problem import Problem

SHORTEST, SPINUP = 64, 32  # in correlation times: the shortest run, and a spin-up that parlss chose
# A compiled run has at least so many steps times variables, within these bounds on its steps.
LEAST_NUMBERS, LEAST_STEPS = 2**20, (1024, 8192)
GRACE = 0.1  # the first round gets this share of the budget, even if compiling took it all
JOINT_SHARE = 0.1  # an array's first joint moves may take this share of the budget
CENTRE_SHARE = 1 / 32  # the share of the work for the means at the parameters themselves
ENOUGH_SEEDS = 6  # so many runs at the centre show whether the seed decides their fate
FEW_ENTRIES = 24  # an array of no more is always moved as a whole


def _lengths(problem: Problem, pilot: PilotResult) -> Lengths:
    timing = problem.timing
    numbers = LEAST_NUMBERS if problem.dynamics.traits.is_compiled else 0
    least = clamped(numbers / problem.dynamics.whole_size, *LEAST_STEPS)
    shortest = min(max(least, int(SHORTEST * pilot.correlation_steps)), timing.steps)
    spinup = timing.spinup
    if "spinup" in timing.chosen and (pilot.is_chaotic or problem.dynamics.traits.is_noisy):
        spinup = min(spinup, max(least // 4, int(SPINUP * pilot.correlation_steps)))
    return Lengths(spinup, shortest, pilot.is_chaotic)


class BruteForce:
    """Collective. Serves a policy for each parameter, or for each direction of a large array."""

    def __init__(
        self, study: Study, pilot: PilotResult | None, loop: ChunkedLoop, answers: Answers
    ) -> None:
        self._problem = problem = study.problem
        self._budget = study.budget
        self._answers = answers
        self._pilot = pilot
        loop.progress.label = "brute force, "
        if pilot and not has_costly_start(problem, loop):
            self._runner = runner_of(problem, _lengths(problem, pilot), loop, pilot, study.budget)
        else:
            self._runner = runner_without_pilot(problem, loop, study.budget, pilot)
        at = problem.model.layout.at
        self._differences: dict[str, Differences] = {}
        for name in answers.open_names():
            moves = moves_of(name, at(name), problem.dynamics, (lambda: pilot) if pilot else None)
            self._differences[name] = Differences(moves, [moves])
        self._start_afresh()

    def too_large(self) -> list[str]:
        """List the arrays whose joint moves cannot be afforded, and which have an adjoint."""
        dynamics = self._runner.dynamics
        most = JOINT_SHARE * self._budget.planned / dynamics.cost.replica_seconds
        return [
            name
            for name, x in self._differences.items()
            if dynamics.derivatives.pull_back and x.moves.slopes > FEW_ENTRIES
            if 3 * Look(x.moves, 1.0).size(self._runner, 0).work > most
        ]

    def correct(self, name: str, gradients: Array) -> None:
        """Difference this array only along a few directions, which these gradients suggest."""
        assert self._pilot
        moves = self._differences[name].moves
        whole = WholeGradient(moves, self._problem.model.layout.shape(name), gradients)
        with self._runner.loop.team.together():
            directions = [tamed(x, self._problem.dynamics, self._pilot) for x in whole.directions()]
        policies = [self._policy(name, x) for x in directions]
        self._differences[name] = Differences(moves, directions, whole, policies)

    def advance(self) -> bool:
        """Make one round. It gives False when there is nothing to do, or nothing left to do it."""
        runner = self._runner
        affordable = runner.steps_in(self._budget.left())
        self._take_every_entry(affordable)
        policies = self._open_policies()
        for policy in policies:
            policy.affordable = min(affordable / 2, runner.lengths.work_left) / len(policies)
            for found in runner.taken_over:
                policy.looks.take_over(found, runner)
        runner.taken_over.clear()
        orders = self._within([x for policy in policies for x in policy.orders()], affordable)
        doubts_centre = self._doubts_centre()
        if not orders and not doubts_centre:
            return False
        try:
            if doubts_centre:
                self._take_centre(runner.at(runner.dynamics.parameters, 0.0, count=ENOUGH_SEEDS))
            else:
                measure(runner, orders)
                self._measure_centre()
        except Unsettled:
            self._start_afresh()
        for policy in self._policies:
            policy.looks.allow_for(runner.partings)
        done = self._work / (self._work + sum(x.work_left() for x in self._open_policies()) + 1)
        runner.loop.progress.label = f"brute force about {done:.0%}, "
        return True

    def nominal_waits(self) -> dict[str, float]:
        """Estimate the seconds that each parameter still needs, by the model's nominal speed."""
        seconds = self._runner.dynamics.cost.replica_seconds
        return {
            name: seconds * sum(policy.work_left() for policy in x.policies)
            for name, x in self._differences.items()
        }

    def conclude(self) -> None:
        """Offer the slopes, with all that the runs have shown against them."""
        answers = self._answers
        runner = self._runner
        left = sum(policy.work_left() for policy in self._open_policies())
        answers.seconds_more = left / runner.steps_in(1.0)
        answers.runs = runner.ledger.table(self._problem.timing.dt)
        means, noise = self._centre.estimate()
        answers.means = self._means
        moves = {name: x.moves for name, x in self._differences.items()}
        found = doubts.of_drifts(runner, self._centre, moves)
        found += doubts.of_attractors(self._centre, self._problem)
        if runner.has_lengthened and not found:  # volumes do shrink, too slowly for the pilot
            answers.findings = [x for x in answers.findings if x.kind is not Kind.NO_ATTRACTOR]
        answers.findings += found
        for name in self._differences:
            of_means = self._errors_from_means(name, means, noise)
            for j in sorted(answers.open_objectives(name)):
                if answer := self._answer(name, j, of_means[j]):
                    answers.offer(j, name, answer)
                elif not left:
                    message = (
                        f"no move of {name} gives a mean on both sides, so it may be at the edge "
                        f"of the model's domain: {runner.ledger.failure}"
                    )
                    answers.findings.append(Finding(Kind.FAILED_ROUTE, message, subject=name))
        if not left and answers.is_empty:
            raise ComputationError(answers.findings[-1].message)
        answers.findings += of_runner(runner)

    @property
    def _policies(self) -> list[SlopePolicy]:
        return [policy for x in self._differences.values() for policy in x.policies]

    @property
    def _work(self) -> float:
        return sum(policy.looks.work for policy in self._policies)

    def _take_every_entry(self, affordable: float) -> None:
        """Move an array as a whole after all, where a few directions have proved too few."""
        work = ROUND_SHARE * affordable / len(self._differences)
        for name, x in self._differences.items():
            size = Look(x.moves, 1.0).size(self._runner, 0)
            fits = size.work < work and size.count < self._runner.lengths.most_runs
            if fits and any(x.would_gain(j, work) for j in self._answers.open_objectives(name)):
                policies = [self._policy(name, x.moves)]
                self._differences[name] = Differences(x.moves, [x.moves], policies=policies)

    def _start_afresh(self) -> None:
        """Measure the centre, in runs that grow until it has settled, and forget any looks."""
        runner = self._runner
        settled(lambda: self._take_centre(runner.at(runner.dynamics.parameters, 0.0)))
        for name, x in self._differences.items():
            x.policies = [self._policy(name, moves) for moves in x.directions]

    def _policy(self, name: str, moves: Moves) -> SlopePolicy:
        options = self._problem.options
        seconds = self._budget.planned / 2 / len(self._differences)
        patience = seconds / self._runner.dynamics.cost.replica_seconds
        step = options.span.get(name, 0.0) / moves.span(1.0)
        policy = SlopePolicy(self._runner, moves, options.tolerance, patience, step)
        policy.looks.centre = self._means
        if is_random(moves):  # which only looks for a gross miss
            policy.keep_to_one_span()
        return policy

    def _doubts_centre(self) -> bool:
        """Tell whether a mean has seemed rough, which a few unlike seeds could also explain."""
        runner = self._runner
        is_simulation = runner.has_seeds and not runner.dynamics.traits.has_state
        if not is_simulation or self._centre.scatter is not None:
            return False
        is_few = self._centre.runs.count < ENOUGH_SEEDS <= runner.lengths.most_runs
        is_in_time = ENOUGH_SEEDS * runner.lengths.shortest < runner.steps_in(self._budget.left())
        return is_few and is_in_time and any(x.has_seen_roughness for x in self._policies)

    def _measure_centre(self) -> None:
        """Measure the centre again, once its share of the work has grown fourfold."""
        runner = self._runner
        work = min(CENTRE_SHARE * self._work, runner.steps_in(self._budget.left() / 2))
        size = runner.lengths.size(work, 1)
        if size.work > 4 * self._centre.runs.work and 4 * size.count <= runner.lengths.most_runs:
            self._take_centre(runner.at(runner.dynamics.parameters, work))

    def _take_centre(self, runs: Runs) -> None:
        runner = self._runner
        (found,) = runner.make([runs])
        if found.failed.all():
            raise ComputationError(runner.ledger.failure)
        self._centre: Round = found
        self._is_moving = runner.ledger.entries[-1].is_moving
        means, noise = found.estimate()
        self._means = means, widened_error(np.linalg.norm(noise, axis=0), len(noise))
        for policy in self._policies:
            policy.looks.centre = self._means

    def _open_policies(self) -> list[SlopePolicy]:
        """Give all the policies, each aimed at the objectives that are still open."""
        for name, differences in self._differences.items():
            differences.aim_at(self._answers.open_objectives(name), self._problem.arrays)
        return self._policies

    def _within(self, orders: list[Order], affordable: float) -> list[Order]:
        """Give all the orders, or as much of each as the time and the limit on runs allow."""
        runner = self._runner

        def total(orders: Sequence[Order]) -> float:
            return sum(look.size(runner, work).work for look, work in orders)

        def count(orders: Sequence[Order]) -> int:
            return sum(look.size(runner, work).count for look, work in orders)

        most = affordable * (ROUND_SHARE if self._work else 1.0)
        if not self._work and not runner.dynamics.traits.has_state:
            most = np.inf  # or the first runs, however long they took, would give no slope at all
        elif not self._work and runner.dynamics.traits.is_compiled:
            most = max(most, GRACE * self._budget.planned / runner.dynamics.cost.replica_seconds)
        if total(orders) > most:
            share = 0.9 * most / total(orders)
            orders = [(look, share * work) for look, work in orders]
            # Runs that replace earlier ones must be longer than those.
            orders = [(x, work) for x, work in orders if not x.restarts or work > 1.25 * x.work]
        # The last to be dropped are new looks, and then the largest orders.
        orders.sort(key=lambda order: (bool(order[0].designs), -order[1]))
        while total(orders) > most:
            orders.pop()
        while count(orders) > runner.lengths.most_runs:
            orders.pop()
            self._answers.lacks_runs = not orders
        return orders

    def _errors_from_means(self, name: str, means: Array, noise: Array) -> Array:
        """Give what the means' errors add to the error of each derived value's slopes."""
        differences = self._differences[name]
        errors = np.zeros((len(means), len(differences.moves.units)))
        linear = self._runner.dynamics.outputs
        if not isinstance(linear, Linear):
            return errors
        own = len(linear.means)
        found = [differences.answer(j, self._problem.options.tolerance) for j in range(own)]
        slopes = np.array([x.sensitivity if x else errors[0] for x in found])
        entries = self._problem.model.layout.entries([name])
        changes = linear.derived.bends(
            means[:own], linear.parameters, slopes, entries, noise[:, :own]
        )
        errors[own:] = np.linalg.norm(changes, axis=0)
        return errors

    def _answer(self, name: str, j: int, of_means: Array) -> Answer | None:
        """Give one objective's answer, and note how it was found."""
        differences = self._differences[name]
        if not (answer := differences.answer(j, self._problem.options.tolerance)):
            return None
        slopes = differences.slopes(j)
        time = sum(x.look.work for x in slopes) / 2 * self._problem.timing.dt
        resolved = self._answers.routes.setdefault("brute force", {}).setdefault(name, {})
        objective = self._problem.objectives[j]
        resolved[objective] = {"step": answer.span, "brute_time": time}
        findings = self._answers.findings
        first = slopes[0]
        if first.look.has_died and self._is_moving:
            findings.append(doubts.of_dying_motion(name, answer.span))
        if first.corner and not differences.moves.is_joint:
            findings.append(doubts.of_corner(name, objective, first, answer.span))
        if first.stair:
            findings.append(doubts.of_stair(name, objective, first.stair, answer.span))
        if self._runner.lengths.is_chaotic and not self._runner.ledger.largest[j]:
            findings.append(doubts.of_no_event(objective))
            answer = replace(answer, trust="coarse")
        return replace(answer, stderr=np.hypot(answer.stderr, of_means))
