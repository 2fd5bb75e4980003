"""`parlss.sensitivity`."""

from typing import TYPE_CHECKING, Any

from parlss.api.checking import checked
from parlss.api.compute import compute
from parlss.api.keywords import SolveOptions, takes
from parlss.model.loader import as_model
from parlss.model.system import System
from parlss.results.result import Result
from parlss.runtime.advice import advise, advising
from parlss.runtime.team import team_of
from parlss.studies.report import deliver

if TYPE_CHECKING:
    from typing_extensions import Unpack


@takes(SolveOptions)
def sensitivity(
    model: System | str, *, comm: Any = None, **options: "Unpack[SolveOptions]"
) -> Result:
    """Collective. The derivatives of the model's long-time means in its parameters.

    Every rank of `comm`, an mpi4py communicator that defaults to all ranks, gets the same result.
    Warnings are in it, and are also issued on the first rank.
    """
    with team_of(comm) as team, advising(team.is_first):
        with team.together(alarm=False):
            model = as_model(model)
            settings = checked(options)
        result = compute(model, settings, team)
        deliver(result, settings, team)
        advise(*result.warnings, is_final=True)
    return result
