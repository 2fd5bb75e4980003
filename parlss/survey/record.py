"""A short run at the start of a trajectory, which measures its scales and its growth rate."""

from dataclasses import dataclass, replace

import numpy as np

from parlss.core.arrays import Array, Arrays, clamped
from parlss.core.grid import Grid
from parlss.inputs.states.source import Source
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.dynamics.velocity import velocity
from parlss.model.trajectory.integrate import orbit
from parlss.model.trajectory.tangents import growth, random_frame
from parlss.runtime.loop import ChunkedLoop
from parlss.survey.scales.angles import angle_scales
from parlss.survey.scales.spreads import sizes, variable_scales
from parlss.survey.timing import Timing

SAMPLES = 128
PER_PART = 4  # a growth rate is measured over this many samples
LARGE_STATE = 10_000  # from here a quarter of the samples are kept, as each takes memory
# The survey covers 1 in this many parts of the run, which keeps it under a tenth of the cost.
SURVEYED_PARTS = 12
MOST_SURVEYED = 2**21  # steps, so that a run that is too long for memory is refused at once
SPACING = 1.5  # samples lie this many `motion_steps` apart, about the closest that are independent
# A block lasts this many Lyapunov times g; the Schur complement's condition grows as exp(2g).
GROWTH_PER_BLOCK = 1.0
# The most Lyapunov times in a block, at the fastest growth that the sample shows.
LARGEST_GROWTH = 4.0
# The most `motion_steps` in a block, since weak chaos grows in bursts that a short pilot misses.
LONGEST_BLOCK = 8
RESTING_BLOCK = 32.0  # the steps of a block where nothing moves, and any length would do
CARRIED_SAMPLES = 32
FEWEST_BLOCKS = 128  # for a smooth window and an error bar


@dataclass(frozen=True)
class PilotSample:
    """Holds the survey's one recorded run, and the scales that it shows."""

    states: Array  # (samples + 1, state)
    edges: Array  # (samples + 1,)
    means: Array  # (samples, objectives)
    scale: Array  # (state,)
    motion_steps: float  # the steps in which the state moves by its scale; infinite at rest
    unbounded: Array  # (state,) booleans: the angles and clocks
    per_part: int = PER_PART
    conserves: bool = False  # the model conserves a linear quantity


def spin_up_grid(steps: int) -> Grid:
    """Cut a spin-up into the blocks between which it can be stopped."""
    return Grid(steps, max(1, min(-(-steps // 16), 4096)))


def spin_up(dynamics: Dynamics, u: Array, steps: int, loop: ChunkedLoop) -> list[Array]:
    """Advance a state from step −steps to step 0.

    It gives that state, the largest size that each variable has had, and that of each objective.
    """
    grid = spin_up_grid(steps)
    m = len(u)

    def advance(part: range, carry: Array) -> tuple[Arrays, Array]:
        ends, means = orbit(dynamics, carry[:m], grid.edges(part) - steps)
        sizes = np.maximum(carry[m:], abs(np.hstack([ends, means])).max(axis=0))
        return {}, np.concatenate([ends[-1], sizes])

    carry = np.concatenate([u, abs(u), np.zeros(dynamics.objectives)])
    seconds = dynamics.cost.seconds(grid.block)
    _, carry = loop.run("spin-up", range(grid.blocks), advance, carry, block_seconds=seconds)
    return np.split(carry, [m, 2 * m])


def surveyed_steps(dynamics: Dynamics, timing: Timing) -> int:
    # The fewest steps that show a few dozen turns of the motion, by what a step costs.
    if not dynamics.traits.is_compiled:
        least = 512
    else:
        least = 4096 if dynamics.size <= 16 else 2048
    return clamped(timing.steps // SURVEYED_PARTS, least, MOST_SURVEYED)


def survey(
    dynamics: Dynamics, u: Array, reach: Array, timing: Timing, source: Source | None
) -> PilotSample:
    """Record states over a small part of the run, about as far apart as they are independent."""
    if dynamics.traits.is_costly_to_start:
        return _sparing_survey(dynamics, u, reach, timing)
    budget = surveyed_steps(dynamics, timing)
    count = SAMPLES if dynamics.size < LARGE_STATE else SAMPLES // 4
    if source is not None:
        budget = min(budget, timing.steps)
        count = min(count, timing.steps)
    longest = budget // count
    spacing = min(longest, 32)
    while True:
        sample = _sample(dynamics, u, reach, np.arange(count + 1) * spacing, source)
        moves = np.isfinite(sample.motion_steps)
        wanted = clamped(SPACING * sample.motion_steps, 1, longest) if moves else spacing
        if spacing / 4 < wanted < spacing * 2:
            return sample
        longest = longest if wanted > spacing else wanted
        spacing = wanted


def _sparing_survey(dynamics: Dynamics, u: Array, reach: Array, timing: Timing) -> PilotSample:
    """Record the sample in a quarter of the calls, for a simulator that is costly to start."""
    count = SAMPLES // PER_PART
    longest = max(timing.steps // 4, 2 * surveyed_steps(dynamics, timing)) // count
    motion = _sample(dynamics, u, reach, np.arange(9) * min(longest, 32), None).motion_steps
    while True:
        spacing = clamped(PER_PART * SPACING * motion, 1, longest if motion < np.inf else 16)
        sample = _sample(dynamics, u, reach, np.arange(count + 1) * spacing, None)
        if not 3 * motion < sample.motion_steps < np.inf or spacing == longest:
            return replace(sample, per_part=1)
        motion = sample.motion_steps


def _sample(
    dynamics: Dynamics, u: Array, reach: Array, edges: Array, source: Source | None
) -> PilotSample:
    if source is None:
        ends, means = orbit(dynamics, u, edges)
        states = np.vstack([u, ends])
        before, after = _single_steps(dynamics.silent, states, edges)
        size = sizes(dynamics, states, edges)
    else:
        states = source.read(edges)
        means = np.zeros((len(edges) - 1, 0))
        before = states[:-1]
        after = source.read(edges[:-1] + 1)
        size = abs(states).max(axis=0)
    scale, moving = variable_scales(states, reach, size)
    angles = angle_scales(dynamics.silent, states, size)
    scale = np.where(angles > 0, np.minimum(scale, angles), scale)
    moving &= angles > 0
    spread = np.minimum(states.std(axis=0), angles)
    speed = dynamics.space.rms((after - before)[:, moving] / spread[moving])
    motion = 1 / speed if speed else np.inf
    return PilotSample(states, edges, means, scale, motion, np.isfinite(angles))


def _single_steps(dynamics: Dynamics, states: Array, edges: Array) -> tuple[Array, Array]:
    """Pick some of the states, and give them with where each is one step later."""
    if dynamics.traits.is_compiled and dynamics.dilates:
        return states, dynamics.advance(states, np.arange(len(states) + 1))[0]
    stride = PER_PART if len(states) > SAMPLES else 1
    pairs = zip(states[::stride, None], edges[::stride, None] + np.arange(2), strict=True)
    return states[::stride], np.vstack([dynamics.advance(*pair)[0] for pair in pairs])


def growth_rates(dynamics: Dynamics, sample: PilotSample) -> Array:
    """Measure how fast the leading tangent grows, per step, in successive parts of the sample."""
    states = sample.states[:: sample.per_part]
    edges = sample.edges[:: sample.per_part]
    means = sample.means.reshape(len(edges) - 1, sample.per_part, dynamics.objectives).mean(axis=1)
    logs = growth(
        dynamics, states, edges, means, random_frame(dynamics.size, 1, space=dynamics.space)
    )[0]
    return logs[2:, 0] / edges[1]


def grows(sample: PilotSample, rates: Array) -> bool:
    """Tell whether the tangent ends clearly longer than it began. On a cycle it only oscillates."""
    logs = np.cumsum(rates) * sample.edges[sample.per_part]
    quarter = 1 + len(rates) // 4
    return bool(logs[-quarter:].min() > logs[:quarter].max() + 1)


def velocity_miss(dynamics: Dynamics, sample: PilotSample) -> float:
    """Measure how far a forced flow's tangent misses its velocity, while it moves by its scale.

    Where that is small the direction is nearly neutral, and v drifts along it.
    """
    nodes = slice(min(len(sample.edges), CARRIED_SAMPLES + 1))
    states, edges = sample.states[nodes], sample.edges[nodes]
    f = velocity(dynamics, states, edges)[0]
    carried = [
        dynamics.propagate(u[None], edges[j : j + 2], f[j][:, None], dynamics.unforced)[0][0, :, 0]
        for j, u in enumerate(states[:-1])
    ]
    rms = dynamics.space.rms
    miss = rms((carried - f[1:]) / sample.scale) / rms(f / sample.scale)
    return float(miss / max(1.0, edges[1] / sample.motion_steps / SPACING))


def time_scales(sample: PilotSample, rates: Array) -> tuple[float, float]:
    """Give the steps of a block that suits the motion, and the steps of its correlation time."""
    motion = sample.motion_steps
    if not grows(sample, rates):
        # Not chaos. Blocks must be short beside a period, or the window would alias it.
        return (RESTING_BLOCK, 0.0) if np.isinf(motion) else (max(1.0, motion / 3), motion)
    limits = GROWTH_PER_BLOCK / rates.mean(), LARGEST_GROWTH / rates.max(), LONGEST_BLOCK * motion
    return max(1.0, min(limits)), 1 / rates.mean()


def guessed_time_scale(sample: PilotSample) -> float:
    """Guess both time scales where there is no tangent, by the ratio that Lorenz 63 has."""
    return 4 * sample.motion_steps if np.isfinite(sample.motion_steps) else RESTING_BLOCK


def block_length(natural_steps: float, steps: int) -> int:
    return max(1, min(round(natural_steps), steps // FEWEST_BLOCKS))
