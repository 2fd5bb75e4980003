"""Runs many copies of the model from near its start, each with its own parameters.

The copies go side by side in vector lanes, and the batches of them are shared among the ranks. A
batch depends on its own runs alone, so no mean depends on the number of ranks.
"""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from time import perf_counter

import numpy as np

from parlss.core.arrays import Array, Arrays, all_finite
from parlss.core.errors import RUN_FAILURES
from parlss.core.grid import Grid, portion
from parlss.core.window import RAMP, window
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.trajectory.integrate import Starts, orbit
from parlss.runtime.loop import ChunkedLoop

FIRST_START = 10**9  # keeps the replicas' starts apart from those of the shadowing trajectories
LANES_WITHOUT_CHAOS = 4  # as more replicas would only repeat one another
BINS = 32  # of each run's time, from which a few runs can tell their own error
SPINUP_BLOCKS = 4
BLOCKS_IN_A_BIN = 16  # where calls cost nothing, so that the window is smooth
SERIES_NUMBERS = 2**24  # in the blocks' means of one batch, unless a bin has only one block
FINER_WITHOUT_CHAOS = 4  # where no noise hides the steps of the window
# In chaos the noise outweighs what a long ramp filters out, and the usual one adds 12 % to it.
RAMP_IN_CHAOS = 1 / 64


@dataclass(frozen=True)
class Runs:
    name: str  # tells them from all other runs of the same model
    count: int
    parameters: Callable[[Array], Array]  # the rows of these runs
    first_start: int  # the number of the first run's
    spinup: int  # steps
    steps: int
    is_paired: bool = True  # runs 2i and 2i + 1 share their start

    @property
    def key(self) -> str:
        return hashlib.sha256(self.name.encode()).hexdigest()[:16]

    @property
    def work(self) -> int:
        return self.count * (self.spinup + self.steps)


@dataclass(frozen=True)
class Means:
    """A run that left the finite range, or that the model refused, has NaN."""

    bins: Array  # (runs, bins, objectives), which sum to the runs' windowed means
    weights: Array  # (bins,)
    spread: Array  # (objectives,) of their values in time
    largest: Array  # (objectives,) of their sizes, in the spin-up too
    least_spread: Array  # (objectives,) of any run


class Replicas:
    def __init__(
        self, dynamics: Dynamics, starts: Starts, is_chaotic: bool, loop: ChunkedLoop, origin: str
    ) -> None:
        """`origin` tells the stored runs from those that started somewhere else."""
        lanes = dynamics.cost.lanes if is_chaotic else min(dynamics.cost.lanes, LANES_WITHOUT_CHAOS)
        self.dynamics = replace(dynamics, cost=replace(dynamics.cost, lanes=lanes))
        self.is_chaotic = is_chaotic
        self.loop = loop
        self.blocks_in_a_bin = 1 if dynamics.traits.is_costly_to_start else BLOCKS_IN_A_BIN
        self._near_u0 = starts
        self._origin = origin
        self._timed = np.zeros(2)  # this rank's seconds and steps

    def seconds_per_step(self) -> float:
        """Collective. Of one run on one rank, as measured so far; 0 before any."""
        seconds, steps = self.loop.team.sum(self._timed)
        return float(self.loop.team.space.max(seconds / max(steps, 1)))

    def means(self, wanted: Sequence[Runs]) -> list[Means]:
        """Collective."""
        team = self.loop.team
        lanes = self.dynamics.cost.lanes
        tables = []
        turn = team.rank  # so that the ranks take turns at runs that fill few batches
        with team.together():
            for runs in wanted:
                batches = -(-runs.count // lanes)
                own = portion(batches, team.size, turn)
                turn = (turn + batches) % team.size
                kind = f"differences_{self._origin}{runs.key}"
                found = self.loop.run(kind, own, partial(self._batches, runs), np.zeros(0))[0]
                table = found.get("table")
                if table is None or len(own) < batches:
                    table = np.zeros((batches, lanes, BINS + 2, self.dynamics.objectives))
                    table[own.start : own.stop] = found.get("table", 0.0)
                tables.append(table.reshape(batches * lanes, BINS + 2, -1)[: runs.count])
        if team.size > 1:
            tables = [team.sum(table) for table in tables]
        return [self._means(runs, table) for runs, table in zip(wanted, tables, strict=True)]

    def _means(self, runs: Runs, table: Array) -> Means:
        spread, largest = np.fmax.reduce(table[:, BINS:])
        weights = self._window(runs)[1].sum(axis=1)
        return Means(table[:, :BINS], weights, spread, largest, np.fmin.reduce(table[:, BINS]))

    def failure(self, runs: Runs, index: int) -> str:
        """Collective over the state's ranks. Why that run has no mean."""
        parameters = runs.parameters(np.array([index]))[0]
        edges = np.array([0, runs.spinup + runs.steps])
        try:
            with np.errstate(all="ignore"):
                start = self._starts(runs, np.array([index]))[0]
                orbit(self.dynamics.replace(parameters=parameters), start, edges)
        except RUN_FAILURES as error:
            return str(error)
        return "a trajectory left the finite range"

    def _window(self, runs: Runs) -> tuple[Grid, Array]:
        """The blocks, and their weights (bins, blocks).

        Neighbouring bins overlap, as hard edges would turn a mere oscillation into noise.
        """
        each = self.blocks_in_a_bin * (1 if self.is_chaotic else FINER_WITHOUT_CHAOS)
        room = SERIES_NUMBERS // (BINS * self.dynamics.cost.lanes * self.dynamics.objectives)
        each = max(1, min(each, runs.steps // BINS, room))
        block = max(1, runs.steps // (BINS * each))
        grid = Grid(block * BINS * each, block)
        ramp = RAMP_IN_CHAOS if self.is_chaotic else RAMP
        weights = window("taper", grid, range(grid.blocks), ramp=ramp)
        places = np.clip((np.arange(grid.blocks) + 0.5) / each - 0.5, 0, BINS - 1)
        nearness = np.maximum(1 - abs(places - np.arange(BINS)[:, None]), 0.0)
        return grid, np.sin(np.pi / 2 * nearness) ** 2 * weights / weights.sum()

    def _starts(self, runs: Runs, indices: Array) -> Array:
        numbers = FIRST_START + runs.first_start + indices // (1 + runs.is_paired)
        starts = {number: self._near_u0[number] for number in set(numbers.tolist())}
        return np.array([starts[number] for number in numbers.tolist()])

    def _batches(self, runs: Runs, part: range, carry: Array) -> tuple[Arrays, Array]:
        lanes = self.dynamics.cost.lanes
        table = np.full((len(part), lanes, BINS + 2, self.dynamics.objectives), np.nan)
        start = perf_counter()
        for rows, batch in zip(table, part, strict=True):
            indices = np.arange(batch * lanes, min((batch + 1) * lanes, runs.count))
            try:
                with np.errstate(all="ignore"):
                    rows[: len(indices)] = self._batch(runs, indices)
            except RUN_FAILURES:  # it stays NaN, and `failure` can say why
                continue
            self._timed += perf_counter() - start, lanes * (runs.spinup + runs.steps)
            start = perf_counter()
        return {"table": table}, carry

    def _batch(self, runs: Runs, indices: Array) -> Array:
        """(runs, bins + 2, objectives): the bins, the spread and the largest size."""
        parameters = runs.parameters(indices)
        grid, weights = self._window(runs)
        spinup = Grid(runs.spinup, max(grid.block, -(-runs.spinup // SPINUP_BLOCKS)))
        edges = np.append(
            spinup.edges(range(spinup.blocks))[:-1], runs.spinup + grid.edges(range(grid.blocks))
        )

        def advance(part: range, states: Array) -> tuple[Arrays, Array]:
            ends, means = self.dynamics.orbits(
                states, parameters, edges[part.start : part.stop + 1]
            )
            return {"means": means}, ends[-1]

        starts = self._starts(runs, indices)
        seconds = self.dynamics.cost.seconds(grid.block * len(starts))
        rows, states = self.loop.quietly().run(
            f"replicas_{self._origin}{runs.key}_{indices[0]}",
            range(len(edges) - 1),
            advance,
            starts,
            starts.nbytes,
            block_seconds=seconds,
        )
        series = rows["means"][-grid.blocks :]
        bins = np.tensordot(weights, series, 1).swapaxes(0, 1)
        largest = np.maximum(rows["means"].max(axis=0), -rows["means"].min(axis=0))
        table = np.concatenate([bins, series.std(axis=0)[:, None], largest[:, None]], axis=1)
        table[[not all_finite(u) for u in states]] = np.nan
        return table
