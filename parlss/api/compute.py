"""From a model and its options to a result, under whichever response."""

from functools import partial

from parlss.auto.routes import compute_auto
from parlss.model.system import System
from parlss.pipeline.checkpoints import with_stored_timing
from parlss.pipeline.flow import solve
from parlss.pipeline.options import Options
from parlss.pipeline.problem import pose
from parlss.pipeline.ranks import on_layers, with_trajectories_chosen
from parlss.pipeline.session import open_session
from parlss.pipeline.setup import refuse_early
from parlss.result import Result
from parlss.runtime.team import Team


def compute(model: System, options: Options, team: Team) -> Result:
    """Collective."""
    return on_layers(partial(with_trajectories_chosen, _compute), model, options, team)


def _compute(model: System, options: Options, team: Team) -> Result:
    with open_session(options, team) as session:
        if options.response == "auto":
            return compute_auto(model, options, session)
        with session.clock.phase("setup"):
            refuse_early(model, options, team)
            problem = with_stored_timing(pose(model, options, team), team)
        return solve(problem, session)[0]
