"""Hands the trajectories to groups of ranks, and resumes and saves each one."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from parlss.findings import Finding
from parlss.native.dense import INLINE
from parlss.pilot.survey import PilotResult
from parlss.pipeline.checkpoints import load_estimate, load_pilot, with_more_ranks
from parlss.pipeline.ensemble import Ensemble
from parlss.pipeline.session import Session
from parlss.pipeline.setup import RunSetup
from parlss.result import Fields
from parlss.runtime.checkpoint import CheckpointStore
from parlss.runtime.clock import Clock
from parlss.runtime.loop import ChunkedLoop
from parlss.runtime.partition import Grid, groups
from parlss.runtime.record import broadcast_record
from parlss.runtime.resources import one_thread
from parlss.runtime.team import Team
from parlss.shadowing.workspace import TrajectoryEstimate

DAMAGED = Finding("damaged", "damaged files in the checkpoint were ignored, and their work redone")


@dataclass(frozen=True)
class Job:
    """One trajectory, and the ranks that work on it."""

    index: int
    loop: ChunkedLoop
    clock: Clock

    @property
    def team(self) -> Team:
        return self.loop.team


Finished = tuple[TrajectoryEstimate, Fields | None]
Pilot = Callable[[int, ChunkedLoop], PilotResult]
Solve = Callable[[PilotResult, Job], Finished]


def for_each_trajectory(setup: RunSetup, session: Session, pilot: Pilot, solve: Solve) -> Finished:
    """Collective. The estimate of all the trajectories, and this rank's fields of the first.

    `pilot` runs on a group's first rank, and `solve` on those of its ranks that get blocks.
    """
    options = setup.problem.options
    group, indices = groups(session.team, options.trajectories)
    ensemble = Ensemble()
    fields = None
    calls_blas = setup.problem.dynamics.size > INLINE or setup.scheme.calls_lapack
    with one_thread(blas=calls_blas), session.team.together(), group.guarded():
        for index in indices:
            if options.trajectories > 1:
                session.progress.label = f"trajectory {index + 1} of {options.trajectories}, "
            store = setup.identity and CheckpointStore(
                options.checkpoint, setup.identity, index, group.space
            )
            job = Job(index, ChunkedLoop(group, session.progress, store or None), session.clock)
            finished = _finish(setup, job, pilot, solve)
            if finished and index == 0:
                fields = finished[1]
            if finished and group.is_first:
                ensemble.add(index, finished[0])
    # Each part of a split state has watched its own variables; the first speaks for all.
    record = broadcast_record(group.space, ensemble.join(session.team))
    return TrajectoryEstimate.from_record(record), fields


def _finish(setup: RunSetup, job: Job, run_pilot: Pilot, solve: Solve) -> Finished | None:
    """Collective on a group. Its first rank is sure to get the estimate."""
    store = job.loop.store
    # Fields are not in a saved estimate, so the trajectory that gives them is solved again.
    gives_fields = setup.problem.options.fields and job.index == 0
    saved = pilot = None
    with job.clock.phase("pilot"), job.team.together():
        job.team.check()
        if job.team.is_first and store and not gives_fields:
            saved = load_estimate(store)
        if job.team.is_first and saved is None:
            pilot = _resumed_pilot(job, run_pilot, setup)
        if not job.team.is_first and job.index < job.team.root.size:
            setup.scheme.rehearse(
                setup.problem.dynamics, setup.problem.model.u0.ravel(), setup.method.columns
            )
    if job.team.max(saved is not None):
        return (saved, None) if saved else None
    pilot = PilotResult.from_record(broadcast_record(job.team, pilot))
    blocks = Grid(setup.problem.timing.steps, pilot.block_steps).blocks
    team = job.team.first(len(pilot.bounds(blocks)) - 1 if pilot.subdomains else blocks)
    with job.team.together():
        if team is None:
            return None
        with team.guarded():
            estimate, fields = solve(pilot, replace(job, loop=job.loop.on(team)))
        if store and team.is_first:
            store.save("outcome", vars(estimate))
            if not gives_fields:
                store.clear_work()
    if team.max(bool(store and store.damaged)):
        estimate.findings.append(DAMAGED)
    return estimate, fields


def _resumed_pilot(job: Job, run_pilot: Pilot, setup: RunSetup) -> PilotResult:
    store = job.loop.store
    if store and (saved := load_pilot(store)):
        done = store.pieces(f"{setup.scheme.name}*")
        pilot = with_more_ranks(saved, setup.problem.timing.steps, job.team.size, done)
    else:
        pilot = run_pilot(job.index, job.loop)
    if store:
        store.save("plan", vars(pilot))
    return pilot
