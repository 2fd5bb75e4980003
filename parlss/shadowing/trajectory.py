"""One trajectory's way through the method, on the ranks that share its time.

1. The first rank plans the blocks, from the pilot run.
2. Each rank gets the states of its own segment.
3. A scheme turns that segment into its rows of the constraints; see `schemes/shooting.py`.
4. The estimators solve the KKT system of all the ranks' rows, which `kkt/system.py` defines, and
   sum the sensitivity over the ranks.
"""

from dataclasses import replace

import numpy as np

from parlss.core.fields import Fields
from parlss.core.grid import Grid, portion
from parlss.inputs.states.segment import read_segment
from parlss.model.trajectory.segment import Segment, integrate_segment
from parlss.runtime.loop import ChunkedLoop
from parlss.runtime.stopwatch import Stopwatch
from parlss.runtime.team import Team
from parlss.shadowing.estimate import estimate_trajectory
from parlss.shadowing.schemes.base import Planning, Replan, Scheme, SchemeInput
from parlss.shadowing.setup import RunSetup
from parlss.shadowing.workspace import TrajectoryEstimate
from parlss.survey.plan import PilotResult
from parlss.survey.problem import Problem
from parlss.survey.record import PilotSample, velocity_miss


def shadow_trajectory(
    setup: RunSetup, pilot: PilotResult, loop: ChunkedLoop, stopwatch: Stopwatch
) -> tuple[TrajectoryEstimate, Fields | None]:
    """Collective. Shadow one trajectory. Give its estimate, and this rank's fields."""
    # One body for both, so that a rank starts to linearise while later ones still integrate.
    with loop.team.together():
        setup.require_room(pilot, loop.team.size)
        with stopwatch.phase("trajectory"):
            segment = segment_of(setup.problem, pilot, _own_blocks(setup, pilot, loop.team), loop)
        with stopwatch.phase("linearise"):
            scheme = linearise(setup, pilot, segment, loop)
    scheme = joined(setup, scheme, loop, stopwatch)
    with stopwatch.phase("solve"):
        return estimate_trajectory(setup.method, setup.parts, scheme, loop)


def plan_for_scheme(
    setup: RunSetup, pilot: PilotResult, sample: PilotSample, team: Team
) -> PilotResult:
    """Add the scheme's own choices to the pilot's plan. Only the first rank calls this."""
    problem = setup.problem
    traits = problem.dynamics.traits
    if not setup.scheme.block_steps:  # before the scheme spends more time on a plan
        setup.require_room(pilot, team.size)
    if pilot.is_chaotic and traits.is_flow and not problem.dynamics.dilates:
        miss = velocity_miss(pilot.apply(problem.dynamics), sample)
        pilot = replace(pilot, slips=miss < min(part.slip_limit for part in setup.parts))
    dynamics = pilot.apply(problem.dynamics)
    with np.errstate(over="ignore", invalid="ignore"):
        planning = Planning(setup.request, dynamics, sample, problem.timing.steps, team)
        return setup.scheme.plan(pilot, planning)


def _own_blocks(setup: RunSetup, pilot: PilotResult, team: Team) -> range:
    count = Grid(setup.problem.timing.steps, pilot.block_steps).blocks
    if not pilot.subdomains:
        return portion(count, team.size, team.rank)
    bounds = pilot.bounds(count)
    subdomains = portion(len(bounds) - 1, team.size, team.rank)
    return range(bounds[subdomains.start], bounds[subdomains.stop])


def segment_of(problem: Problem, pilot: PilotResult, blocks: range, loop: ChunkedLoop) -> Segment:
    """Integrate or read the states of these blocks. Call it on every rank, inside `together`."""
    dynamics = pilot.apply(problem.dynamics)
    grid = Grid(problem.timing.steps, pilot.block_steps)
    if problem.source is None:
        return integrate_segment(dynamics, pilot.start, grid, blocks, pilot.overlap, loop)
    return read_segment(dynamics, problem.source, grid, blocks, pilot.overlap, loop)


def linearise(setup: RunSetup, pilot: PilotResult, segment: Segment, loop: ChunkedLoop) -> Scheme:
    """Make the scheme, which computes this rank's rows of the constraints. This is local work."""
    given = SchemeInput(
        request=setup.request,
        dynamics=pilot.apply(setup.problem.dynamics),
        pilot=pilot,
        segment=segment,
        columns=setup.method.columns,
        alpha=setup.problem.options.alpha,
        keeps_v=setup.keeps_v,
    )
    return setup.scheme(given, loop)


def joined(setup: RunSetup, scheme: Scheme, loop: ChunkedLoop, stopwatch: Stopwatch) -> Scheme:
    """Collective. Let the scheme's ranks agree, and linearise again if they ask for a new plan."""
    while True:
        try:
            findings = scheme.join(loop.team)
            break
        except Replan as request:
            setup.require_room(request.pilot, loop.team.size)
            with loop.team.together(), stopwatch.phase("linearise"):
                scheme = linearise(setup, request.pilot, scheme.segment, loop)
    pilot = replace(scheme.given.pilot, findings=scheme.given.pilot.findings + findings)
    scheme.given = replace(scheme.given, pilot=pilot)
    return scheme
