"""Long means of many independent replicas, side by side in vector lanes and over the ranks."""

from dataclasses import dataclass

import numpy as np

from parlss.arrays import Array, Arrays
from parlss.errors import ComputationError
from parlss.estimators.average import RAMP, window
from parlss.pipeline.problem import Problem
from parlss.runtime.loop import ChunkedLoop
from parlss.runtime.partition import Grid
from parlss.runtime.progress import Progress
from parlss.trajectory.integrate import initial_states, orbit

FIRST_INDEX = 10**9  # keeps the replicas' starts apart from those of the shadowing trajectories
WINDOW_BLOCKS = {True: 2048, False: 128}  # by whether the model is compiled
# In chaos the noise outweighs what a long ramp filters out, and the usual one adds 12 % to it.
RAMP_IN_CHAOS = 1 / 64
LONGEST_BLOCK = 2**16  # steps, so that a signal is answered


@dataclass(frozen=True)
class Replicas:
    problem: Problem
    is_chaotic: bool
    loop: ChunkedLoop

    def long_means(self, parameters: Array, numbers: Array, steps: int) -> Array:
        """Collective. (runs, objectives), for each run's row of parameters and replica's number."""
        team = self.loop.team
        dynamics = self.problem.dynamics
        means = np.zeros((len(parameters), dynamics.objectives))
        grid = Grid(steps, min(-(-steps // WINDOW_BLOCKS[dynamics.exact]), LONGEST_BLOCK))
        ramp = RAMP_IN_CHAOS if self.is_chaotic else RAMP
        weights = window("taper", grid, range(grid.blocks), ramp=ramp)
        firsts = range(team.rank * dynamics.lanes, len(means), team.size * dynamics.lanes)
        with team.together(alarm=False):  # the caller may try again, so no alarm must be left
            for done, first in enumerate(firsts):
                self.loop.progress.update("brute force", done / len(firsts))
                batch = slice(first, first + dynamics.lanes)
                states = self._spun_up(parameters[batch], numbers[batch])
                series = self._run(parameters[batch], grid, 0, states)[0]["means"]
                means[batch] = np.average(series, axis=0, weights=weights)
        return team.sum(means)

    def _spun_up(self, parameters: Array, numbers: Array) -> Array:
        problem = self.problem
        timing = problem.timing
        at_zero = problem.dynamics.replace(start=0.0)
        u0 = problem.model.u0.ravel()
        states = initial_states(at_zero, u0, problem.options.seed, (FIRST_INDEX + numbers).tolist())
        spinup = timing.spinup if problem.source is None else timing.steps // 10
        return self._run(parameters, Grid(spinup, LONGEST_BLOCK), -spinup, states)[1]

    def _run(
        self, parameters: Array, grid: Grid, first: int, states: Array
    ) -> tuple[Arrays, Array]:
        dynamics = self.problem.dynamics

        def advance(part: range, states: Array) -> tuple[Arrays, Array]:
            edges = grid.edges(part) + first
            ends, means = dynamics.orbits(states, parameters, edges)
            finite = np.isfinite(ends[-1]).all(axis=1) & np.isfinite(means).all(axis=(0, 2))
            if not finite.all():
                i = finite.argmin()
                orbit(dynamics.replace(parameters=parameters[i]), states[i], edges)  # says where
                raise ComputationError("a trajectory left the finite range")
            return {"means": means}, ends[-1]

        quiet = ChunkedLoop(self.loop.team, Progress(False))
        return quiet.run("means", range(grid.blocks), advance, states, states.nbytes)
