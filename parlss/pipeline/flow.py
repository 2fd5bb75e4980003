"""The path from a model to a result, in the order in which the data flows.

`jobs` keeps the checkpoints, the division of ranks and their failures out of the way.
"""

from functools import partial

from parlss.estimators.trajectory import estimate_trajectory
from parlss.model.system import System
from parlss.pipeline.jobs import Finished, Job, for_each_trajectory
from parlss.pipeline.linearising import joined, linearise, obtain_segment
from parlss.pipeline.options import Options
from parlss.pipeline.piloting import plan_for_scheme
from parlss.pipeline.placing import on_layers, with_trajectories_chosen
from parlss.pipeline.reporting import summarise
from parlss.pipeline.session import open_session
from parlss.pipeline.setup import RunSetup, prepare
from parlss.result import Result
from parlss.runtime.team import Team
from parlss.trajectory.pilot import PilotResult


def compute(model: System, options: Options, team: Team) -> Result:
    """Collective."""
    return on_layers(partial(with_trajectories_chosen, _compute), model, options, team)


def _compute(model: System, options: Options, team: Team) -> Result:
    with open_session(options, team) as session:
        setup = prepare(model, options, session)
        plan = partial(plan_for_scheme, setup)
        estimate, fields = for_each_trajectory(setup, session, plan, partial(_solve, setup))
        return summarise(setup, estimate, fields, session)


def _solve(setup: RunSetup, pilot: PilotResult, job: Job) -> Finished:
    """Collective on the ranks that share this trajectory's time."""
    # One body for both, so that a rank starts to linearise while later ones still integrate.
    with job.team.together():
        segment = obtain_segment(setup, pilot, job)
        scheme = linearise(setup, pilot, segment, job)
    scheme = joined(setup, scheme, job)
    with job.clock.phase("solve"):
        return estimate_trajectory(setup.method, setup.parts, scheme, job.loop)
