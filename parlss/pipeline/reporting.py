"""From the joined estimate to a Result, and from there to the files and warnings asked for."""

import json
import platform
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from parlss.arrays import Array
from parlss.estimators.base import Conclusion, TrajectoryEstimate
from parlss.findings import Finding, is_voided, messages
from parlss.io.results import save
from parlss.kkt import petsc
from parlss.model.parameters import Layout
from parlss.pipeline.options import Options
from parlss.pipeline.session import Session
from parlss.pipeline.setup import RunSetup
from parlss.result import Fields, Nested, Result
from parlss.runtime.launch import started_mpi
from parlss.runtime.team import Team
from parlss.version import __version__

NOTABLE_WAIT = 1.0  # seconds


def nested(values: Array, objectives: Sequence[str], varied: Layout) -> Nested:
    """An array (objectives, entries), by name."""
    return {name: varied.split(row) for name, row in zip(objectives, values, strict=True)}


def summarise(
    setup: RunSetup, found: TrajectoryEstimate, fields: Fields | None, session: Session
) -> Result:
    """Collective."""
    objectives = setup.method.objectives
    varied = setup.method.columns.varied
    nothing = np.zeros(0)
    conclusion = Conclusion(
        nothing, nothing, nothing, setup.problem.findings + session.findings + found.findings
    )
    for part in setup.parts:
        conclusion = part.conclude(setup.method, found, conclusion)
    mean, mean_error = found.measured["mean"].tolist()
    parts: list[Nested | None] = [None, None]
    if conclusion.unstable is not None:
        parts = [nested(x, objectives, varied) for x in conclusion.unstable]
    seconds = session.clock.seconds()
    return Result(
        mean=dict(zip(objectives, mean, strict=True)),
        mean_stderr=dict(zip(objectives, mean_error, strict=True)),
        sensitivity=nested(conclusion.value, objectives, varied),
        stderr=nested(conclusion.error, objectives, varied),
        trust=_verdicts(conclusion, objectives, setup.method.names),
        regularization=dict(zip(varied.shapes, found.worst["gamma"].tolist(), strict=True)),
        warnings=messages(conclusion.findings + _serial_sweep(setup, session)),
        ranks=session.team.size * session.team.space.size,
        steps=setup.problem.timing.steps,
        solver={
            "backend": session.backend,
            "ksp": found.settings["ksp"],
            "iterations": int(found.worst["iterations"]),
            "residual": float(found.worst["residual"]),
        },
        seconds=dict(zip(seconds, session.team.max([*seconds.values()]).tolist(), strict=True)),
        options=_resolved_options(setup, found),
        versions=versions(session.backend),
        _history=found.history | conclusion.history,
        _fields=fields,
        unstable=parts[0],
        unstable_stderr=parts[1],
    )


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


def _verdicts(conclusion: Conclusion, objectives: list[str], names: list[str]) -> Nested:
    return {
        j: {
            name: "unreliable" if is_voided(conclusion.findings, j, name) else str(word)
            for name, word in zip(names, words, strict=True)
        }
        for j, words in zip(objectives, conclusion.trust, strict=True)
    }


def _resolved_options(setup: RunSetup, found: TrajectoryEstimate) -> dict[str, Any]:
    options = setup.problem.options
    source = setup.problem.source
    return setup.settings | {
        "block": found.settings["block"],
        "directions": found.settings["directions"] or None,
        "solver": setup.method.backend,
        "space_ranks": options.space_ranks,
        "trajectories": options.trajectories,
        "trajectory": source and source.name,
        "petsc_options": list(options.petsc_options),
        **{name: getattr(options, name) for name in ("output", "plot", "checkpoint", "fields")},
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
