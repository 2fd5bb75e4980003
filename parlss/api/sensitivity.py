"""`parlss.sensitivity`."""

from typing import Any

from parlss.api.compute import compute
from parlss.model.system import System
from parlss.pipeline.options import checked
from parlss.pipeline.problem import as_model
from parlss.pipeline.report import deliver
from parlss.result import Result
from parlss.runtime.advice import advise, advising
from parlss.runtime.team import team_of


def sensitivity(model: System | str, *, comm: Any = None, **options: Any) -> Result:
    """Collective. The derivatives of the model's long-time means in its parameters.

    The keywords are the options of `parlss solve`, such as `time`, `wrt` and `set`; see
    docs/options.md. `comm` is an mpi4py communicator, by default all ranks, and each of its ranks
    gets the same result. Warnings are in the result, and are also issued on the first rank.
    """
    with team_of(comm) as team, advising(team.is_first):
        with team.together(alarm=False):
            model = as_model(model)
            settings = checked(options)
        result = compute(model, settings, team)
        deliver(result, settings, team)
        advise(*result.warnings, is_final=True)
    return result
