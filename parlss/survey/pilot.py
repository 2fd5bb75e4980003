"""Spins a trajectory up and pilots it, on one rank, which gives the plan that all ranks follow."""

from dataclasses import replace

import numpy as np

from parlss.compiler.llvm.noise import key_of
from parlss.core.arrays import Array, clamped
from parlss.core.errors import ComputationError
from parlss.core.findings import Finding, Kind
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.dynamics.parts import Scales
from parlss.model.trajectory.integrate import Starts, orbit
from parlss.runtime.loop import ChunkedLoop
from parlss.survey import checks, record
from parlss.survey.invariant_sets import Fate, fate_of_a_twin
from parlss.survey.plan import PilotResult
from parlss.survey.problem import Problem
from parlss.survey.record import PilotSample
from parlss.survey.scales.driven import with_driven_variables
from parlss.survey.scales.limits import HEADROOM, HEADROOM_IN_CHAOS, find_limits, walk
from parlss.survey.scales.spreads import balanced

PICTURE_POINTS, PICTURE_NUMBERS = 4000, 2**17  # the most states, and numbers, that a plot keeps
PICTURE_SPACING = 1 / 6  # the share of `motion_steps` between states at which a line looks smooth
# The twin runs for this many surveys; a slower instability would take much of the run to show.
TWIN_LENGTH = 4
SECOND_START = 2 * 10**9  # added to the index of a trajectory that must start again
SMALL_STATE = 8  # up to this size a picture is cheap, and shows the first variables


@np.errstate(over="ignore", invalid="ignore")  # a blow-up is reported, once, in words
def run_pilot(
    problem: Problem, index: int, loop: ChunkedLoop, integrates: bool = True
) -> tuple[PilotResult, PilotSample]:
    """Spin the trajectory up, survey it, and make its plan.

    If `integrates` is False it only reads the user's states, which RK4 may be unable to follow.
    """
    steps = problem.timing.steps
    noise = key_of(problem.options.seed, index)
    problem = replace(problem, dynamics=problem.dynamics.with_noise(noise))
    sample, magnitudes, findings = _settle(problem, index, loop, integrates)
    start = sample.states[0]
    dynamics = _calibrated(problem.dynamics, start, sample, integrates)
    limits = np.zeros(0)
    scale = spreads = sample.scale
    is_chaotic = False
    if integrates:
        limits = _limits(dynamics, sample, problem)
        dynamics, sample = _balanced(problem, dynamics, sample, limits)
        loop.team.check()
        scales = replace(dynamics.scales, limits=limits, headroom=HEADROOM_IN_CHAOS)
        locally_scaled = replace(dynamics, scales=scales)
        rates = record.growth_rates(locally_scaled, sample)
        is_chaotic = record.grows(sample, rates)
        scale = sample.scale
        if is_chaotic:
            scale = with_driven_variables(locally_scaled, sample.states, sample.edges, spreads)
        natural, correlation = record.time_scales(sample, rates)
        findings += checks.step_size(dynamics, sample, round(natural))
        findings += checks.attractor(dynamics, sample, round(natural), steps)
    else:
        natural = correlation = record.guessed_time_scale(sample)
    findings += checks.continuity(dynamics, sample, problem.objectives)
    result = PilotResult(
        start=start,
        scale=scale,
        increments=dynamics.scales.increments,
        natural_steps=natural,
        correlation_steps=correlation,
        block_steps=min(problem.options.block or record.block_length(natural, steps), steps),
        attractor=_picture(dynamics, sample, problem),
        at_rest=bool(np.isinf(sample.motion_steps)),
        magnitudes=magnitudes,
        findings=findings,
        limits=limits,
        conserves=sample.conserves,
        headroom=HEADROOM_IN_CHAOS if is_chaotic else HEADROOM,
        is_chaotic=is_chaotic,
        noise=noise,
        unbounded=np.flatnonzero(sample.unbounded),
    )
    return result, sample


def _settle(
    problem: Problem, index: int, loop: ChunkedLoop, integrates: bool
) -> tuple[PilotSample, Array, list[Finding]]:
    """Spin up and take the sample, from a second start if the first stays on an unstable set.

    It also gives the largest size of each objective during the spin-up, and any warnings.
    """
    dynamics = problem.dynamics
    timing = problem.timing
    if problem.source is not None:
        start = problem.source.read(np.arange(1))[0]
        source = None if integrates else problem.source
        sample = record.survey(dynamics, start, abs(start), timing, source)
        return sample, np.zeros(dynamics.objectives), []

    def spin_up(index: int, loop: ChunkedLoop) -> tuple[PilotSample, Array, bool]:
        u0 = Starts(dynamics, problem.origins, problem.options.seed)[index]
        start, reach, magnitudes = record.spin_up(dynamics, u0, timing.spinup, loop)
        sample = record.survey(dynamics, start, reach, timing, None)
        steps = TWIN_LENGTH * record.surveyed_steps(dynamics, timing)
        fate = fate_of_a_twin(dynamics, sample.states, sample.scale, steps)
        return replace(sample, conserves=fate is Fate.STAYS), magnitudes, fate is Fate.LEAVES

    sample, magnitudes, is_stuck = spin_up(index, loop)
    if not is_stuck:
        return sample, magnitudes, []
    where = "an unstable fixed point" if np.isinf(sample.motion_steps) else "an unstable set"
    sample, magnitudes, is_stuck = spin_up(SECOND_START + index, loop.unsaved())
    if is_stuck:
        message = (
            f"the trajectory stays on {where}, not on an attractor, even from a perturbed start; "
            "use a longer --spinup, or another u0"
        )
    else:
        message = (
            f"u0 leads to {where}, which any disturbance would leave, so parlss started 1 % away "
            "from it; give a u0 with no symmetry and no zeros, or remove the variables that are "
            "meant to stay as they are"
        )
    return sample, magnitudes, [Finding(Kind.UNSTABLE_SET, message, voids=is_stuck)]


def _limits(dynamics: Dynamics, sample: PilotSample, problem: Problem) -> Array:
    """Find the limits that any variables come close to; see `scales/limits.py`."""
    if np.isinf(sample.motion_steps) or dynamics.space.size > 1:
        return np.zeros(0)
    if dynamics.traits.is_costly_to_start:
        return find_limits(dynamics, sample.states, sample.edges)
    steps = record.surveyed_steps(dynamics, problem.timing)
    return find_limits(dynamics, *walk(dynamics, sample.states[0], steps))


def _calibrated(dynamics: Dynamics, u: Array, sample: PilotSample, integrates: bool) -> Dynamics:
    """Give the dynamics the sample's scales, and the increments for any finite differences."""
    steps = -(-int(sample.edges[1]) * sample.per_part // record.PER_PART) if integrates else 1
    try:
        increments = dynamics.calibrate(u, sample.scale, steps)
    except ComputationError:  # u may be where a variable has nearly died out
        distances = (sample.states - sample.states.mean(axis=0)) / sample.scale
        central = sample.states[dynamics.space.rms(distances, axis=1).argmin()]
        increments = dynamics.calibrate(central, sample.scale, steps)
    return replace(dynamics, scales=Scales(sample.scale, increments))


def _balanced(
    problem: Problem, dynamics: Dynamics, sample: PilotSample, limits: Array
) -> tuple[Dynamics, PilotSample]:
    """Raise the scales of variables that are pushed far harder than they move, and calibrate."""
    distances = Scales(sample.scale, limits=limits).at(sample.states)
    clearance = (distances / sample.scale).min(axis=1)
    first = int(clearance.argmax())  # the first state that is far from any limit
    start = sample.states[first]
    there = dynamics.replace(start=dynamics.start + sample.edges[first] * dynamics.dt)
    steps = int(min(sample.edges[1], 1 + sample.motion_steps))
    scale = balanced(there, start, steps, list(problem.model.layout.slices.values()))
    if not dynamics.space.any(scale != sample.scale):
        return dynamics, sample
    sample = replace(sample, scale=scale)
    return _calibrated(dynamics, sample.states[0], sample, integrates=True), sample


def _picture(dynamics: Dynamics, sample: PilotSample, problem: Problem) -> Array:
    """Get closely spaced states of up to three variables for the plot, if they come cheaply."""
    m = dynamics.size
    shown = slice(0, 3) if m <= SMALL_STATE else slice(m // 2 - 1, m // 2 + 2)
    spacing = clamped(sample.motion_steps * PICTURE_SPACING, 1, 8)
    points = min(PICTURE_POINTS, PICTURE_NUMBERS // max(m, dynamics.objectives))
    points = min(points, problem.timing.steps // spacing)  # it is no longer than the run
    edges = np.arange(points + 1) * spacing
    is_wanted = problem.options.plot or problem.options.output or m <= SMALL_STATE
    if problem.source is not None:
        states = problem.source.read(edges)
    elif is_wanted and dynamics.traits.is_compiled and len(edges) > len(sample.states):
        states = orbit(dynamics, sample.states[0], edges)[0]
    else:
        states = sample.states
    return states[:, shown].copy()
