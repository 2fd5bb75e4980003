"""Central differences of long means, with independent replicas spread over the ranks."""

from dataclasses import dataclass

import numpy as np

from parlss.arrays import Array, Arrays, rms
from parlss.errors import ComputationError
from parlss.estimators.average import window
from parlss.model.dynamics import Dynamics
from parlss.pipeline.problem import Problem
from parlss.runtime.loop import ChunkedLoop
from parlss.runtime.partition import Grid
from parlss.runtime.progress import Progress
from parlss.trajectory.integrate import initial_state, orbit
from parlss.trajectory.pilot import PilotResult, spin_up

REPLICAS = 16
RELATIVE_STEP = 0.05
RETRIES = 2  # each with a quarter of the step
TARGET = 0.005  # the relative standard error at which a derivative is good enough
BUDGET = 1.2e10  # in `Dynamics.cost`: about ten seconds of one core
FIRST_INDEX = 10**9  # keeps the replicas' starts apart from those of the shadowing trajectories


@dataclass(frozen=True)
class Differences:
    value: Array  # (objectives, entries)
    error: Array  # (objectives, entries)
    step: Array  # (entries,)
    time: Array  # (entries,) on each side, over all replicas


def default_step(dynamics: Dynamics, plan: PilotResult, at: slice) -> float:
    """A twentieth of the parameter, or less if that would move the state by much of its scale."""
    dp = np.zeros((len(dynamics.parameters), 1))
    edges = np.arange(5) * max(1, round(plan.natural_steps))
    dp[at] = 1.0
    ends, means = orbit(dynamics, plan.start, edges)
    starts = np.vstack([plan.start, ends[:-1]])
    v = np.zeros((dynamics.size, 1))
    moved = dynamics.propagate(starts, edges, v, dp, (ends, means))[0][..., 0]
    response = rms(moved / plan.scale)
    size = abs(dynamics.parameters[at]).max()
    if size:
        return min(RELATIVE_STEP * size, 4 / max(response, 1e-300))
    return 0.5 / response if response else RELATIVE_STEP


def differences(
    problem: Problem,
    entries: Array,
    step: Array,
    fixed: Array,
    time: float | None,
    loop: ChunkedLoop,
) -> Differences:
    """Collective. A first round measures the noise; unless `time` is given, a second one follows.

    It runs longer where the noise is large. Where there is next to none, as on a periodic orbit,
    it takes a smaller step instead, unless that is `fixed`. So it does if a trajectory blows up.
    """
    dynamics = problem.dynamics
    steps = problem.timing.steps
    affordable = BUDGET / dynamics.cost / (2 * REPLICAS * len(entries))
    first = time / dynamics.dt / REPLICAS if time else steps if dynamics.exact else steps / 2
    lengths = np.full(len(entries), max(2, round(first)))
    step = step.copy()
    value, error = np.zeros((2, dynamics.objectives, len(entries)))

    def measure(due: Array) -> None:
        for retries in reversed(range(RETRIES + 1)):
            chosen = entries[due], step[due], lengths[due], fixed[due] | (retries == 0)
            value[:, due], error[:, due] = _round(problem, *chosen, loop)
            if not (due := np.isnan(value).any(axis=0)).any():
                return
            step[due] /= 4

    measure(np.ones(len(entries), dtype=bool))
    noise = (error / np.maximum(abs(value), 1e-300)).max(axis=0)
    wanted = np.minimum(lengths * np.minimum(noise / TARGET, 30) ** 2, affordable).astype(int)
    longer = (wanted > 2 * lengths) & (time is None)
    finer = (noise < TARGET / 50) & ~fixed
    lengths[longer] = wanted[longer]
    step[finer] = step[finer] / 10
    if (longer | finer).any():
        measure(longer | finer)
    return Differences(value, error, step, lengths * REPLICAS * dynamics.dt)


def _round(
    problem: Problem, entries: Array, step: Array, lengths: Array, final: Array, loop: ChunkedLoop
) -> tuple[Array, Array]:
    """Slopes and their errors. A failure gives NaN, or is raised where the step is `final`."""
    dynamics = problem.dynamics
    team = loop.team
    slopes = np.zeros((REPLICAS, dynamics.objectives, len(entries)))
    quiet = ChunkedLoop(team, Progress(False))
    jobs = range(team.rank, REPLICAS * len(entries), team.size)
    with team.together():
        for done, job in enumerate(jobs):
            loop.progress.update("brute force", done / len(jobs))
            i, replica = divmod(job, REPLICAS)
            for sign in (1, -1):
                p = dynamics.parameters.copy()
                p[entries[i]] += sign * step[i]
                try:
                    mean = _mean(problem, p, FIRST_INDEX + replica, int(lengths[i]), quiet)
                except ComputationError as error:
                    if final[i]:
                        raise ComputationError(
                            f"with a parameter moved to {p[entries[i]]:g}, {error}; "
                            "or give a smaller --step"
                        ) from error
                    mean = np.full(dynamics.objectives, np.nan)
                slopes[replica, :, i] += sign * mean / (2 * step[i])
    slopes = team.sum(slopes)
    return slopes.mean(axis=0), slopes.std(axis=0, ddof=1) / np.sqrt(REPLICAS)


def _mean(problem: Problem, p: Array, index: int, steps: int, loop: ChunkedLoop) -> Array:
    dynamics = problem.dynamics.replace(parameters=p)
    timing = problem.timing
    u0 = initial_state(
        dynamics.replace(start=0.0), problem.model.u0.ravel(), problem.options.seed, index
    )
    spinup = timing.spinup if problem.source is None else timing.steps // 10
    grid = Grid(steps, min(-(-steps // (2048 if dynamics.exact else 128)), 2**16))

    def advance(part: range, u: Array) -> tuple[Arrays, Array]:
        ends, means = orbit(dynamics, u, grid.edges(part))
        return {"means": means}, ends[-1]

    start = spin_up(dynamics, u0, spinup, loop)[0]
    blocks = range(grid.blocks)
    means = loop.run("means", blocks, advance, start, 8 * dynamics.size)[0]["means"]
    return np.average(means, axis=0, weights=window("taper", grid, blocks))
