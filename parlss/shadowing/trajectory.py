"""From a pilot's result to this rank's segment, and on to its blocks."""

from dataclasses import replace

from parlss.core.grid import Grid, portion
from parlss.inputs.states.segment import read_segment
from parlss.model.trajectory.segment import Segment, integrate_segment
from parlss.shadowing.schemes.base import Replan, Scheme, SchemeInput
from parlss.shadowing.setup import RunSetup
from parlss.studies.jobs import Job
from parlss.survey.plan import PilotResult


def obtain_segment(setup: RunSetup, pilot: PilotResult, job: Job) -> Segment:
    """Call it on every rank, inside `together`."""
    problem = setup.problem
    setup.require_room(pilot, job.team.size)
    grid = Grid(problem.timing.steps, pilot.block_steps)
    blocks = portion(grid.blocks, job.team.size, job.team.rank)
    if pilot.subdomains:
        bounds = pilot.bounds(grid.blocks)
        own = portion(len(bounds) - 1, job.team.size, job.team.rank)
        blocks = range(bounds[own.start], bounds[own.stop])
    dynamics = pilot.apply(problem.dynamics)
    with job.clock.phase("trajectory"):
        if problem.source is None:
            return integrate_segment(dynamics, pilot.start, grid, blocks, pilot.overlap, job.loop)
        return read_segment(dynamics, problem.source, grid, blocks, pilot.overlap, job.loop)


def linearise(setup: RunSetup, pilot: PilotResult, segment: Segment, job: Job) -> Scheme:
    """Local work."""
    given = SchemeInput(
        request=setup.request,
        dynamics=pilot.apply(setup.problem.dynamics),
        pilot=pilot,
        segment=segment,
        columns=setup.method.columns,
        alpha=setup.problem.options.alpha,
        keeps_v=setup.keeps_v,
    )
    with job.clock.phase("linearise"):
        return setup.scheme(given, job.loop)


def joined(setup: RunSetup, scheme: Scheme, job: Job) -> Scheme:
    """Collective. The scheme once its ranks agree, under a new plan if it asks for one."""
    while True:
        try:
            findings = scheme.join(job.team)
        except Replan as request:
            setup.require_room(request.pilot, job.team.size)
            with job.team.together():
                scheme = linearise(setup, request.pilot, scheme.segment, job)
            continue
        pilot = scheme.given.pilot
        scheme.given = replace(
            scheme.given, pilot=replace(pilot, findings=pilot.findings + findings)
        )
        return scheme
