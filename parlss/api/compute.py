"""From a model and its options to a result, under whichever response."""

from dataclasses import replace

from parlss.auto.routes import compute_auto
from parlss.errors import TooLarge
from parlss.model.system import System
from parlss.pipeline.checkpoints import with_stored_timing
from parlss.pipeline.flow import solve
from parlss.pipeline.options import Options
from parlss.pipeline.problem import pose
from parlss.pipeline.ranks import on_layers
from parlss.pipeline.session import open_session
from parlss.pipeline.setup import refuse_early
from parlss.result import Result
from parlss.runtime.team import Team, team_of


@on_layers
def compute(model: System, options: Options, team: Team) -> Result:
    """Collective. `--trajectories auto` is one for each rank, or as many as fit."""
    if options.trajectories != "auto" or options.response == "auto":
        return _compute(model, options, team)
    count = team.size if options.trajectory is None else 1
    while True:
        try:
            with team_of(team.comm, team.space) as fresh:  # which holds no alarm of an earlier try
                return _compute(model, replace(options, trajectories=count), fresh)
        except TooLarge:
            if count == 1:
                raise
            count //= 2


def _compute(model: System, options: Options, team: Team) -> Result:
    with open_session(options, team) as session:
        if options.response == "auto":
            return compute_auto(model, options, session)
        with session.clock.phase("setup"):
            refuse_early(model, options, team)
            problem = with_stored_timing(pose(model, options, team), team)
        return solve(problem, session)[0]
