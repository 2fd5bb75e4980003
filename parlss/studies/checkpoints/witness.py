"""Recognises a model by what it does: short stretches of stored work are computed again."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np

from parlss.core.arrays import TINY, Array
from parlss.core.errors import RUN_FAILURES
from parlss.core.grid import Grid
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.trajectory.integrate import Starts
from parlss.runtime.checkpoint import CheckpointStore
from parlss.runtime.loop import ChunkedLoop
from parlss.runtime.progress import Progress
from parlss.runtime.team import Team
from parlss.studies.checkpoints.stored_work import load_estimate, load_pilot
from parlss.survey.problem import Problem
from parlss.survey.record import spin_up, spin_up_grid

STEPS = 8  # the steps of each stretch in a model's own witness
# The varied parameters are moved by this share, as far as finite differences may move them.
MOVE = 1e-3
# A compiled model must repeat its work to ROUNDING, and a black box to INNER_SOLVE, as it may start
# an inner solve from its last answer.
ROUNDING, INNER_SOLVE = 1e-9, 1e-6
JITTER = 1e-13  # a start is moved by this share, to see how far the stretch magnifies rounding
MARGIN = 100.0  # a gap beyond this many times the jitter's effect is not rounding
UNSEEN = 1e-3  # a gap that rounding could explain, yet which is as large as this, proves nothing


class Match(Enum):
    """Says whether stored work is of the model at hand."""

    SAME = "same"
    OTHER = "other"
    UNKNOWN = "unknown"  # chaos has magnified the rounding, or there is nothing to compare


@dataclass(frozen=True)
class Witness:
    """Holds stretches of a model's steps, with what they gave."""

    starts: Array  # (stretches, state)
    edges: Array  # (stretches, 2): the first and the last step
    parameters: Array  # (stretches, parameters)
    results: Array  # (stretches, columns): the end state, then any mean objectives
    noise: float = 1.0  # the key of any noise

    @classmethod
    def of(cls, rows: Sequence[tuple[Array, ...]], noise: float) -> "Witness":
        starts, edges, parameters, results = map(np.array, zip(*rows, strict=True))
        return cls(starts, edges, parameters, results, noise)

    def match(self, dynamics: Dynamics) -> Match:
        """Run the stretches again and compare.

        Like all here, it is collective over the state's ranks.
        """

        dynamics = dynamics.with_noise(self.noise)

        def again(jitter: float) -> Array:
            stretches = zip(self.starts * (1 + jitter), self.edges, self.parameters, strict=True)
            rows = [_stretch(dynamics, *stretch) for stretch in stretches]
            return np.array(rows)[:, : self.results.shape[1]]

        return _compare(self.results, again, dynamics)


def _stretch(dynamics: Dynamics, u: Array, edges: Array, parameters: Array) -> Array:
    """Give the end state and the mean objectives, or NaN where the model cannot be run."""
    try:
        with np.errstate(all="ignore"):
            return np.hstack(dynamics.replace(parameters=parameters).advance(u[None], edges))[0]
    except RUN_FAILURES:
        return np.full(dynamics.size + dynamics.objectives, np.nan)


def _compare(stored: Array, again: Callable[[float], Array], dynamics: Dynamics) -> Match:
    """Compare stored rows with `again(jitter)`, which starts them off by that share."""
    sizes = np.nan_to_num(abs(stored), posinf=0.0).max(axis=0)
    sizes += 1e-3 * sizes[: dynamics.size].max() + TINY

    def gaps(first: Array, second: Array) -> Array:
        with np.errstate(all="ignore"):
            relative = np.nan_to_num(abs(first - second) / sizes, nan=np.inf)
        relative[~np.isfinite(first) & ~np.isfinite(second)] = 0.0
        return dynamics.space.max(relative.max(axis=1))

    tolerance = ROUNDING if dynamics.traits.is_compiled else INNER_SOLVE
    own = again(0.0)
    gap = gaps(stored, own)
    if gap.max() <= tolerance:
        return Match.SAME
    if (gap > tolerance + MARGIN * gaps(own, again(JITTER))).any():
        return Match.OTHER
    return Match.SAME if gap.max() < UNSEEN else Match.UNKNOWN


def _most_stretches(dynamics: Dynamics) -> int:
    """Limit the stretches of a witness, by what it costs to compute one again."""
    if dynamics.traits.is_costly_to_start:
        return 4
    return 256 if dynamics.traits.is_compiled else 16


def keep_of_model(store: CheckpointStore, problem: Problem) -> None:
    """Store short stretches from all through the run's time, with the parameters moved a little."""
    dynamics = problem.dynamics
    if not dynamics.traits.has_state or store.load("witness"):
        return
    timing = problem.timing
    moved = dynamics.parameters.copy()
    entries = problem.model.layout.entries(problem.varied)
    shares = np.random.default_rng(0).uniform(0.5, 1.0, len(entries))
    moved[entries] += MOVE * shares * np.where(moved, abs(moved), 1.0)[entries]
    moved[entries] = np.clip(moved[entries], *problem.bounds)
    length = min(STEPS, timing.steps)
    u = problem.origins[0]
    rows = []
    count = min(_most_stretches(dynamics), 16)
    for first in np.linspace(-timing.spinup, timing.steps - length, count).astype(int):
        edges = np.array([first, first + length])
        for parameters in (moved, dynamics.parameters):
            results = _stretch(dynamics, u, edges, parameters)
            has_failed = dynamics.space.any(~np.isfinite(results[: dynamics.size]))
            if not has_failed:
                break
        rows.append((u, edges, parameters, results))
        u = u if has_failed else results[: dynamics.size]
    store.save("witness", vars(Witness.of(rows, dynamics.clock.noise)))


def keep_of_trajectory(store: CheckpointStore, problem: Problem) -> None:
    """Store a few of a finished trajectory's blocks, before the rest of its work is removed."""
    if blocks := _stored_blocks(store, problem):
        store.save("witness", vars(blocks))


def of_model(store: CheckpointStore, problem: Problem) -> Match | None:
    """Compare the store's witness with the model, or give None if it has none."""
    record = store.load("witness")
    return Witness(**record).match(problem.dynamics) if record else None


def of_stored_states(stores: Sequence[CheckpointStore], problem: Problem) -> Match | None:
    """Compare the best evidence in these stores with the model. Give None if there is none."""
    for store in stores:
        if match := of_model(store, problem):
            return match
    for find in (_stored_blocks, _pictured_steps):
        for store in stores:
            if found := find(store, problem):
                return found.match(problem.dynamics)
    for store in stores:
        if match := _of_spin_up(store, problem):
            return match
    return None


def _stored_blocks(store: CheckpointStore, problem: Problem) -> Witness | None:
    """Make a witness of blocks from all along the stored trajectory."""
    plan = load_pilot(store)
    pieces = store.pieces("trajectory")
    if not plan or not pieces:
        return None
    dynamics = problem.dynamics
    grid = Grid(problem.timing.steps, plan.block_steps)
    stride = max(1, sum(map(len, pieces)) // _most_stretches(dynamics))
    rows = []
    for piece in pieces:
        # A piece holds its blocks' ends, so its first block has no start.
        picked = [j for j in piece[1:] if (j + 1) % stride == 0]
        loaded = store.load_piece("trajectory", piece) if picked else None
        if not loaded:
            continue
        ends, means = loaded[0]["ends"], loaded[0]["means"]
        for j in picked:
            i = j - piece.start
            edges = grid.edges(range(j, j + 1))
            rows.append((ends[i - 1], edges, dynamics.parameters, np.append(ends[i], means[i])))
    return Witness.of(rows, plan.noise) if rows else None


def _pictured_steps(store: CheckpointStore, problem: Problem) -> Witness | None:
    """Make a witness of the states that a small model's finished trajectory keeps for its plot.

    They are a few steps apart, and the file does not say how many.
    """
    dynamics = problem.dynamics
    estimate = load_estimate(store)
    traits = dynamics.traits
    if not estimate or problem.source or traits.is_forced or not traits.is_compiled:
        return None
    states = estimate.history["attractor"][: _most_stretches(dynamics) + 1]
    if states.shape[1] != dynamics.whole_size:
        return None
    path = dynamics.orbit(states[0], np.arange(STEPS + 1))[0]
    misses = np.nan_to_num(abs(path - states[1]).max(axis=1), nan=np.inf)
    count = len(states) - 1
    edges = np.tile([0, 1 + misses.argmin()], (count, 1))
    witness = Witness(states[:-1], edges, np.tile(dynamics.parameters, (count, 1)), states[1:])
    # A model that ran in Python kept its states further apart, so a miss proves nothing.
    return witness if witness.match(dynamics) is Match.SAME else None


def _of_spin_up(store: CheckpointStore, problem: Problem) -> Match | None:
    dynamics = problem.dynamics
    steps = problem.timing.spinup
    pieces = store.pieces("spin-up")
    last = max(pieces, key=lambda piece: piece.stop, default=None)
    loaded = last and store.load_piece("spin-up", last)
    if not last or not loaded or last.stop != spin_up_grid(steps).blocks or store.trajectory:
        return None
    starts = Starts(dynamics, problem.origins, problem.options.seed)
    u0 = starts[0]
    dynamics = dynamics.with_noise(starts.noise(0))
    loop = ChunkedLoop(Team(space=dynamics.space), Progress(False))

    def again(jitter: float) -> Array:
        try:
            return np.concatenate(spin_up(dynamics, u0 * (1 + jitter), steps, loop))[None]
        except RUN_FAILURES:
            return np.nan * loaded[1][None]

    return _compare(loaded[1][None], again, dynamics)
