"""`parlss.shadow`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from parlss.errors import InputError
from parlss.io.shadow import Shadow
from parlss.model.system import System
from parlss.pipeline.options import checked
from parlss.pipeline.placing import placed
from parlss.pipeline.problem import as_model, pose
from parlss.pipeline.reporting import announce
from parlss.pipeline.session import open_session
from parlss.pipeline.setup import require_destinations
from parlss.pipeline.shadowing import compute_shadow
from parlss.runtime.resources import one_thread
from parlss.runtime.team import team_of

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
    with team_of(comm) as team:
        with team.together(alarm=False):
            model = as_model(model)
            settings = checked(options, OPTIONS)
            first = checked({"set": base}).set
            if not settings.set:
                raise InputError("give the values to shadow at, as in --set rho=29")
            kept = {name: x for name, x in first.items() if name not in settings.set}
            parameters = model.parameter_values(kept | dict(settings.set))
            require_destinations(settings, team.is_first)
        with (
            placed(model, settings, team) as (part, own, layer),
            open_session(own, layer) as session,
        ):
            problem = pose(part, replace(own, set=first), layer)
            with one_thread(blas=True):
                found = compute_shadow(problem, parameters, session)
        with team.together(alarm=False):
            if team.is_first and settings.output:
                found.save(settings.output)
            if team.is_first and settings.plot:
                found.plot(settings.plot)
    announce(found.warnings, team)
    return found
