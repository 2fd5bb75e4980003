"""Long means of many independent replicas, side by side in vector lanes and over the ranks."""

import numpy as np

from parlss.arrays import Array, Arrays
from parlss.errors import ComputationError
from parlss.estimators.average import window
from parlss.pipeline.problem import Problem
from parlss.runtime.loop import ChunkedLoop
from parlss.runtime.partition import Grid
from parlss.runtime.progress import Progress
from parlss.trajectory.integrate import initial_state, orbit

FIRST_INDEX = 10**9  # keeps the replicas' starts apart from those of the shadowing trajectories
WINDOW_BLOCKS = {True: 2048, False: 128}  # by whether the model is compiled
LONGEST_BLOCK = 2**16  # steps, so that a signal is answered


def long_means(
    problem: Problem, parameters: Array, replicas: Array, steps: int, loop: ChunkedLoop
) -> Array:
    """Collective. (runs, objectives), for each run's row of parameters and number of replica."""
    team = loop.team
    lanes = problem.dynamics.lanes
    means = np.zeros((len(parameters), problem.dynamics.objectives))
    quiet = ChunkedLoop(team, Progress(False))
    firsts = range(team.rank * lanes, len(means), team.size * lanes)
    with team.together(alarm=False):  # the caller may try again, so no alarm must be left
        for done, first in enumerate(firsts):
            loop.progress.update("brute force", done / len(firsts))
            batch = slice(first, first + lanes)
            means[batch] = _batch(problem, parameters[batch], replicas[batch], steps, quiet)
    return team.sum(means)


def _batch(
    problem: Problem, parameters: Array, replicas: Array, steps: int, loop: ChunkedLoop
) -> Array:
    dynamics = problem.dynamics
    timing = problem.timing
    u0 = problem.model.u0.ravel()
    at_zero = dynamics.replace(start=0.0)
    seed = problem.options.seed
    starts = {
        i: initial_state(at_zero, u0, seed, FIRST_INDEX + i) for i in sorted(set(replicas.tolist()))
    }
    states = np.array([starts[i] for i in replicas.tolist()])

    def run(grid: Grid, first: int, states: Array) -> tuple[Arrays, Array]:
        def advance(part: range, states: Array) -> tuple[Arrays, Array]:
            edges = grid.edges(part) + first
            ends, means = dynamics.orbits(states, parameters, edges)
            finite = np.isfinite(ends[-1]).all(axis=1) & np.isfinite(means).all(axis=(0, 2))
            if not finite.all():
                i = finite.argmin()
                orbit(dynamics.replace(parameters=parameters[i]), states[i], edges)  # says where
                raise ComputationError("a trajectory left the finite range")
            return {"means": means}, ends[-1]

        return loop.run("means", range(grid.blocks), advance, states, states.nbytes)

    spinup = timing.spinup if problem.source is None else timing.steps // 10
    states = run(Grid(spinup, LONGEST_BLOCK), -spinup, states)[1]
    grid = Grid(steps, min(-(-steps // WINDOW_BLOCKS[dynamics.exact]), LONGEST_BLOCK))
    means = run(grid, 0, states)[0]["means"]
    return np.average(means, axis=0, weights=window("taper", grid, range(grid.blocks)))
