"""From a model and its options to a result, under whichever response."""

import os
from dataclasses import replace

from parlss.core.errors import TooLarge
from parlss.core.options import Options
from parlss.model.stepper import Stepper
from parlss.model.system import System
from parlss.results.result import Result
from parlss.runtime.advice import advise
from parlss.runtime.loop import ChunkedLoop
from parlss.runtime.team import Team, team_of
from parlss.shadowing.schemes import cheapest_scheme, default_scheme
from parlss.shadowing.setup import refuse_early
from parlss.studies.auto.routes import compute_auto
from parlss.studies.checkpoints.opening import with_stored_timing
from parlss.studies.derived import with_derived
from parlss.studies.ranks import on_layers
from parlss.studies.solve import solve
from parlss.studies.study import open_session
from parlss.survey.problem import pose


@on_layers
def compute(model: System, options: Options, team: Team) -> Result:
    """Collective. `--trajectories auto` is one for each rank, or as many as fit."""
    if options.response == "auto":
        return _compute(model, options, team)
    may_halve = options.trajectories == "auto"
    if may_halve:
        options = replace(options, trajectories=team.size if options.trajectory is None else 1)
    notes: list[str] = []
    while True:
        try:
            with team_of(team.comm, team.space) as fresh:  # which holds no alarm of an earlier try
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
    with open_session(options, team) as session:
        if options.response == "auto":
            return compute_auto(model, options, session)
        with session.clock.phase("setup"):
            refuse_early(model, options, team)
            problem = with_stored_timing(pose(model, options, team), team)
            problem, finish = with_derived(problem, ChunkedLoop(team, session.progress))
        return finish(solve(problem, session)[0])
