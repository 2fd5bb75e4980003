"""Hands the trajectories to groups of ranks, and resumes and saves each one."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from parlss.compiler.llvm.dense import INLINE
from parlss.core.fields import Fields
from parlss.core.findings import Finding, Kind
from parlss.core.grid import Grid
from parlss.runtime.groups import groups
from parlss.runtime.loop import ChunkedLoop
from parlss.runtime.record import broadcast_record
from parlss.runtime.resources import one_thread
from parlss.runtime.stopwatch import Stopwatch
from parlss.runtime.team import Team
from parlss.shadowing.ensemble import Ensemble
from parlss.shadowing.setup import RunSetup
from parlss.shadowing.workspace import TrajectoryEstimate
from parlss.studies.checkpoints import witness
from parlss.studies.checkpoints.stored_work import load_estimate, load_pilot, with_more_ranks
from parlss.studies.study import Study
from parlss.survey import pilot as pilot_run
from parlss.survey.plan import PilotResult
from parlss.survey.record import PilotSample

DAMAGED = Finding(
    Kind.DAMAGED, "damaged files in the checkpoint were ignored, and their work redone"
)

Finished = tuple[TrajectoryEstimate, Fields | None]


@dataclass(frozen=True)
class Job:
    """Joins one trajectory and the ranks that work on it.

    A method is collective unless it says not.
    """

    setup: RunSetup
    index: int
    loop: ChunkedLoop
    stopwatch: Stopwatch
    surveyed: list[PilotResult]  # the study's, to which the first trajectory adds its pilot

    @property
    def team(self) -> Team:
        return self.loop.team

    @property
    def _gives_fields(self) -> bool:
        """Whether u, v and η are wanted.

        They are not saved, so such a trajectory is solved again.
        """
        return self.setup.problem.options.fields and self.index == 0

    def saved(self) -> Finished | None:
        """Load the trajectory's finished estimate from the checkpoint, if it is there."""
        store = self.loop.store
        with self.team.together():
            self.team.check()
            may_load = self.team.is_first and not self._gives_fields
            estimate = load_estimate(store) if store and may_load else None
        if not self.team.max(estimate is not None):
            return None
        return estimate or TrajectoryEstimate(), None  # only the first rank's counts

    def saved_pilot(self) -> PilotResult | None:
        """Load the trajectory's plan from the checkpoint, if it is there.

        This is not collective.
        """
        store = self.loop.store
        if not store or not (pilot := load_pilot(store)):
            return None
        done = store.pieces(f"{self.setup.scheme.name}*")
        return with_more_ranks(pilot, self.setup.problem.timing.steps, self.team.size, done)

    def run_pilot(self) -> tuple[PilotResult, PilotSample]:
        """Spin the trajectory up, and survey its start. This is not collective."""
        problem = self.setup.problem
        integrates = problem.source is None or self.setup.scheme.takes_rk4_steps
        pilot, sample = pilot_run.run_pilot(problem, self.index, self.loop, integrates)
        if self.index == 0 and integrates:
            self.surveyed.append(pilot)
        return pilot, sample

    def rehearse(self) -> None:
        """Compile the kernels while the first rank pilots. This is not collective."""
        if self.index < self.team.root.size:
            problem = self.setup.problem
            columns = self.setup.method.columns
            self.setup.scheme.rehearse(problem.dynamics, problem.model.u0.ravel(), columns)

    def share(self, pilot: PilotResult | None) -> PilotResult:
        """Save the first rank's plan, and send it to the others."""
        with self.team.together():
            if pilot and self.loop.store:
                self.loop.store.save("plan", vars(pilot))
        return PilotResult.from_record(broadcast_record(self.team, pilot))

    @contextmanager
    def on_ranks_with_blocks(self, pilot: PilotResult) -> Iterator["Job | None"]:
        """Give the job to the ranks that get blocks under this plan, and None to the others."""
        blocks = Grid(self.setup.problem.timing.steps, pilot.block_steps).blocks
        team = self.team.first(len(pilot.bounds(blocks)) - 1 if pilot.subdomains else blocks)
        with self.team.together(), (team or Team()).guarded():
            yield replace(self, loop=self.loop.on(team)) if team else None

    def save(self, finished: Finished) -> None:
        store = self.loop.store
        is_damaged = self.team.max(bool(store and store.damaged))
        if store and self.team.is_first:
            store.save("outcome", vars(finished[0]))
            if self.index == 0 and not self.setup.problem.dynamics.traits.is_transparent:
                witness.keep_of_trajectory(store, self.setup.problem)
            if not self._gives_fields:
                store.clear_work()
        if is_damaged:
            finished[0].findings.append(DAMAGED)


class Jobs:
    """Collective. Splits the ranks into groups, and yields the jobs of this rank's group."""

    def __init__(self, setup: RunSetup, study: Study) -> None:
        self._setup = setup
        self._study = study
        self._group, self._indices = groups(study.team, setup.problem.options.trajectories)
        self._ensemble = Ensemble()
        self._fields: Fields | None = None

    @contextmanager
    def running(self) -> Iterator[None]:
        """In the body, a failure of any group is raised on all."""
        calls_blas = self._setup.problem.dynamics.size > INLINE or self._setup.scheme.calls_lapack
        with one_thread(blas=calls_blas), self._study.team.together(), self._group.guarded():
            yield

    def __iter__(self) -> Iterator[Job]:
        setup = self._setup
        study = self._study
        options = setup.problem.options
        for index in self._indices:
            if options.trajectories > 1:
                study.progress.label = f"trajectory {index + 1} of {options.trajectories}, "
            loop = study.loop(index).on(self._group)
            yield Job(setup, index, loop, study.stopwatch, study.surveyed)

    def add(self, job: Job, finished: Finished | None) -> None:
        if finished and job.index == 0:
            self._fields = finished[1]
        if finished and self._group.is_first:
            self._ensemble.add(job.index, finished[0])

    def joined(self) -> Finished:
        """Average all the trajectories, and give that with this rank's fields of the first."""
        # Each part of a split state has watched its own variables; the first speaks for all.
        record = broadcast_record(self._group.space, self._ensemble.join(self._study.team))
        return TrajectoryEstimate.from_record(record), self._fields
