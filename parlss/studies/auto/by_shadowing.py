"""The routes of `--response auto` that solve the KKT system: shadowing, and the full response."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from parlss.core.arrays import TINY, Array
from parlss.core.errors import ComputationError, TooLarge
from parlss.core.findings import Finding
from parlss.results.result import Result
from parlss.runs.check import STEP
from parlss.runtime.budget import Budget
from parlss.shadowing.schemes import FEW_VARIABLES, SCHEMES
from parlss.studies.auto.answers import Answer, Answers
from parlss.studies.check import VOUCHED, columns
from parlss.studies.solve import solve
from parlss.studies.study import Session
from parlss.survey.plan import PilotResult
from parlss.survey.problem import Problem
from parlss.survey.record import FEWEST_BLOCKS

SHARE = 0.25  # of the budget, that one solve may take before it has shown its worth
LENGTHENING, MOST_SOLVES = 4, 3
TRIAL_LYAPUNOV_TIMES = 8000  # the fewest in which the unstable part can be seen to settle
FULL_COST, COMPILING_SECONDS = 5.0, 1.0  # in plain solves; and of its kernels
NEAR_ZERO = 0.01  # of a mean's size, for a unit change of the parameter's logarithm
OTHER_GAMMA = 100.0  # times a gradient's own, to see in which direction that matters


class Shadowing:
    """Collective."""

    def __init__(
        self,
        problem: Problem,
        pilot: PilotResult,
        session: Session,
        budget: Budget,
        answers: Answers,
    ) -> None:
        self._problem = problem
        self._pilot = pilot
        self._session = session
        self._budget = budget
        self._answers = answers

    def try_exact(self) -> None:
        """For motion that the pilot found free of chaos. It runs longer while that helps."""
        problem = self._problem
        steps = problem.timing.steps
        # Where the nominal speed is only a guess, the pilot has shown the real one.
        seconds = max(self._nominal_seconds(steps), self._guess_from_pilot(steps))
        if seconds > SHARE * self._budget.seconds:
            return
        for _ in range(MOST_SOLVES):
            start = self._budget.spent()
            names = self._answers.open_names()
            shortfalls = self._offer(*self._solve("shadowing", names, steps))
            seconds = LENGTHENING * (self._budget.spent() - start)
            may_go_on = problem.source is None and not problem.dynamics.is_forced
            is_short = any(1 < x < np.inf for x in shortfalls.values())
            if not is_short or not may_go_on or seconds > SHARE * self._budget.left():
                return
            steps *= LENGTHENING

    def full_trial_seconds(self) -> float:
        """Nominal; infinite where there is no such route."""
        problem = self._problem
        dynamics = problem.dynamics
        scheme = SCHEMES.get(problem.options.scheme or "")
        is_open = dynamics.exact and not dynamics.is_forced and problem.source is None
        is_open &= not dynamics.lacks_curvature
        if not is_open or not self._pilot.is_chaotic or (scheme and not scheme.holds_flow_maps):
            return np.inf
        return COMPILING_SECONDS + FULL_COST * dynamics.nominal_seconds(
            self._trial_steps, min(dynamics.size, 2 * FEW_VARIABLES)
        )

    def try_full(self, waits: dict[str, float]) -> None:
        """`waits` are brute force's nominal seconds for each parameter."""
        trial_seconds = self.full_trial_seconds() - COMPILING_SECONDS
        if trial_seconds + COMPILING_SECONDS > SHARE * self._budget.left():
            return
        names = list(waits)
        count = 1.0  # in lengths of the trial
        for _ in range(MOST_SOLVES):
            trajectories = min(int(count), 1 + int(np.sqrt(count)) // 2 * 2)
            steps = int(count * self._trial_steps / trajectories)
            shortfalls = self._offer(*self._solve("full", names, steps, trajectories=trajectories))
            needs = {name: 1.15 * count * x**2 for name, x in shortfalls.items() if x > 1}
            names = [name for name, x in needs.items() if x * trial_seconds < waits[name]]
            count = max((needs[name] for name in names), default=0.0)
            if not names or count * trial_seconds > self._budget.left() / 2:
                return

    def gradients(self, name: str) -> Array | None:
        """(entries, columns): each objective's, and then their changes with γ."""
        steps = self._problem.timing.steps
        share = SHARE * self._budget.seconds / 2 / self._nominal_seconds(steps)
        steps = max(int(steps * min(share, 1.0)), FEWEST_BLOCKS * round(self._pilot.natural_steps))
        first = self._solve("shadowing", [name], steps, check=False)[0]
        if first is None:
            return None
        self._answers.solved = self._answers.solved or first
        gradient = columns(first.sensitivity, name)
        if not (gamma := first.regularization[name]):
            return gradient
        other = self._solve(
            "shadowing", [name], steps, check=False, regularization=OTHER_GAMMA * gamma
        )[0]
        change = [] if other is None else [columns(other.sensitivity, name) - gradient]
        return np.hstack([gradient, *change])

    @property
    def _trial_steps(self) -> int:
        return int(TRIAL_LYAPUNOV_TIMES * self._pilot.correlation_steps)

    def _nominal_seconds(self, steps: int) -> float:
        dynamics = self._problem.dynamics
        entries = len(self._problem.model.layout.entries(self._problem.varied))
        tangents = min(dynamics.whole_size, FEW_VARIABLES) + (1 if dynamics.pulls_back else entries)
        return dynamics.nominal_seconds(steps, tangents)

    def _guess_from_pilot(self, steps: int) -> float:
        dynamics = self._problem.dynamics
        if dynamics.exact:
            return 0.0
        piloted = dynamics.nominal_seconds(self._problem.timing.spinup + steps // 2)
        return self._nominal_seconds(steps) * self._budget.spent() / piloted

    def _solve(
        self, response: str, names: list[str], steps: int, **changes: Any
    ) -> tuple[Result | None, list[Finding]]:
        """None where this route fails, which leaves the slopes to the next."""
        problem = self._problem
        given = problem.options
        changes = {"response": response, "wrt": names, "trajectories": 1, "check": True, **changes}
        changes["scheme"] = given.scheme or "auto"
        if given.checkpoint:
            label = "-".join(map(str, [response, steps, *map(problem.varied.index, names)]))
            label += "".join(f"-{changes.get(x)}" for x in ("trajectories", "regularization"))
            changes["checkpoint"] = os.path.join(given.checkpoint, label[:200])
        timing = replace(problem.timing, steps=steps, chosen=[])
        part = replace(problem, options=replace(given, **changes), timing=timing, varied=names)
        try:
            with self._session.on_fresh_team() as session:
                return solve(part, session)
        except (ComputationError, TooLarge) as error:
            message = f"the {response} route failed, so brute force took over: {error}"
            self._answers.findings.append(Finding(f"{response} route", message))
            return None, []

    def _offer(self, result: Result | None, findings: list[Finding]) -> dict[str, float]:
        """Each parameter's worst shortfall: infinite where the route cannot be vouched for."""
        if result is None:
            return {}
        narrow = [x for x in findings if x.kind.startswith("narrow")]
        self._answers.findings += narrow
        shortfalls: dict[str, float] = {}
        for name in result.regularization:
            for objective in result.mean:
                is_narrow = any(objective in x.objectives and name in x.parameters for x in narrow)
                shortfall = np.inf
                if result.trust[objective][name] in VOUCHED and not is_narrow:
                    answer = self._answer(result, objective, name)
                    self._answers.offer(objective, name, answer)
                    self._note(result, findings)
                    shortfall = answer.shortfall
                shortfalls[name] = max(shortfalls.get(name, 0.0), shortfall)
        return shortfalls

    def _note(self, result: Result, findings: list[Finding]) -> None:
        self._answers.solved = result
        repeats = ("response", "wrt", "time", "dt", "spinup", "scheme", "trajectories", "seed")
        route = result.options["response"]
        self._answers.routes[route] = {name: result.options[name] for name in repeats}
        self._answers.findings += [x for x in findings if x.kind in ("damaged", "anew")]

    def _answer(self, result: Result, objective: str, name: str) -> Answer:
        tables = result.sensitivity, result.stderr, result.check, result.check_stderr
        value, error, check, check_error = (np.ravel(x[objective][name]) for x in tables)
        labels = self._problem.objectives
        index = labels.index(objective)
        group = next((x for x in self._problem.arrays if index in x), [index])
        size = np.linalg.norm([result.sensitivity[labels[j]][name] for j in group])
        span = result.check_span[objective][name]
        if size < 3 * np.linalg.norm(error):
            unit = abs(np.array(result.options["params"][name])).max() or span / STEP
            level = max(abs(result.mean[objective]), self._pilot.magnitudes.max())
            size = max(size, NEAR_ZERO * level / unit)
        return Answer(
            value=value,
            error=error,
            trust=result.trust[objective][name],
            route=result.options["response"],
            span=0.0,
            check=check,
            check_error=check_error,
            check_span=span,
            shortfall=float(error.max() / (self._problem.options.tolerance * size + TINY)),
        )
