"""Sets a short brute force beside a result, and takes back any verdict that it contradicts."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from parlss.core.arrays import Array
from parlss.core.errors import RUN_FAILURES, TimeIsUsed
from parlss.core.findings import Finding
from parlss.core.text import measured
from parlss.model.trajectory.integrate import Starts
from parlss.results.result import Nested, Result
from parlss.runs.check import Checked, Claim, Gap, check
from parlss.runs.moves import moves_of
from parlss.runs.replicas import Replicas
from parlss.runs.sampler import Sampler, last_step
from parlss.runtime.loop import ChunkedLoop
from parlss.runtime.resources import one_thread
from parlss.shadowing.setup import RunSetup
from parlss.studies.checkpoints.opening import Checkpoint
from parlss.studies.study import Session
from parlss.survey.plan import PilotResult
from parlss.survey.problem import Problem
from parlss.survey.record import spin_up_grid
from parlss.survey.survey import shared_pilot

SHARE = 0.075  # of the solve's nominal time, for the first look
FOR_FULL = 8.0  # times that, as the full response costs four solves, and is vouched for
LEAST_SECONDS = 0.02  # that a compiled model's check may take, however short the solve
SHORTEST = 8  # a replica has at least the solve's steps over this
VOUCHED = ("exact", "complete")


def sampler_of(problem: Problem, is_chaotic: bool, shortest: int, loop: ChunkedLoop) -> Sampler:
    """Collective."""
    timing = problem.timing
    dynamics = problem.dynamics.replace(start=problem.first_time)
    spinup = timing.spinup if problem.source is None else timing.steps // 10
    with loop.team.together():
        origins = problem.origins
        last = last_step(dynamics, origins[0], timing.spinup + timing.steps)
    starts = Starts(dynamics, origins, problem.options.seed, problem.first_time)
    replicas = Replicas(dynamics, starts, is_chaotic, loop, "own" if problem.source else "")
    return Sampler(replicas, spinup, shortest, last)


def columns(table: Nested, name: str) -> Array:
    """(entries, objectives) of one parameter."""
    return np.array([np.ravel(row[name]) for row in table.values()]).T


def shaped(entries: Array, shape: tuple[int, ...]) -> Array | float:
    return entries.reshape(shape) if shape else float(entries[0])


def with_check(
    setup: RunSetup,
    result: Result,
    is_chaotic: bool,
    session: Session,
    checkpoint: Checkpoint | None,
) -> tuple[Result, list[Finding]]:
    """Collective. The result with its check, and what that found. No failure of it loses either."""
    store = checkpoint.store("check") if checkpoint else None
    session.progress.label = "check, "
    try:
        with session.on_fresh_team() as fresh, session.clock.phase("check"), one_thread():
            loop = ChunkedLoop(fresh.team, session.progress, store)
            with np.errstate(all="ignore"):
                return _checked(setup, result, is_chaotic, loop)
    except (*RUN_FAILURES, TimeIsUsed) as error:
        return result, [Finding("unchecked", f"the result could not be checked: {error}")]


def _checked(
    setup: RunSetup, result: Result, is_chaotic: bool, loop: ChunkedLoop
) -> tuple[Result, list[Finding]]:
    problem = setup.problem
    # A simulator may have a buffer or a time limit that longer calls than the solve's would break.
    longest_call = max(spin_up_grid(problem.timing.spinup).block, result.options["block"])
    problem = replace(problem, dynamics=problem.dynamics.replace(longest_call=longest_call))
    sampler = sampler_of(problem, is_chaotic, problem.timing.steps // SHORTEST, loop)
    claims = _claims(problem, result, shared_pilot(problem, loop))
    step_seconds = sampler.replicas.dynamics.replica_seconds
    found = check(sampler, claims, _seconds(setup, result) / step_seconds)
    by_name = dict(zip(problem.varied, found, strict=True))
    findings = [
        _finding(gap, problem, name, result) for name, x in by_name.items() for gap in x.gaps
    ]
    if unchecked := [name for name, x in by_name.items() if np.isnan(x.value).any()]:
        message = f"{', '.join(unchecked)} could not be checked: with a small move, "
        findings.append(Finding("unchecked", message + sampler.failure, parameters=unchecked))
    return _with_tables(result, by_name, problem), findings


def _claims(problem: Problem, result: Result, pilot: Callable[[], PilotResult]) -> list[Claim]:
    claims = []
    for name in problem.varied:
        moves = moves_of(name, problem.model.layout.slices[name], problem.dynamics, pilot)
        value, error = (columns(table, name) for table in (result.sensitivity, result.stderr))
        is_vouched = np.array([row[name] in VOUCHED for row in result.trust.values()])
        claims.append(Claim(moves, value, error, is_vouched))
    return claims


def _seconds(setup: RunSetup, result: Result) -> float:
    """Nominal. They follow from the run alone, so any ranks give the same check."""
    dynamics = setup.problem.dynamics
    tangents = (result.options["directions"] or dynamics.size) + setup.method.columns.count
    steps = result.steps * result.options["trajectories"]
    share = SHARE * FOR_FULL if len(setup.parts) > 1 else SHARE
    seconds = share * dynamics.nominal_seconds(steps, tangents)
    return max(seconds, LEAST_SECONDS * dynamics.exact)


def _with_tables(result: Result, found: dict[str, Checked], problem: Problem) -> Result:
    shapes = problem.model.layout.shapes

    def table(entry: Callable[[Checked, int, tuple[int, ...]], object]) -> Nested:
        return {
            objective: {name: entry(x, j, shapes[name]) for name, x in found.items()}
            for j, objective in enumerate(problem.objectives)
        }

    return replace(
        result,
        check=table(lambda x, j, shape: shaped(x.value[:, j], shape)),
        check_stderr=table(lambda x, j, shape: shaped(x.error[:, j], shape)),
        check_span=table(lambda x, j, shape: float(x.span[j])),
    )


def _finding(gap: Gap, problem: Problem, name: str, result: Result) -> Finding:
    objective = problem.objectives[gap.objective]
    label = f"d<{objective}>/d{name}"
    subject = f"{label}, in one direction," if problem.model.layout.shapes[name] else label
    slope = f"brute force gives {measured(gap.slope, gap.error)} across ±{gap.span:.2g}"
    remedy = "--response auto gives the true slope"
    if gap.kind == "narrow":
        message = (
            f"{subject} is {gap.claimed:.3g} only within about ±{gap.holds_within:.1g} of this "
            f"{name}; {slope}"
        )
    elif gap.kind == "far off":
        message = f"{subject} is far off: it is {gap.claimed:.3g}, and {slope}; {remedy}"
    else:
        message = f"{subject} fails its check: it is {gap.claimed:.3g}, and {slope}; {remedy}"
    voids = gap.kind == "contradicted"
    return Finding(f"{gap.kind} {label}", message, voids, [objective], [name])
