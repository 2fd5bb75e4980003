"""The best answer so far for each derivative, from whichever route, and their joint solution."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parlss.core.arrays import Array, Arrays
from parlss.core.findings import Finding, Kind
from parlss.core.table import BY_NAME, MEANS, Table
from parlss.runtime.advice import duration
from parlss.studies.solution import Solution
from parlss.survey.plan import PilotResult
from parlss.survey.problem import Problem


@dataclass(frozen=True)
class Answer:
    """One objective's slopes in one parameter, under the names that a `Table` has for them."""

    sensitivity: Array  # (entries,), as are the next three
    stderr: Array
    check: Array
    check_stderr: Array
    trust: str
    route: str
    span: float
    check_span: float
    shortfall: float  # the error over that which the tolerance asks for


class Answers:
    def __init__(self, problem: Problem, pilot: PilotResult | None) -> None:
        self._problem = problem
        self._pilot = pilot
        varied = problem.model.layout.subset(problem.varied)
        self._table = Table.blank(problem.statistics, varied, "brute force")
        self._shortfalls: dict[tuple[int, str], float] = {}  # of the answers in the table
        self.findings: list[Finding] = []
        self.solved: Solution | None = None  # the last solve that gave an answer
        self.means: tuple[Array, Array] | None = None  # by brute force, with their errors
        self.routes: dict[str, Any] = {}  # what each one resolved
        self.seconds_more = 0.0  # that the tolerance would take; infinite if no time would do
        self.lacks_runs = False  # it was the limit on runs that ended the work
        self.runs: Arrays = {}

    def offer(self, row: int, name: str, answer: Answer) -> None:
        """Take this answer, unless the one before it was at least as near to the tolerance."""
        if self._shortfalls.get((row, name), np.nan) <= answer.shortfall:
            return
        self._shortfalls[row, name] = answer.shortfall
        entries, column = self._table.columns(name)
        for key, array in self._table.arrays().items():
            if key not in MEANS:
                array[row, column if key in BY_NAME else entries] = getattr(answer, key)

    @property
    def is_empty(self) -> bool:
        return not self._shortfalls

    def open_objectives(self, name: str) -> set[int]:
        """The rows whose slopes in this parameter are short of the tolerance."""
        rows = range(len(self._table.labels))
        return {row for row in rows if self._shortfalls.get((row, name), np.inf) > 1}

    def open_names(self) -> list[str]:
        return [name for name in self._problem.varied if self.open_objectives(name)]

    def solution(self, doubts: list[Finding]) -> Solution:
        """All the answers. `doubts` are of the study as a whole."""
        stopped = self._stopped()
        # Runs across a corner give neither side's derivative, and have a warning of their own.
        differenced = {
            name for _, name in self._shortfalls if name in self.routes.get("brute force", ())
        }
        findings = [
            x
            for x in doubts
            if x.voids or x.kind is not Kind.CORNER or x.subject not in differenced
        ]
        findings += self.findings
        table = self._table.voided_by(findings)
        history = {"attractor": self._pilot.attractor if self._pilot else np.zeros((0, 1))}
        solution = self.solved or Solution(table, [], self._problem.timing.steps, history)
        mean, mean_error = self.means or (solution.table.mean, solution.table.mean_stderr)
        options = self._problem.options
        limits = {"response": "auto", "tolerance": options.tolerance, "runs": options.runs}
        limits["budget"] = options.budget if np.isfinite(options.budget) else None
        limits["span"] = dict(options.span)
        return replace(
            solution,
            table=replace(table, mean=mean, mean_stderr=mean_error),
            findings=findings,
            settings=solution.settings | limits | {"routes": self.routes},
            stopped=stopped,
            runs=self.runs or solution.runs,
        )

    def _stopped(self) -> dict[str, Any]:
        names = self.open_names()
        if not names:
            return {"reason": "tolerance", "seconds_more": 0.0}
        is_budget = 0 < self.seconds_more < np.inf
        options = self._problem.options
        message = f"the slopes in {', '.join(names)} are short of --tolerance {options.tolerance:g}"
        if self.lacks_runs:
            message = f"the {options.runs} runs are used up, and {message}; give more --runs"
        elif is_budget:
            message = (
                f"the budget of {options.budget:g} s ran out, and {message}; that would take about "
                f"{duration(self.seconds_more)} more on these ranks"
            )
        else:
            message += (
                ", and more time would not help, as where a forcing ends, a run blows up, or a "
                "large array's gradient has more patterns than runs can measure"
            )
        self.findings.append(Finding(Kind.STOPPED, message))
        reason = "runs" if self.lacks_runs else "budget" if is_budget else "model"
        return {"reason": reason, "seconds_more": self.seconds_more if is_budget else None}
