"""The best answer so far for each derivative, from whichever route, and the Result of them all."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parlss.core.arrays import Array
from parlss.core.findings import Finding, is_voided, messages
from parlss.results.result import Nested, Result
from parlss.runtime.advice import duration
from parlss.studies.check import shaped
from parlss.studies.report import delivery_options, versions
from parlss.studies.study import Session
from parlss.survey.plan import PilotResult
from parlss.survey.problem import Problem, describe_problem


@dataclass(frozen=True)
class Answer:
    value: Array  # (entries,), as are the error and the check's two
    error: Array
    trust: str
    route: str
    span: float
    check: Array
    check_error: Array
    check_span: float
    shortfall: float  # the error over that which the tolerance asks for


class Answers:
    def __init__(self, problem: Problem, pilot: PilotResult, session: Session) -> None:
        self._problem = problem
        self._pilot = pilot
        self._session = session
        self._best: dict[tuple[str, str], Answer] = {}
        self.findings: list[Finding] = []
        self.solved: Result | None = None  # the last solve that gave an answer
        self.means: tuple[Array, Array] | None = None  # by brute force, with their errors
        self.routes: dict[str, Any] = {}  # what each one resolved
        self.seconds_more = 0.0  # that the tolerance would take; infinite if no time would do

    def offer(self, objective: str, name: str, answer: Answer) -> None:
        best = self._best.get((objective, name))
        if best is None or not best.shortfall <= answer.shortfall:
            self._best[objective, name] = answer

    @property
    def is_empty(self) -> bool:
        return not self._best

    def open_objectives(self, name: str) -> set[int]:
        """Those that are short of the tolerance."""
        found = (self._best.get((objective, name)) for objective in self._problem.objectives)
        return {j for j, answer in enumerate(found) if answer is None or answer.shortfall > 1}

    def open_names(self) -> list[str]:
        return [name for name in self._problem.varied if self.open_objectives(name)]

    def result(self) -> Result:
        """Collective."""
        session = self._session
        stopped = self._stopped()
        base = self.solved or self._without_a_solve()
        means: dict[str, Any] = {}
        if self.means is not None:
            columns = (dict(zip(base.mean, x.tolist(), strict=True)) for x in self.means)
            means = dict(zip(("mean", "mean_stderr"), columns, strict=True))
        options = self._problem.options
        resolved = {name: getattr(options, name) for name in ("response", "tolerance", "budget")}
        resolved |= {"routes": self.routes, **delivery_options(self._problem)}
        return replace(
            base,
            **means,
            **self._tables(),
            regularization=dict.fromkeys(self._problem.varied, 0.0) | base.regularization,
            warnings=messages(self.findings),
            seconds=session.seconds(),
            options=base.options | describe_problem(self._problem) | resolved,
            stopped=stopped,
            unstable=None,
            unstable_stderr=None,
        )

    def _tables(self) -> dict[str, Any]:
        problem = self._problem
        names = {"sensitivity": "value", "stderr": "error", "check": "check"}
        names |= {"check_stderr": "check_error"}
        plain = ("trust", "route", "span", "check_span")
        tables: dict[str, Nested] = {key: {} for key in (*names, *plain)}
        for objective in problem.objectives:
            for name in problem.varied:
                shape = problem.model.layout.shapes[name]
                nothing = np.full(shape, np.nan).ravel()
                missing = Answer(
                    nothing,
                    nothing,
                    "unreliable",
                    "brute force",
                    0.0,
                    nothing,
                    nothing,
                    np.nan,
                    np.inf,
                )
                answer = self._best.get((objective, name), missing)
                if is_voided(self.findings, objective, name):
                    answer = replace(answer, trust="unreliable")
                entry = {key: shaped(getattr(answer, x), shape) for key, x in names.items()}
                for key, x in (entry | {key: getattr(answer, key) for key in plain}).items():
                    tables[key].setdefault(objective, {})[name] = x
        return tables

    def _stopped(self) -> dict[str, Any]:
        names = self.open_names()
        if not names:
            return {"reason": "tolerance", "seconds_more": 0.0}
        is_budget = 0 < self.seconds_more < np.inf
        options = self._problem.options
        message = f"the slopes in {', '.join(names)} are short of --tolerance {options.tolerance:g}"
        if is_budget:
            message = (
                f"the budget of {options.budget:g} s ran out, and {message}; that would take about "
                f"{duration(self.seconds_more)} more on these ranks"
            )
        else:
            message += ", and more time would not help, as where a forcing ends or a run blows up"
        self.findings.append(Finding("stopped", message))
        reason = "budget" if is_budget else "model"
        return {"reason": reason, "seconds_more": self.seconds_more if is_budget else None}

    def _without_a_solve(self) -> Result:
        problem = self._problem
        team = self._session.team
        unknown = dict.fromkeys(problem.objectives, np.nan)
        unused = ("scheme", "mode", "alpha", "window", "regularization", "block", "directions")
        return Result(
            mean=unknown,
            mean_stderr=unknown,
            sensitivity={},
            stderr={},
            regularization={},
            warnings=[],
            ranks=team.size * team.space.size,
            steps=problem.timing.steps,
            solver={"backend": "none", "ksp": "none", "iterations": 0, "residual": 0.0},
            seconds={},
            options=dict.fromkeys(unused) | {"solver": None, "trajectories": 1},
            versions=versions("none"),
            _history={"attractor": self._pilot.attractor},
        )
