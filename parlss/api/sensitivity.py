"""`parlss.sensitivity`, and the computation that `sweep`, `verify` and the command share."""

import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from parlss.api.checking import checked
from parlss.api.keywords import SolveOptions, takes
from parlss.core.errors import TooLarge
from parlss.core.options import Options
from parlss.model.loader import as_model
from parlss.model.stepper import Stepper
from parlss.model.system import System
from parlss.results.result import Result
from parlss.runtime.advice import advise, advising
from parlss.runtime.team import Team, team_of
from parlss.shadowing.schemes import cheapest_scheme, default_scheme
from parlss.shadowing.setup import refuse_early
from parlss.studies.auto.routes import solve_by_any_route
from parlss.studies.delivery import check_request, deliver
from parlss.studies.derived import at_own_means, with_derived
from parlss.studies.outcome import result_of
from parlss.studies.ranks import on_layers
from parlss.studies.solve import solve
from parlss.studies.study import open_study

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
            settings = checked(options, model=model)
        result = compute(model, settings, team)
        deliver(result, settings, team)
        advise(*result.warnings, is_final=True)
    return result


@on_layers
def compute(model: System, options: Options, team: Team) -> Result:
    """Collective. Solve, and if memory runs short, try again with what needs less.

    `--trajectories auto` is one for each rank, or as many as fit.
    """
    if options.response == "auto":
        return _compute(model, options, team)
    may_halve = options.trajectories == "auto"
    if may_halve:
        options = replace(options, trajectories=team.size if options.trajectory is None else 1)
    notes: list[str] = []
    while True:
        try:
            # A fresh team holds no alarm of an earlier try.
            with team_of(team.comm, team.space) as fresh:
                result = _compute(model, options, fresh)
            return replace(result, warnings=notes + result.warnings)
        except TooLarge as error:
            if may_halve and options.trajectories > 1:
                options = replace(options, trajectories=options.trajectories // 2)
            elif not options.scheme and _has_a_smaller_scheme(model, options):
                notes.append(f"{str(error).partition(';')[0]}, so --scheme auto took over")
                advise(*notes)
                folder = options.checkpoint and os.path.join(options.checkpoint, "scheme-auto")
                options = replace(options, scheme="auto", checkpoint=folder)
            else:
                raise


def _has_a_smaller_scheme(model: System, options: Options) -> bool:
    default = default_scheme(isinstance(model, Stepper), has_every_step=False)
    return cheapest_scheme(model, options.response, has_directions=False) is not default


def _compute(model: System, options: Options, team: Team) -> Result:
    is_auto = options.response == "auto"
    if not is_auto:
        refuse_early(model, options, team)
    with team.together(alarm=False):
        check_request(model, options, team.is_first)
    with open_study(model, options, team) as study:
        study = with_derived(study)
        solution = solve_by_any_route(study) if is_auto else solve(study)
        solution = replace(solution, table=at_own_means(solution.table, study))
        return result_of(solution, study)
