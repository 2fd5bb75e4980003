"""Shadowing beside brute force, with a verdict on each derivative."""

import json
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parlss.errors import InputError, unknown
from parlss.model.parameters import Layout
from parlss.model.system import System
from parlss.pipeline.brute_force import Differences, default_step, differences
from parlss.pipeline.flow import compute
from parlss.pipeline.options import checked
from parlss.pipeline.piloting import run_pilot
from parlss.pipeline.problem import Problem, as_model, pose
from parlss.pipeline.reporting import announce, deliver, nested
from parlss.result import Nested, Result, jsonable, summary
from parlss.runtime.loop import ChunkedLoop
from parlss.runtime.progress import Progress
from parlss.runtime.resources import one_thread
from parlss.runtime.team import Team, team_of
from parlss.text import entries, measured, table
from parlss.values import positive

TRAJECTORIES = 8  # by default, for a compiled model: a verdict needs both sides to be sharp
SIGMAS, TOLERANCE = 3.0, 0.005
VAGUE = 0.1  # of the value: a margin this wide lets a typical shadowing bias through


@dataclass(frozen=True)
class Verification:
    """`brute_force`, its error and `agrees` are shaped like `result.sensitivity`."""

    result: Result
    brute_force: Nested
    brute_force_stderr: Nested
    agrees: Nested
    conclusive: Nested  # False where the errors are too large for agreement to mean much
    brute_force_step: dict[str, Any]
    brute_force_time: dict[str, Any]

    def to_dict(self) -> dict[str, Any]:
        return self.result.to_dict() | jsonable(
            {k: x for k, x in vars(self).items() if k != "result"}
        )

    def __str__(self) -> str:
        rows = [["", "shadowing", "brute force", "step", "verdict"]]
        result = self.result
        steps = dict.fromkeys(result.mean, self.brute_force_step)
        tables = (result.sensitivity, result.stderr, self.brute_force, self.brute_force_stderr)
        for j, p, (a, da, b, db, step, agrees, sharp) in entries(
            *tables, steps, self.agrees, self.conclusive
        ):
            gap = abs(a - b) / max(abs(b), 1e-300)
            differs = f"DIFFERS by {gap:.1%}" if gap < 10 else "DIFFERS"
            verdict = differs if not agrees else "agrees" if sharp else "agrees, within wide errors"
            rows.append([f"d<{j}>/d{p}", measured(a, da), measured(b, db), f"±{step:.3g}", verdict])
        note = (
            f"± is one standard error, of sampling only. Two values agree if they are within "
            f"{SIGMAS:g} standard errors plus {TOLERANCE:.1%}. Brute force is the slope across its "
            "step; where shadowing differs, the usual cause is the bias of shadowing."
        )
        return f"{summary(result)}\n\n{table(rows)}\n\n{textwrap.fill(note, 80)}"


def verify(
    model: System | str,
    *,
    step: Mapping[str, float] | None = None,
    brute_time: float | None = None,
    comm: Any = None,
    **options: Any,
) -> Verification:
    """Collective. Checks `sensitivity(model, **options)` against central differences.

    `step` gives any parameter's half-width, and `brute_time` the time simulated on each side.
    """
    with team_of(comm) as team:
        with team.together(alarm=False):
            model = as_model(model)
            settings = checked(options)
            brute_time = None if brute_time is None else positive("--brute-time", brute_time)
            if not isinstance(step or {}, Mapping):
                raise InputError(f"step must map parameter names to numbers, not {step!r}")
            for name in (step or {}).keys() - model.params.keys():
                raise unknown("parameter", name, model.params)
            given = {name: positive(f"--step {name}", x) for name, x in (step or {}).items()}
        problem = pose(model, settings, team)
        if options.get("trajectories") is None and problem.dynamics.exact and not problem.source:
            settings = replace(settings, trajectories=TRAJECTORIES)
        result = compute(model, settings, team)
        deliver(result, replace(settings, json=False), team)
        varied = model.layout.subset(problem.varied)
        with one_thread(), Progress(settings.progress and team.is_first) as progress:
            found = _brute_force(problem, varied, given, brute_time, team, progress)
    verification = _judge(result, found, varied)
    if settings.json and team.is_first:
        print(json.dumps(verification.to_dict()), flush=True)
    announce(verification.result.warnings, team)
    return verification


def _brute_force(
    problem: Problem,
    varied: Layout,
    given: dict[str, float],
    time: float | None,
    team: Team,
    progress: Progress,
) -> Differences:
    loop = ChunkedLoop(team, progress)
    layout = problem.model.layout
    step = np.zeros(varied.size)
    fixed = np.zeros(varied.size, dtype=bool)
    with team.together():
        plan = run_pilot(problem, 0, loop)[0] if team.is_first else None
        for name, at in varied.slices.items():
            fixed[at] = name in given
            if plan:
                dynamics = plan.apply(problem.dynamics)
                step[at] = given.get(name) or default_step(dynamics, plan, layout.slices[name])
    return differences(problem, layout.entries(problem.varied), team.max(step), fixed, time, loop)


def _judge(result: Result, found: Differences, varied: Layout) -> Verification:
    value, error = (
        np.array([varied.flatten(row) for row in x.values()])
        for x in (result.sensitivity, result.stderr)
    )
    size = np.maximum(abs(value), abs(found.value))
    # A mean is only known to so many digits, which matters where both values are zero.
    resolution = 1e-7 * abs(np.array(list(result.mean.values())))[:, None] / found.step
    noise = SIGMAS * np.hypot(np.nan_to_num(error), found.error)
    agrees = abs(value - found.value) <= noise + TOLERANCE * size + resolution
    conclusive = ~agrees | (noise <= VAGUE * size + resolution)
    if not conclusive.all():
        vague = (
            "some errors are too large beside their values for agreement to mean much; unless "
            "those values are zero, use a longer --brute-time and --time, or a larger --step"
        )
        result = replace(result, warnings=[*result.warnings, vague])
    tables = (
        nested(x, list(result.mean), varied) for x in (found.value, found.error, agrees, conclusive)
    )
    brute_force, stderr, verdicts, sharp = tables
    return Verification(
        result,
        brute_force,
        stderr,
        verdicts,
        sharp,
        varied.split(found.step),
        varied.split(found.time),
    )
