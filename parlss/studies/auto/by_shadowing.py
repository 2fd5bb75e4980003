"""The routes of `--response auto` that solve the KKT system: shadowing, and the full response."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from parlss.core.arrays import TINY, Array
from parlss.core.errors import ComputationError, TooLarge
from parlss.core.findings import Finding, Kind, of_kinds
from parlss.core.table import VERDICTS, VOUCHED, Table
from parlss.runs.check import SPAN
from parlss.shadowing.schemes import FEW_VARIABLES, SCHEMES
from parlss.studies.adjoint_size import adjoint_size
from parlss.studies.auto.answers import Answer, Answers
from parlss.studies.solution import Solution
from parlss.studies.solve import solve
from parlss.studies.study import Study
from parlss.survey.plan import PilotResult

ADJOINT_SHARE = 0.5  # of the budget, by nominal speeds, which are cautious
SHARE = 0.25  # of the budget, that one solve may take before it has shown its worth
LENGTHENING, MOST_SOLVES = 4, 3
TRIAL_LYAPUNOV_TIMES = 8000  # the fewest in which the unstable part can be seen to settle
FULL_COST, COMPILING_SECONDS = 5.0, 1.0  # in plain solves; and of its kernels
NEAR_ZERO = 0.01  # of a mean's size, for a unit change of the parameter's logarithm


class Shadowing:
    """Collective."""

    def __init__(self, study: Study, pilot: PilotResult, answers: Answers) -> None:
        self._study = study
        self._problem = study.problem
        self._pilot = pilot
        self._budget = study.budget
        self._answers = answers

    def try_exact(self) -> None:
        """For motion that the pilot found free of chaos. It runs longer while that helps."""
        problem = self._problem
        steps = problem.timing.steps
        # Where the nominal speed is only a guess, the pilot has shown the real one.
        seconds = max(self._nominal_seconds(steps), self._guess_from_pilot(steps))
        if seconds > SHARE * self._budget.planned:
            return
        for _ in range(MOST_SOLVES):
            start = self._budget.spent()
            names = [x for x in self._answers.open_names() if x not in problem.options.span]
            if not names:
                return
            shortfalls = self._offer(self._solve("shadowing", names, steps))
            seconds = LENGTHENING * (self._budget.spent() - start)
            may_go_on = problem.source is None and not problem.dynamics.traits.is_forced
            is_short = any(1 < x < np.inf for x in shortfalls.values())
            if not is_short or not may_go_on or seconds > SHARE * self._budget.planned_left():
                return
            steps *= LENGTHENING

    def full_trial_seconds(self) -> float:
        """Nominal; infinite where there is no such route."""
        problem = self._problem
        dynamics = problem.dynamics
        scheme = SCHEMES.get(problem.options.scheme or "")
        is_open = (
            dynamics.derivatives.curvature
            and not dynamics.traits.is_forced
            and problem.source is None
        )
        if not is_open or not self._pilot.is_chaotic or (scheme and not scheme.holds_flow_maps):
            return np.inf
        return COMPILING_SECONDS + FULL_COST * dynamics.cost.nominal_seconds(
            self._trial_steps, min(dynamics.size, 2 * FEW_VARIABLES)
        )

    def try_full(self, waits: dict[str, float]) -> None:
        """`waits` are brute force's nominal seconds for each parameter."""
        trial_seconds = self.full_trial_seconds() - COMPILING_SECONDS
        if trial_seconds + COMPILING_SECONDS > SHARE * self._budget.planned_left():
            return
        names = [name for name in waits if name not in self._problem.options.span]
        if not names:
            return
        count = 1.0  # in lengths of the trial
        for _ in range(MOST_SOLVES):
            trajectories = min(int(count), 1 + int(np.sqrt(count)) // 2 * 2)
            steps = int(count * self._trial_steps / trajectories)
            shortfalls = self._offer(self._solve("full", names, steps, trajectories=trajectories))
            needs = {name: 1.15 * count * x**2 for name, x in shortfalls.items() if x > 1}
            names = [name for name, x in needs.items() if x * trial_seconds < waits[name]]
            count = max((needs[name] for name in names), default=0.0)
            if not names or count * trial_seconds > self._budget.planned_left() / 2:
                return

    def gradients(self, names: list[str]) -> dict[str, Array]:
        """Give the adjoint's gradients (entries, objectives) in these arrays, from all the ranks.

        They stand as answers until runs have corrected them. With no adjoint in reach, they are 0.
        """
        problem = self._problem
        seconds = ADJOINT_SHARE * min(self._budget.planned, self._budget.left())
        solution = None
        if size := adjoint_size(self._study, self._pilot, seconds):
            steps = min(size.steps_in(seconds, self._study), LENGTHENING * problem.timing.steps)
            if problem.source or problem.dynamics.traits.is_forced:
                steps, trajectories = min(steps, problem.timing.steps), 1
            else:  # which need no serial pass, but each need a spin-up
                shortest = max(size.least_steps, 2 * problem.timing.spinup)
                trajectories = max(1, min(self._study.team.size, steps // shortest))
                steps = max(steps // trajectories, size.least_steps)
            solution = self._solve("shadowing", names, steps, trajectories, check=False)
        else:
            message = (
                "an adjoint would not fit in the budget, so runs alone measured "
                f"{', '.join(names)}; for a sharper gradient, give a larger --budget, or more ranks"
            )
            self._answers.findings.append(Finding(Kind.FAILED_ROUTE, message, subject="adjoint"))
        layout = problem.model.layout
        if solution is None:
            return {x: np.zeros((len(layout.entries([x])), len(problem.objectives))) for x in names}
        self._note(solution)
        table = solution.table
        for name, row in itertools.product(names, range(len(table.labels))):
            answer = self._answer(table, row, name)
            trust = max(answer.trust, "partial", key=VERDICTS.index)  # as nothing has checked it
            self._answers.offer(row, name, replace(answer, trust=trust, shortfall=np.inf))
        return {name: table.sensitivity[:, table.columns(name)[0]].T for name in names}

    @property
    def _trial_steps(self) -> int:
        return int(TRIAL_LYAPUNOV_TIMES * self._pilot.correlation_steps)

    def _nominal_seconds(self, steps: int) -> float:
        dynamics = self._problem.dynamics
        entries = len(self._problem.model.layout.entries(self._problem.varied))
        tangents = min(dynamics.whole_size, FEW_VARIABLES) + (
            1 if dynamics.derivatives.pull_back else entries
        )
        return dynamics.cost.nominal_seconds(steps, tangents)

    def _guess_from_pilot(self, steps: int) -> float:
        dynamics = self._problem.dynamics
        if dynamics.traits.is_compiled:
            return 0.0
        piloted = dynamics.cost.nominal_seconds(self._problem.timing.spinup + steps // 2)
        return self._nominal_seconds(steps) * self._budget.spent() / piloted

    def _solve(
        self,
        response: str,
        names: list[str],
        steps: int,
        trajectories: int = 1,
        check: bool = True,
    ) -> Solution | None:
        """Solve for these parameters. A failure is a warning, and the next route takes them."""
        problem = self._problem
        indices = map(problem.varied.index, names)
        # The name ends in "None", as it does in the checkpoints of release 0.3.
        folder = "-".join(map(str, [response, steps, *indices, trajectories, None]))
        try:
            with self._study.inner(
                folder[:200],
                replace(problem, timing=replace(problem.timing, steps=steps), varied=names),
                response=response,
                scheme=problem.options.scheme or "auto",
                trajectories=trajectories,
                check=check,
            ) as study:
                return solve(study)
        except (ComputationError, TooLarge) as error:
            message = f"the {response} route failed, so brute force took over: {error}"
            self._answers.findings.append(Finding(Kind.FAILED_ROUTE, message, subject=response))
            return None

    def _offer(self, solution: Solution | None) -> dict[str, float]:
        """Offer the slopes that are vouched for, and give each parameter's worst shortfall.

        That is infinite where the route cannot be vouched for.
        """
        if solution is None:
            return {}
        table = solution.table
        narrow = of_kinds(solution.findings, Kind.NARROW)
        self._answers.findings += narrow
        shortfalls = dict.fromkeys(table.names, 0.0)
        for column, name in enumerate(table.names):
            for row, objective in enumerate(table.labels):
                is_narrow = any(objective in x.objectives and name in x.parameters for x in narrow)
                shortfall = np.inf
                if table.trust[row, column] in VOUCHED and not is_narrow:
                    answer = self._answer(table, row, name)
                    self._answers.offer(row, name, answer)
                    self._note(solution)
                    shortfall = answer.shortfall
                shortfalls[name] = max(shortfalls[name], shortfall)
        return shortfalls

    def _note(self, solution: Solution) -> None:
        """Keep the solve that gave an answer, with the settings that would repeat it."""
        self._answers.solved = solution
        settings: dict[str, Any] = {**solution.settings, "trajectories": solution.trajectories}
        repeats = ("response", "wrt", "time", "dt", "spinup", "scheme", "trajectories", "seed")
        self._answers.routes[settings["response"]] = {name: settings[name] for name in repeats}
        self._answers.findings += of_kinds(solution.findings, Kind.DAMAGED, Kind.UNRECOGNISED)

    def _answer(self, table: Table, row: int, name: str) -> Answer:
        problem = self._problem
        entries, column = table.columns(name)
        error = table.stderr[row, entries]
        span = table.check_span[row, column]
        # The tolerance is relative to the whole array that the objective is an entry of.
        group = next((x for x in problem.arrays if row in x), [row])
        size = np.linalg.norm(table.sensitivity[group, entries])
        if size < 3 * np.linalg.norm(error):  # the slope seems to be zero
            values = problem.dynamics.parameters[problem.model.layout.at(name)]
            level = max(abs(table.mean[row]), self._pilot.magnitudes.max())
            size = max(size, NEAR_ZERO * level / (abs(values).max() or span / SPAN))
        return Answer(
            sensitivity=table.sensitivity[row, entries],
            stderr=error,
            check=table.check[row, entries],
            check_stderr=table.check_stderr[row, entries],
            trust=table.trust[row, column],
            route=table.route[row, column],
            span=0.0,
            check_span=span,
            shortfall=float(error.max() / (problem.options.tolerance * size + TINY)),
        )
