"""Shadowing beside brute force, with a verdict on each derivative."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from parlss.errors import InputError, unknown
from parlss.io.verification import Verification
from parlss.model.system import System
from parlss.pipeline.flow import compute
from parlss.pipeline.judging import judge
from parlss.pipeline.options import checked
from parlss.pipeline.placing import placed
from parlss.pipeline.problem import as_model, pose
from parlss.pipeline.reporting import announce, deliver
from parlss.runtime.loop import ChunkedLoop
from parlss.runtime.progress import Progress
from parlss.runtime.resources import one_thread
from parlss.runtime.signals import stopping_on_signals
from parlss.runtime.team import team_of
from parlss.values import positive

TRAJECTORIES = 8  # by default, for a compiled model: a verdict needs both sides to be sharp


def verify(
    model: System | str,
    *,
    step: Mapping[str, float] | None = None,
    brute_time: float | None = None,
    comm: Any = None,
    **options: Any,
) -> Verification:
    """Collective. Checks `sensitivity(model, **options)` against central differences.

    `step` gives any parameter's widest half-width, and `brute_time` the time on each side.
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
        with stopping_on_signals(bool(settings.checkpoint)), placed(model, settings, team) as place:
            part, own, layer = place
            problem = pose(part, own, layer)
            if (
                options.get("trajectories") is None
                and problem.dynamics.exact
                and not problem.source
            ):
                own = replace(own, trajectories=TRAJECTORIES)
            result = compute(part, own, layer)
            deliver(result, replace(own, json=False), layer)
            with one_thread(), Progress(own.progress and layer.is_first) as progress:
                verification = judge(
                    problem, result, given, brute_time, ChunkedLoop(layer, progress)
                )
            layer.pause()
    if settings.json and team.is_first:
        print(json.dumps(verification.to_dict()), flush=True)
    announce(verification.result.warnings, team)
    return verification
