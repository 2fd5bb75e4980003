"""Sets a short brute force beside a result, and takes back any verdict that it contradicts."""

from dataclasses import replace
from functools import partial

import numpy as np

from parlss.core.arrays import Array, Arrays
from parlss.core.errors import RUN_FAILURES, TimeIsUsed
from parlss.core.findings import Finding, Kind
from parlss.core.table import Table
from parlss.core.text import measured
from parlss.model.dynamics.linear import Linear
from parlss.runs.check import Claim, Gap, check
from parlss.runs.lengths import Lengths
from parlss.runs.moves import moves_of
from parlss.runs.runner import runner_of
from parlss.runtime.resources import one_thread
from parlss.shadowing.setup import RunSetup
from parlss.studies.solution import Solution
from parlss.studies.study import Study
from parlss.survey.problem import Problem
from parlss.survey.record import spin_up_grid

SHARE = 0.075  # the first look of the check takes this share of the solve's nominal time
# The full response gets this many times more, as it costs four solves and is vouched for.
FOR_FULL = 8.0
LEAST_SECONDS = 0.02  # a compiled model's check may take this long, however short the solve
SHORTEST = 8  # a replica has at least the solve's steps over this


def with_check(solution: Solution, setup: RunSetup, is_chaotic: bool, study: Study) -> Solution:
    """Collective. Add the check to a solution. If the check fails, warn, and keep the solution."""
    study.progress.label = "check, "
    table = solution.table
    runs: Arrays = {}
    try:
        with study.on_fresh_team() as fresh, study.stopwatch.phase("check"), one_thread():
            table, findings, runs = _checked(solution, setup, is_chaotic, fresh)
    except (*RUN_FAILURES, TimeIsUsed) as error:
        findings = [Finding(Kind.UNCHECKED, f"the result could not be checked: {error}")]
    table = table.voided_by(findings)
    return replace(solution, table=table, findings=solution.findings + findings, runs=runs)


@np.errstate(all="ignore")
def _checked(
    solution: Solution, setup: RunSetup, is_chaotic: bool, study: Study
) -> tuple[Table, list[Finding], Arrays]:
    """Run the check. It gives the table with its slopes filled in, the gaps, and the runs."""
    problem = study.problem
    table = solution.table
    loop = study.loop("check")
    # A simulator may have a buffer or a time limit that longer calls than the solve's would break.
    longest_call = max(spin_up_grid(problem.timing.spinup).block, solution.settings["block"])
    clock = replace(problem.dynamics.clock, longest_call=longest_call)
    problem = replace(problem, dynamics=replace(problem.dynamics, clock=clock))
    lengths = Lengths(problem.timing.spinup, problem.timing.steps // SHORTEST, is_chaotic)
    runner = runner_of(problem, lengths, loop)
    claims = []
    for name in table.names:
        entries, column = table.columns(name)
        at = problem.model.layout.at(name)
        moves = moves_of(name, at, problem.dynamics, partial(study.survey, loop))
        value = table.sensitivity[:, entries].T
        error = _of_linear_forms(table.stderr[:, entries], problem).T
        claims.append(Claim(moves, value, error, table.trust[:, column]))
    steps = _seconds(setup, solution) / runner.dynamics.cost.replica_seconds
    found = dict(zip(table.names, check(runner, claims, steps), strict=True))
    findings = [_finding(gap, problem, name) for name, x in found.items() for gap in x.gaps]
    if unchecked := [name for name, x in found.items() if np.isnan(x.value).any()]:
        message = f"{', '.join(unchecked)} could not be checked: with a small move, "
        findings.append(
            Finding(Kind.UNCHECKED, message + runner.ledger.failure, parameters=unchecked)
        )
    table = replace(
        table,
        check=np.vstack([x.value for x in found.values()]).T,
        check_stderr=np.vstack([x.error for x in found.values()]).T,
        check_span=np.array([x.span for x in found.values()]).T,
    )
    return table, findings, runner.ledger.table(problem.timing.dt)


def _of_linear_forms(errors: Array, problem: Problem) -> Array:
    """Widen the errors of derived values to those of their linear forms, which the runs measure.

    In a derived value's own slope, the errors of the means may cancel those of their slopes.
    """
    linear = problem.dynamics.outputs
    if not isinstance(linear, Linear):
        return errors
    own, derived = np.split(errors, [len(linear.means)])
    return np.vstack([own, np.fmax(derived, np.sqrt(linear.in_means**2 @ own**2))])


def _seconds(setup: RunSetup, solution: Solution) -> float:
    """Give the nominal seconds of the check. They follow from the run, and not from its ranks."""
    dynamics = setup.problem.dynamics
    tangents = (solution.settings["directions"] or dynamics.size) + setup.method.columns.count
    steps = solution.steps * solution.trajectories
    share = SHARE * FOR_FULL if len(setup.parts) > 1 else SHARE
    seconds = share * dynamics.cost.nominal_seconds(steps, tangents)
    return max(seconds, LEAST_SECONDS) if dynamics.traits.is_compiled else seconds


def _finding(gap: Gap, problem: Problem, name: str) -> Finding:
    objective = problem.objectives[gap.objective]
    label = f"d<{objective}>/d{name}"
    subject = f"{label}, in one direction," if problem.model.layout.shape(name) else label
    slope = f"brute force gives {measured(gap.slope, gap.error)} across ±{gap.span:.2g}"
    remedy = "--response auto gives the true slope"
    if gap.kind is Kind.NARROW:
        message = (
            f"{subject} is {gap.claimed:.3g} only within about ±{gap.holds_within:.1g} of this "
            f"{name}; {slope}"
        )
    elif gap.kind is Kind.FAR_OFF:
        message = f"{subject} is far off: it is {gap.claimed:.3g}, and {slope}; {remedy}"
    else:
        message = f"{subject} fails its check: it is {gap.claimed:.3g}, and {slope}; {remedy}"
    voids = gap.kind is Kind.CONTRADICTED
    return Finding(gap.kind, message, voids, [objective], [name], subject=label)
