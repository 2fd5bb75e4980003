"""Derived values in a solve: made linear at a short run's means, and set right at the end."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from parlss.core.arrays import Array
from parlss.core.layout import Layout
from parlss.model import behaviour
from parlss.model.derived import Derived
from parlss.model.dynamics.linear import Linear, combined
from parlss.model.system import require_distinct
from parlss.model.trajectory.integrate import orbit
from parlss.results.grouping import grouped, only
from parlss.results.result import Nested, Result
from parlss.runtime.loop import ChunkedLoop
from parlss.runtime.record import broadcast_record
from parlss.studies.report import nested
from parlss.survey.problem import Problem
from parlss.survey.record import spin_up

BATCHES, SHARE = 8, 1 / 8  # of the short run; and its share of a trajectory
SAMPLES = 64  # of each batch, from the user's own states
MOST_STEPS = 2**20

Finish = Callable[[Result], Result]


def derived_of(problem: Problem, means: Array) -> tuple[Derived, Problem]:
    """With the problem, less any warning of a parameter that only a derived value reads."""
    model = problem.model
    functions = model.derived if problem.derives else {}
    derived = Derived(functions, problem.dynamics.statistics, model.layout, problem.varied)
    gaps = problem.dynamics.gaps if model.may_have_gaps else None
    derived.settle_on(means, problem.dynamics.parameters, gaps)
    require_distinct([*problem.objectives, *derived.layout.labels()])
    findings = [x for x in problem.findings if x.kind != "unread"]
    unread = [name for x in problem.findings if x.kind == "unread" for name in x.parameters]
    return derived, replace(problem, findings=findings + behaviour.unread(unread, derived.read))


def with_derived(problem: Problem, loop: ChunkedLoop) -> tuple[Problem, Finish]:
    """Collective. The problem with them as more objectives, and what finishes its result."""
    if not problem.derives:
        return problem, lambda result: _for_user(result, problem)
    team = loop.team
    with team.together():
        record = {"batches": _batches(problem, loop)} if team.is_first else None
    batches = broadcast_record(team, record)["batches"]
    means, p = batches.mean(axis=0), problem.dynamics.parameters
    with team.together(alarm=False):
        derived, problem = derived_of(problem, means)
        slopes = derived.in_means(means, p, batches.std(axis=0))
        linear = Linear(
            derived.values(means, p), means, slopes, p, derived.in_parameters(means, p), derived
        )
    statistics = Layout(problem.statistics.shapes | derived.layout.shapes)
    problem = replace(problem, dynamics=combined(problem.dynamics, linear), statistics=statistics)

    def finish(result: Result) -> Result:
        with team.together(alarm=False):
            result = _Correction(problem, derived, linear, batches).of(result)
        return _for_user(result, problem)

    return problem, finish


def _for_user(result: Result, problem: Problem) -> Result:
    shapes = problem.statistics.shapes
    options = result.options | {"objective": problem.shown}
    if arrays := {name: list(shapes[name]) for name in problem.shown if shapes[name]}:
        options["shapes"] = arrays
    if plans := problem.model.layout.subset(problem.varied).plans:
        options["nesting"] = plans
    return grouped(only(replace(result, options=options)))


@np.errstate(over="ignore", invalid="ignore")
def _batches(problem: Problem, loop: ChunkedLoop) -> Array:
    """(batches, objectives) of means."""
    dynamics, timing = problem.dynamics, problem.timing
    if problem.source is not None:
        steps = np.linspace(0, timing.steps, BATCHES * SAMPLES).astype(int)
        states = problem.source.read(steps)[:, None]
        rows = [dynamics.evaluate(u, int(step))[1] for u, step in zip(states, steps, strict=True)]
        return np.reshape(rows, (BATCHES, SAMPLES, -1)).mean(axis=1)
    length = max(1, int(min(SHARE * timing.steps, MOST_STEPS) / BATCHES))
    u = spin_up(dynamics, problem.model.u0.ravel(), timing.spinup, loop.unsaved())[0]
    return orbit(dynamics, u, length * np.arange(BATCHES + 1))[1]


@dataclass(frozen=True)
class _Correction:
    problem: Problem
    derived: Derived
    linear: Linear
    batches: Array

    def of(self, result: Result) -> Result:
        linear = self.linear
        count = len(linear.means)
        means, errors = (np.array([*x.values()]) for x in (result.mean, result.mean_stderr))
        slopes, direct = self._slopes(means[:count])
        change = slopes - linear.in_means
        changed = {"mean": np.append(means[:count], self._values(means[:count]))}
        changed["mean_stderr"] = _widened(errors[:, None], change)[:, 0]
        tables = {k: dict(zip(result.mean, x.tolist(), strict=True)) for k, x in changed.items()}
        names = (
            ("sensitivity", "stderr"),
            ("check", "check_stderr"),
            ("unstable", "unstable_stderr"),
        )
        for pair in names[: 3 if result.unstable else 2]:
            value, error = (self._matrix(getattr(result, name)) for name in pair)
            value[count:] += _product(change, value[:count])
            error = _widened(error, change)
            if pair is not names[2]:
                value[count:] += direct - linear.in_parameters[:, self._entries]
            tables |= {name: self._table(x) for name, x in zip(pair, (value, error), strict=True)}
        return replace(result, **tables)  # type: ignore[arg-type]

    @property
    def _entries(self) -> Array:
        return self.problem.model.layout.entries(self.problem.varied)

    def _matrix(self, table: Nested) -> Array:
        varied = self.problem.model.layout.subset(self.problem.varied)
        return np.array([varied.flatten(row) for row in table.values()])

    def _table(self, matrix: Array) -> Nested:
        varied = self.problem.model.layout.subset(self.problem.varied)
        return nested(matrix, self.problem.objectives, varied)

    def _values(self, means: Array) -> Array:
        return self.derived.values(means, self.linear.parameters)

    def _slopes(self, means: Array) -> tuple[Array, Array]:
        """In the means, and in the varied parameters."""
        p = self.linear.parameters
        direct = self.derived.in_parameters(means, p)[:, self._entries]
        return self.derived.in_means(means, p, self.batches.std(axis=0)), direct


def _product(weights: Array, rows: Array) -> Array:
    """A row of NaN spoils only those sums that it is in."""
    is_spoilt = (weights != 0) @ np.isnan(rows)
    return np.where(is_spoilt, np.nan, weights @ np.nan_to_num(rows))


def _widened(errors: Array, change: Array) -> Array:
    """The errors of all the objectives, once the derived ones have had this change of slopes."""
    own, more = np.split(errors, [change.shape[1]])
    return np.vstack([own, np.sqrt(more**2 + _product(change**2, own**2))])
