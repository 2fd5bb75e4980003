"""Spins a trajectory up and pilots it, on one rank, which gives the plan that all ranks follow."""

from dataclasses import replace

import numpy as np

from parlss.arrays import Array
from parlss.findings import Finding
from parlss.model.dynamics import Dynamics
from parlss.pipeline.problem import Problem
from parlss.pipeline.setup import RunSetup
from parlss.runtime.loop import ChunkedLoop
from parlss.schemes.base import Planning
from parlss.trajectory import checks, pilot
from parlss.trajectory.consistency import ConsistencyCheck
from parlss.trajectory.integrate import initial_state, orbit
from parlss.trajectory.pilot import PilotResult, PilotSample
from parlss.trajectory.scales import balanced

PICTURE_POINTS, PICTURE_NUMBERS = 4000, 2**17  # the most states, and numbers, behind the picture
PICTURE_SPACING = 1 / 6  # in `motion_steps`, at which a line looks smooth
SMALL_STATE = 8  # up to here the picture costs nothing, and shows the first variables


def plan_for_scheme(setup: RunSetup, index: int, loop: ChunkedLoop) -> PilotResult:
    problem = setup.problem
    integrates = problem.source is None or setup.scheme.takes_rk4_steps
    result, sample = run_pilot(problem, index, loop, integrates)
    dynamics = result.apply(problem.dynamics)
    with np.errstate(over="ignore", invalid="ignore"):
        planning = Planning(setup.request, dynamics, sample, problem.timing.steps, loop.team)
        return setup.scheme.plan(result, planning)


@np.errstate(over="ignore", invalid="ignore")  # a blow-up is reported, once, in words
def run_pilot(
    problem: Problem, index: int, loop: ChunkedLoop, integrates: bool = True
) -> tuple[PilotResult, PilotSample]:
    """Unless it `integrates`, it only reads the user's states, which RK4 may not follow."""
    steps = problem.timing.steps
    start, reach, magnitudes, findings = _start(problem, index, loop)
    source = None if integrates else problem.source
    sample = pilot.survey(problem.dynamics, start, reach, problem.timing, source)
    dynamics = _calibrated(problem.dynamics, start, sample, integrates)
    if integrates:
        dynamics, sample = _balanced(problem, dynamics, sample)
        loop.team.check()
        rates = pilot.growth_rates(dynamics, sample)
        natural, correlation = pilot.time_scales(sample, rates)
        findings += checks.equilibrium(sample, rates)
        findings += checks.step_size(dynamics, sample, round(natural))
        findings += checks.attractor(dynamics, start, round(natural), steps)
    else:
        natural = correlation = pilot.guessed_time_scale(sample)
    findings += checks.continuity(dynamics, sample, problem.objectives)
    result = PilotResult(
        start=start,
        scale=sample.scale,
        increments=dynamics.increments,
        natural_steps=natural,
        correlation_steps=correlation,
        block_steps=min(problem.options.block or pilot.block_length(natural, steps), steps),
        attractor=_picture(dynamics, sample, problem),
        at_rest=bool(np.isinf(sample.motion_steps)),
        magnitudes=magnitudes,
        findings=findings,
    )
    return result, sample


def _start(
    problem: Problem, index: int, loop: ChunkedLoop
) -> tuple[Array, Array, Array, list[Finding]]:
    """The first state, the largest size so far of each variable and objective, and any doubts."""
    dynamics = problem.dynamics
    if problem.source is not None:
        check = ConsistencyCheck(dynamics, problem.source, problem.timing.steps)
        findings = check.require_model(problem.model.layout)
        start = problem.source.read(np.arange(1))[0]
        return start, abs(start), np.zeros(dynamics.objectives), findings
    u0 = problem.model.u0.ravel()
    u0 = initial_state(dynamics.replace(start=0.0), u0, problem.options.seed, index)
    start, reach, magnitudes = pilot.spin_up(dynamics, u0, problem.timing.spinup, loop)
    return start, reach, magnitudes, []


def _calibrated(dynamics: Dynamics, u: Array, sample: PilotSample, integrates: bool) -> Dynamics:
    steps = int(sample.edges[1]) if integrates else 1
    increments = dynamics.calibrate(u, sample.scale, steps)
    return dynamics.replace(scale=sample.scale, increments=increments)


def _balanced(
    problem: Problem, dynamics: Dynamics, sample: PilotSample
) -> tuple[Dynamics, PilotSample]:
    start = sample.states[0]
    steps = int(min(sample.edges[1], 1 + sample.motion_steps))
    scale = balanced(dynamics, start, steps, list(problem.model.layout.slices.values()))
    if (scale == sample.scale).all():
        return dynamics, sample
    sample = replace(sample, scale=scale)
    return _calibrated(dynamics, start, sample, integrates=True), sample


def _picture(dynamics: Dynamics, sample: PilotSample, problem: Problem) -> Array:
    """Closely spaced states of up to three variables, where they come cheaply."""
    m = dynamics.size
    shown = slice(0, 3) if m <= SMALL_STATE else slice(m // 2 - 1, m // 2 + 2)
    spacing = int(np.clip(sample.motion_steps * PICTURE_SPACING, 1, 8))
    edges = np.arange(min(PICTURE_POINTS, PICTURE_NUMBERS // m) + 1) * spacing
    is_wanted = problem.options.plot or problem.options.output or m <= SMALL_STATE
    if problem.source is not None:
        states = problem.source.read(edges[edges <= problem.timing.steps])
    elif is_wanted and dynamics.exact and len(edges) > len(sample.states):
        states = orbit(dynamics, sample.states[0], edges)[0]
    else:
        states = sample.states
    return states[:, shown].copy()
