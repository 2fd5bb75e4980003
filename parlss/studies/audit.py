"""Computes some of a checkpoint's derivatives again, where its states cannot tell two models apart.

A model that reads a parameter, and one that has that parameter's value written in, follow the same
trajectory.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np

from parlss.core.arrays import TINY, Array, Arrays
from parlss.core.grid import Grid
from parlss.runtime.checkpoint import CheckpointStore
from parlss.runtime.loop import ChunkedLoop
from parlss.runtime.record import broadcast_record
from parlss.runtime.resources import one_thread
from parlss.runtime.stopwatch import Stopwatch
from parlss.runtime.team import Team
from parlss.shadowing.setup import RunSetup
from parlss.shadowing.trajectory import linearise, segment_of
from parlss.shadowing.workspace import TrajectoryEstimate
from parlss.studies.checkpoints.opening import Checkpoint
from parlss.studies.checkpoints.stored_work import load_estimate, load_pilot
from parlss.studies.checkpoints.witness import Match
from parlss.studies.jobs import Finished, Job

BLOCKS = 4  # the blocks whose tangents are computed again
# Tangents may differ by this share, as releases have summed an objective's by different rules.
TANGENT_TOLERANCE = 1e-4
ROUNDING = 1e-7  # two solves of one trajectory may differ by this share
SIGMAS = 6.0  # two trajectories of one model may differ by this many standard errors

Solve = Callable[[Job], Finished | None]


def audit(
    setup: RunSetup, loop: ChunkedLoop, solve: Solve, stored: Checkpoint, states: Match | None
) -> Match:
    """Collective. Compare stored derivatives with new ones, given how the `states` matched."""
    team = loop.team
    found: dict[str, Any] = {}
    with team.together(alarm=False):
        if team.is_first:
            found = _first_evidence(setup, loop, stored)
    found = broadcast_record(team, found)
    if "tangents" in found:
        return Match(found["tangents"])
    if "finished" in found:
        return _of_outcome(setup, loop, solve, stored, found["finished"], states)
    return Match.UNKNOWN if found["has_tangents"] or not states else states


def _first_evidence(setup: RunSetup, loop: ChunkedLoop, stored: Checkpoint) -> dict[str, Any]:
    stores = {index: stored.store(index) for index in stored.trajectories()}
    for store in stores.values():
        if match := _of_tangents(setup, loop, store):
            return {"tangents": match.value}
    for index, store in stores.items():
        if load_estimate(store):
            return {"finished": index}
    return {"has_tangents": any(x.pieces(f"{setup.scheme.name}*") for x in stores.values())}


class _Recorder:
    """Stands in for a store, and keeps the first rows that are saved of each kind of work."""

    def __init__(self) -> None:
        self.rows: dict[str, Arrays] = {}

    def pieces(self, kind: str) -> list[range]:
        return []

    def save_piece(self, kind: str, blocks: range, rows: Arrays, carry: Array) -> None:
        self.rows.setdefault(kind, {name: x.copy() for name, x in rows.items()})


def _of_tangents(setup: RunSetup, loop: ChunkedLoop, store: CheckpointStore) -> Match | None:
    """Compare the tangents of the first blocks, or give None if they are not stored."""
    plan = load_pilot(store)
    if not plan or not store.pieces(f"{setup.scheme.name}*"):
        return None
    problem = setup.problem
    grid = Grid(problem.timing.steps, plan.block_steps)
    blocks = range(min(BLOCKS, plan.bounds(grid.blocks)[1] if plan.subdomains else grid.blocks))
    plan = replace(plan, cuts=np.array([blocks.stop]))
    alone = Team(space=loop.team.space)
    segment = segment_of(problem, plan, blocks, loop.on(alone))
    recorder = _Recorder()
    recording = ChunkedLoop(alone, loop.progress, cast(CheckpointStore, recorder))
    linearise(setup, plan, segment, recording)
    for kind, rows in recorder.rows.items():
        piece = next((x for x in store.pieces(kind) if x.start == 0), None)
        if loaded := piece and store.load_piece(kind, piece):
            is_same = all(_are_close(loaded[0][name], x) for name, x in rows.items())
            return Match.OTHER if alone.space.any(not is_same) else Match.SAME
    return None


def _are_close(stored: Array, own: Array) -> bool:
    count = min(len(stored), len(own))
    gap = abs(stored[:count] - own[:count]).max(initial=0.0)
    return bool(gap <= TANGENT_TOLERANCE * abs(own).max(initial=0.0) + 1e-12)


def _of_outcome(
    setup: RunSetup,
    loop: ChunkedLoop,
    solve: Solve,
    stored: Checkpoint,
    index: int,
    states: Match | None,
) -> Match:
    """Collective. Solve a finished trajectory again, as only its answer is left to compare."""
    team = loop.team
    unsaved = Job(setup, index, loop, Stopwatch(), surveyed=[])
    with one_thread(blas=True):
        finished = solve(unsaved)
    found = {}
    with team.together(alarm=False):
        if team.is_first:
            earlier = load_estimate(stored.store(index))
            assert earlier and finished
            found["match"] = _of_estimates(earlier, finished[0], states).value
    return Match(broadcast_record(team, found)["match"])


def _of_estimates(
    earlier: TrajectoryEstimate, own: TrajectoryEstimate, states: Match | None
) -> Match:
    is_repeated = True
    for name in ("mean", "sensitivity"):
        value, error = own.measured[name]
        earlier_value, earlier_error = earlier.measured[name]
        gap = abs(value - earlier_value)
        size = abs(value).max() + TINY
        if (gap > TANGENT_TOLERANCE * size + SIGMAS * np.hypot(error, earlier_error)).any():
            return Match.OTHER
        is_repeated &= bool((gap <= ROUNDING * size).all())
    # In chaos, other rounding gives another trajectory, which agrees only within its errors.
    is_sure = is_repeated or states is Match.SAME
    return Match.SAME if is_sure else Match.UNKNOWN
