"""Shadowing beside brute force, with a verdict on each derivative."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from parlss.api.checking import checked, require_shadowing
from parlss.api.keywords import SolveOptions, takes
from parlss.api.sensitivity import compute
from parlss.core.errors import InputError, require_known
from parlss.core.options import Options
from parlss.core.values import positive
from parlss.model.loader import as_model
from parlss.model.system import System
from parlss.results.verification import Verification
from parlss.runtime.advice import advise, advising
from parlss.runtime.resources import one_thread
from parlss.runtime.team import Team, team_of
from parlss.studies.delivery import deliver
from parlss.studies.derived import with_derived
from parlss.studies.ranks import on_layers
from parlss.studies.study import open_study
from parlss.studies.verify import compare

if TYPE_CHECKING:
    from typing_extensions import Unpack

TRAJECTORIES = 8  # by default, for a compiled model: a verdict needs both sides to be sharp


@takes(SolveOptions)
def verify(
    model: System | str,
    *,
    step: Mapping[str, float] | None = None,
    brute_time: float | None = None,
    comm: Any = None,
    **options: "Unpack[SolveOptions]",
) -> Verification:
    """Collective. Checks `sensitivity(model, **options)` against central differences.

    `step` gives any parameter's widest half-width, and `brute_time` the time on each side.
    """
    with team_of(comm) as team, advising(team.is_first):
        with team.together(alarm=False):
            model = as_model(model)
            require_shadowing(model, "`verify`")
            settings = checked(options)
            brute_time = None if brute_time is None else positive("--brute-time", brute_time)
            if not isinstance(step or {}, Mapping):
                raise InputError(f"step must map parameter names to numbers, not {step!r}")
            require_known("parameter", step or {}, model.params)
            given = {name: positive(f"--step {name}", x) for name, x in (step or {}).items()}
        may_add = options.get("trajectories") is None
        verification = _verify(model, settings, team, given, brute_time, may_add)
        if settings.json and team.is_first:
            print(json.dumps(verification.to_dict()), flush=True)
        advise(*verification.result.warnings, is_final=True)
    return verification


@on_layers
def _verify(
    model: System,
    options: Options,
    team: Team,
    steps: dict[str, float],
    brute_time: float | None,
    may_add_trajectories: bool,
) -> Verification:
    with open_study(model, options, team, uses_petsc=False) as study:
        problem = study.problem
        if problem.derives:  # brute force has all that they come from, so it checks those too
            options = replace(options, objective=None)
            problem = replace(problem, shown=[*model.objectives, *model.derived])
        if may_add_trajectories and problem.dynamics.traits.is_compiled and not problem.source:
            options = replace(options, trajectories=TRAJECTORIES)
        result = compute(model, options, team)
        deliver(result, replace(options, json=False), team)
        with one_thread():
            return compare(with_derived(replace(study, problem=problem)), result, steps, brute_time)
