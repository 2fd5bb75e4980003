"""A `Solution` is what a study has found, while it is still inside parlss."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from parlss.core.arrays import Arrays
from parlss.core.fields import Fields
from parlss.core.findings import Finding, Kind
from parlss.core.table import Table
from parlss.shadowing.setup import RunSetup
from parlss.shadowing.workspace import Conclusion, TrajectoryEstimate
from parlss.studies.study import Study

NOTABLE_WAIT = 1.0  # seconds
# The options that describe how a KKT system was made and solved.
METHOD = ("scheme", "mode", "alpha", "window", "regularization", "block", "directions", "solver")


def _no_solver() -> dict[str, Any]:
    return {"backend": "none", "ksp": "none", "iterations": 0, "residual": 0.0}


@dataclass(frozen=True)
class Solution:
    """Holds a study's table, and how it was found. The defaults are those of plain runs alone."""

    table: Table
    findings: list[Finding]
    steps: int  # of each trajectory
    history: Arrays  # to plot
    settings: dict[str, Any] = field(default_factory=lambda: dict.fromkeys(METHOD))
    trajectories: int = 1
    regularization: dict[str, float] = field(default_factory=dict)  # γ, by parameter
    solver: dict[str, Any] = field(default_factory=_no_solver)
    fields: Fields | None = None
    stopped: dict[str, Any] | None = None  # why `auto` stopped
    runs: Arrays = field(default_factory=dict)  # the ledger of its plain runs


def solution_of(
    setup: RunSetup, found: TrajectoryEstimate, fields: Fields | None, study: Study
) -> Solution:
    """Collective. Let each estimator conclude from the trajectories' joined estimate."""
    problem = setup.problem
    nothing = np.zeros(0)
    conclusion = Conclusion(nothing, nothing, nothing, study.findings() + found.findings)
    for part in setup.parts:
        conclusion = part.conclude(setup.method, found, conclusion)
    findings = conclusion.findings + _serial_wait(study)
    mean, mean_error = found.measured["mean"]
    table = replace(
        Table.blank(problem.statistics, setup.method.columns.varied, problem.options.response),
        mean=mean,
        mean_stderr=mean_error,
        sensitivity=conclusion.value,
        stderr=conclusion.error,
        trust=conclusion.trust.astype(object),
    )
    if conclusion.unstable is not None:
        unstable, unstable_error = conclusion.unstable
        table = replace(table, unstable=unstable, unstable_stderr=unstable_error)
    solved = {
        "block": found.settings["block"],
        "directions": found.settings["directions"] or None,
        "solver": study.backend,
    }
    return Solution(
        table=table.voided_by(findings),
        findings=findings,
        steps=problem.timing.steps,
        history=found.history | conclusion.history,
        settings=setup.settings | solved,
        trajectories=problem.options.trajectories,
        regularization=dict(zip(table.names, found.worst["gamma"].tolist(), strict=True)),
        solver={
            "backend": study.backend,
            "ksp": found.settings["ksp"],
            "iterations": int(found.worst["iterations"]),
            "residual": float(found.worst["residual"]),
        },
        fields=fields,
    )


def _serial_wait(study: Study) -> list[Finding]:
    """Collective. Warn if the ranks mostly waited for the state to pass down the trajectory.

    The last rank waits for all of that pass, and for nothing after it.
    """
    team = study.team
    seconds = study.stopwatch.seconds()
    own = [seconds["trajectory"], seconds["linearise"] + seconds["solve"]]
    waited, shared = team.sum(own if team.is_last else [0.0, 0.0])
    is_split = study.options.trajectories < team.size and not study.problem.source
    if not is_split or waited < max(shared, NOTABLE_WAIT):
        return []
    message = (
        f"the ranks waited {waited:.3g} s for the state to pass down the trajectory, which no "
        f"number of them shortens, and shared only {shared:.2g} s of work; use --trajectories auto "
        "with a shorter --time"
    )
    return [Finding(Kind.SERIAL_WAIT, message)]
