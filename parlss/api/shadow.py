"""`parlss.shadow`, which finds a true trajectory that stays near a given one."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from parlss.api.checking import checked, require_shadowing
from parlss.api.keywords import ShadowOptions, described, takes
from parlss.core.arrays import Array
from parlss.core.errors import InputError
from parlss.core.options import Options
from parlss.model.loader import as_model
from parlss.model.system import System
from parlss.results.shadow import Shadow
from parlss.runtime.advice import advise, advising
from parlss.runtime.resources import one_thread
from parlss.runtime.team import Team, team_of
from parlss.studies.delivery import deliver, require_destinations
from parlss.studies.ranks import on_layers
from parlss.studies.shadow import compute_shadow
from parlss.studies.study import open_study

if TYPE_CHECKING:
    from typing_extensions import Unpack


@takes(ShadowOptions)
def shadow(
    model: System | str,
    *,
    base: Mapping[str, Any] | None = None,
    comm: Any = None,
    **options: "Unpack[ShadowOptions]",
) -> Shadow:
    """Collective. The trajectory at the values in `set` that stays closest to a reference.

    The reference is at the model's own values, with any changes in `base`.
    """
    with team_of(comm) as team, advising(team.is_first):
        with team.together(alarm=False):
            model = as_model(model)
            require_shadowing(model, "`shadow`")
            settings = checked(options, list(described(ShadowOptions)))
            first = checked({"set": base}).set
            if not settings.set:
                raise InputError("give the values to shadow at, as in --set rho=29")
            kept = {name: x for name, x in first.items() if name not in settings.set}
            parameters = model.parameter_values(kept | dict(settings.set))
            require_destinations(settings, team.is_first)
        found = _shadow(model, replace(settings, set=first), team, parameters)
        deliver(found, settings, team)
        advise(*found.warnings, is_final=True)
    return found


@on_layers
def _shadow(model: System, options: Options, team: Team, parameters: Array) -> Shadow:
    with open_study(model, options, team) as study, one_thread(blas=True):
        return compute_shadow(study, parameters)
