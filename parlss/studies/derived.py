"""Derived values in a solve: made linear at a short run's means, and set right at the end."""

from dataclasses import replace

import numpy as np

from parlss.core.arrays import Array
from parlss.core.findings import Kind, of_kinds
from parlss.core.layout import Layout
from parlss.core.table import Table
from parlss.model import behaviour
from parlss.model.derived import Derived
from parlss.model.dynamics.linear import Linear
from parlss.model.series import regrouped
from parlss.model.simulation import Simulation
from parlss.model.system import require_distinct
from parlss.model.trajectory.integrate import orbit
from parlss.runtime.loop import ChunkedLoop
from parlss.runtime.record import broadcast_record
from parlss.studies.study import Study
from parlss.survey.problem import Problem
from parlss.survey.record import spin_up

# The short run has BATCHES batches, and is the share SHARE of a trajectory.
BATCHES, SHARE = 8, 1 / 8
SAMPLES = 64  # the user's own states that are sampled for each batch
MOST_STEPS = 2**20


def derived_of(problem: Problem, means: Array) -> tuple[Derived, Problem]:
    """Set the derived values up, and drop any warning about a parameter that only they read."""
    model = problem.model
    functions = model.derived if problem.derives else {}
    derived = Derived(functions, problem.dynamics.statistics, model.layout, problem.varied)
    derived.settle_on(means, problem.dynamics.parameters, problem.gaps)
    require_distinct([*problem.objectives, *derived.layout.labels()])
    findings = [x for x in problem.findings if x.kind is not Kind.UNREAD]
    unread = [name for x in of_kinds(problem.findings, Kind.UNREAD) for name in x.parameters]
    findings += behaviour.unread(unread, derived.read, model.layout)
    return derived, replace(problem, findings=findings)


def with_derived(study: Study) -> Study:
    """Collective. Add the derived values' linear forms to the study's objectives."""
    problem = study.problem
    team = study.team
    if not problem.derives:
        return study
    with team.together(), study.stopwatch.phase("setup"):
        record = {"batches": _batches(problem, study.loop())} if team.is_first else None
    batches = broadcast_record(team, record)["batches"]
    means = batches.mean(axis=0)
    spreads = batches.std(axis=0)
    p = problem.dynamics.parameters
    with team.together(alarm=False):
        derived, problem = derived_of(problem, means)
        linear = Linear(
            at_centre=derived.values(means, p),
            means=means,
            spreads=spreads,
            in_means=derived.in_means(means, p, spreads),
            parameters=p,
            in_parameters=derived.in_parameters(means, p),
            derived=derived,
        )
    statistics = Layout(problem.statistics.shapes | derived.layout.shapes)
    dynamics = problem.dynamics.with_outputs(linear)
    return replace(study, problem=replace(problem, dynamics=dynamics, statistics=statistics))


@np.errstate(over="ignore", invalid="ignore")
def _batches(problem: Problem, loop: ChunkedLoop) -> Array:
    """Give the means (batches, objectives) of a short run, or of samples of the user's states."""
    dynamics, timing = problem.dynamics, problem.timing
    if isinstance(problem.model, Simulation):
        first = problem.model.first_runs
        columns = Layout(first.shapes).entries(dynamics.statistics.shapes)
        late = first.means[:, first.means.shape[1] // 2 :, columns]
        return regrouped(late.reshape(-1, len(columns)), BATCHES)
    if problem.source is not None:
        steps = np.linspace(0, timing.steps, BATCHES * SAMPLES).astype(int)
        states = problem.source.read(steps)[:, None]
        rows = [dynamics.evaluate(u, int(step))[1] for u, step in zip(states, steps, strict=True)]
        return np.reshape(rows, (BATCHES, SAMPLES, -1)).mean(axis=1)
    length = max(1, int(min(SHARE * timing.steps, MOST_STEPS) / BATCHES))
    u = spin_up(dynamics, problem.model.u0.ravel(), timing.spinup, loop.unsaved())[0]
    return orbit(dynamics, u, length * np.arange(BATCHES + 1))[1]


def at_own_means(table: Table, study: Study) -> Table:
    """Collective. Move the derived values and their slopes to the table's own, sharper means."""
    problem = study.problem
    linear = problem.dynamics.outputs
    if not isinstance(linear, Linear):
        return table
    count = len(linear.means)
    means = table.mean[:count]
    p = linear.parameters
    with study.team.together(alarm=False):
        values = linear.derived.values(means, p)
        change = linear.derived.in_means(means, p, linear.spreads) - linear.in_means
        direct = linear.derived.in_parameters(means, p) - linear.in_parameters
    direct = direct[:, problem.model.layout.entries(problem.varied)]

    def moved(slopes: Array, direct: Array | float) -> Array:
        own, derived = np.split(slopes, [count])
        return np.vstack([own, derived + _product(change, own) + direct])

    table = replace(
        table,
        mean=np.append(means, values),
        mean_stderr=_widened(table.mean_stderr[:, None], change)[:, 0],
        sensitivity=moved(table.sensitivity, direct),
        stderr=_widened(table.stderr, change),
        check=moved(table.check, direct),
        check_stderr=_widened(table.check_stderr, change),
    )
    if table.unstable is None or table.unstable_stderr is None:
        return table
    unstable_error = _widened(table.unstable_stderr, change)
    return replace(table, unstable=moved(table.unstable, 0.0), unstable_stderr=unstable_error)


def _product(weights: Array, rows: Array) -> Array:
    """Compute weights @ rows, so that a row of NaN spoils only the sums in which it has weight."""
    is_spoilt = (weights != 0) @ np.isnan(rows)
    return np.where(is_spoilt, np.nan, weights @ np.nan_to_num(rows))


def _widened(errors: Array, change: Array) -> Array:
    """Widen the derived values' errors, for this change of their slopes in the means."""
    own, more = np.split(errors, [change.shape[1]])
    return np.vstack([own, np.sqrt(more**2 + _product(change**2, own**2))])
