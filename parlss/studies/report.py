"""From the joined estimate to a Result, and from there to the files and warnings asked for."""

import json
import platform
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from parlss.core.arrays import Array
from parlss.core.fields import Fields
from parlss.core.findings import Finding, is_voided, messages
from parlss.core.layout import Layout
from parlss.core.options import Options
from parlss.results.files import save
from parlss.results.result import Nested, Result
from parlss.runtime.launch import started_mpi
from parlss.runtime.team import Team
from parlss.shadowing.kkt import petsc
from parlss.shadowing.setup import RunSetup
from parlss.shadowing.workspace import Conclusion, TrajectoryEstimate
from parlss.studies.study import Session
from parlss.survey.problem import Problem
from parlss.version import __version__

NOTABLE_WAIT = 1.0  # seconds


def nested(values: Array, objectives: Sequence[str], varied: Layout) -> Nested:
    """An array (objectives, entries), by name."""
    return {name: varied.split(row) for name, row in zip(objectives, values, strict=True)}


def summarise(
    setup: RunSetup, found: TrajectoryEstimate, fields: Fields | None, session: Session
) -> tuple[Result, list[Finding]]:
    """Collective."""
    objectives = setup.method.objectives
    varied = setup.method.columns.varied
    nothing = np.zeros(0)
    conclusion = Conclusion(
        nothing, nothing, nothing, setup.problem.findings + session.all_findings() + found.findings
    )
    for part in setup.parts:
        conclusion = part.conclude(setup.method, found, conclusion)
    mean, mean_error = found.measured["mean"].tolist()
    parts: list[Nested | None] = [None, None]
    if conclusion.unstable is not None:
        parts = [nested(x, objectives, varied) for x in conclusion.unstable]
    findings = conclusion.findings + _serial_sweep(setup, session)
    names = setup.method.names
    verdicts = (dict(zip(names, map(str, row), strict=True)) for row in conclusion.trust)
    result = Result(
        mean=dict(zip(objectives, mean, strict=True)),
        mean_stderr=dict(zip(objectives, mean_error, strict=True)),
        sensitivity=nested(conclusion.value, objectives, varied),
        stderr=nested(conclusion.error, objectives, varied),
        trust=dict(zip(objectives, verdicts, strict=True)),
        regularization=dict(zip(varied.shapes, found.worst["gamma"].tolist(), strict=True)),
        warnings=[],
        ranks=session.team.size * session.team.space.size,
        steps=setup.problem.timing.steps,
        solver={
            "backend": session.backend,
            "ksp": found.settings["ksp"],
            "iterations": int(found.worst["iterations"]),
            "residual": float(found.worst["residual"]),
        },
        seconds={},
        options=_resolved_options(setup, found),
        versions=versions(session.backend),
        _history=found.history | conclusion.history,
        _fields=fields,
        unstable=parts[0],
        unstable_stderr=parts[1],
    )
    return with_findings(result, findings), findings


def _serial_sweep(setup: RunSetup, session: Session) -> list[Finding]:
    """Collective. The last rank waits for the whole sweep, and for nothing after it."""
    team = session.team
    seconds = session.clock.seconds()
    sweep, shared = team.sum(
        np.array([seconds["trajectory"], seconds["linearise"] + seconds["solve"]]) * team.is_last
    )
    is_split = setup.problem.options.trajectories < team.size and not setup.problem.source
    if not is_split or sweep < max(shared, NOTABLE_WAIT):
        return []
    message = (
        f"the ranks waited {sweep:.3g} s for the state to pass down the trajectory, which no "
        f"number of them shortens, and shared only {shared:.2g} s of work; use --trajectories auto "
        "with a shorter --time"
    )
    return [Finding("sweep", message)]


def with_findings(result: Result, findings: list[Finding]) -> Result:
    """Their warnings, and the verdicts that they leave."""
    trust = {
        j: {name: "unreliable" if is_voided(findings, j, name) else x for name, x in row.items()}
        for j, row in result.trust.items()
    }
    return replace(result, trust=trust, warnings=messages(findings))


def _resolved_options(setup: RunSetup, found: TrajectoryEstimate) -> dict[str, Any]:
    solved = {"block": found.settings["block"], "directions": found.settings["directions"] or None}
    solved |= {"solver": setup.method.backend, "trajectories": setup.problem.options.trajectories}
    return setup.settings | solved | delivery_options(setup.problem)


def delivery_options(problem: Problem) -> dict[str, Any]:
    """Those that are reported as they were given."""
    options = problem.options
    names = ("space_ranks", "output", "plot", "checkpoint", "fields", "check")
    return {name: getattr(options, name) for name in names} | {
        "trajectory": problem.source and problem.source.name,
        "petsc_options": list(options.petsc_options),
    }


def versions(backend: str) -> dict[str, str]:
    found = {"parlss": __version__, "python": platform.python_version(), "numpy": np.__version__}
    found |= {n: sys.modules[n].__version__ for n in ("scipy", "llvmlite") if n in sys.modules}
    if MPI := started_mpi():
        vendor, number = MPI.get_vendor()
        found["mpi"] = f"{vendor} {'.'.join(map(str, number))}"
    return found | ({"petsc": petsc.version()} if backend == "petsc" else {})


def deliver(result: Result, options: Options, team: Team) -> None:
    """Collective."""
    if options.json and team.is_first:
        print(json.dumps(result.to_dict()), flush=True)
    if options.output:
        save(result, options.output, options.fields, team)
    if options.plot:
        with team.together(alarm=False):
            if team.is_first:
                result.plot(options.plot)
