"""`parlss.shadow`."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from parlss.arrays import Array
from parlss.errors import InputError
from parlss.model.system import System
from parlss.nonlinear.path import compute_shadow
from parlss.pipeline.options import Options, checked
from parlss.pipeline.problem import as_model, pose
from parlss.pipeline.ranks import on_layers
from parlss.pipeline.session import open_session
from parlss.pipeline.setup import require_destinations
from parlss.results.shadow import Shadow
from parlss.runtime.advice import advise, advising
from parlss.runtime.resources import one_thread
from parlss.runtime.team import Team, team_of

OPTIONS = (
    *("set", "time", "dt", "spinup", "seed", "trajectory", "alpha", "block", "solver"),
    *("output", "plot", "progress", "petsc_options"),
)


def shadow(
    model: System | str, *, base: Mapping[str, Any] | None = None, comm: Any = None, **options: Any
) -> Shadow:
    """Collective. The trajectory at the values in `set` that stays closest to a reference.

    The reference is at the model's own values, with any changes in `base`. The keywords are those
    of `sensitivity` that describe one trajectory and its solve; see docs/options.md.
    """
    with team_of(comm) as team, advising(team.is_first):
        with team.together(alarm=False):
            model = as_model(model)
            settings = checked(options, OPTIONS)
            first = checked({"set": base}).set
            if not settings.set:
                raise InputError("give the values to shadow at, as in --set rho=29")
            kept = {name: x for name, x in first.items() if name not in settings.set}
            parameters = model.parameter_values(kept | dict(settings.set))
            require_destinations(settings, team.is_first)
        found = on_layers(partial(_shadow, parameters), model, replace(settings, set=first), team)
        with team.together(alarm=False):
            if team.is_first and settings.output:
                found.save(settings.output)
            if team.is_first and settings.plot:
                found.plot(settings.plot)
        advise(*found.warnings, is_final=True)
    return found


def _shadow(parameters: Array, model: System, options: Options, team: Team) -> Shadow:
    with open_session(options, team) as session:
        problem = pose(model, options, team)
        with one_thread(blas=True):
            return compute_shadow(problem, parameters, session)
