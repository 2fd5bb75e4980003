"""A `Study` is one call of parlss: its problem, its ranks, its budget, its store and its survey."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any

from parlss.core.findings import Finding
from parlss.core.options import Options
from parlss.model.simulation import Simulation
from parlss.model.system import System
from parlss.runtime.budget import Budget
from parlss.runtime.loop import ChunkedLoop
from parlss.runtime.progress import Progress
from parlss.runtime.record import broadcast_record
from parlss.runtime.signals import stopping_on_signals
from parlss.runtime.stopwatch import Stopwatch
from parlss.runtime.team import Team, team_of
from parlss.shadowing.kkt import petsc
from parlss.studies.backend import choose_backend, of_failed_options, of_unused_options
from parlss.studies.checkpoints.opening import (
    Audit,
    Checkpoint,
    open_checkpoint,
    with_stored_timing,
)
from parlss.studies.first_runs import with_first_runs
from parlss.survey import pilot as pilot_run
from parlss.survey.plan import PilotResult
from parlss.survey.problem import Problem, describe_problem, pose

INNER_SHARE = 0.75


@dataclass(frozen=True)
class Study:
    """Holds what all the work of one call shares. Its methods are collective, except `loop`."""

    problem: Problem
    team: Team
    budget: Budget
    stopwatch: Stopwatch
    progress: Progress
    backend: str  # what solves its KKT systems
    backend_findings: list[Finding]
    checkpoint: Checkpoint | None = None
    # The first trajectory's pilot, on the first rank, once that has been run.
    surveyed: list[PilotResult] = field(default_factory=list)

    @property
    def options(self) -> Options:
        return self.problem.options

    def loop(self, name: int | str | None = None) -> ChunkedLoop:
        """Make a loop for long work. With a name, it saves that work in any checkpoint."""
        store = self.checkpoint.store(name) if self.checkpoint and name is not None else None
        return ChunkedLoop(self.team, self.progress, store)

    def survey(self, loop: ChunkedLoop) -> PilotResult:
        """Give what a short run shows of the model. That run is made once, on the first rank."""
        with loop.team.together():
            if loop.team.is_first and not self.surveyed:
                self.surveyed.append(pilot_run.run_pilot(self.problem, 0, loop)[0])
        own = self.surveyed[0] if loop.team.is_first else None
        return PilotResult.from_record(broadcast_record(loop.team, own))

    def with_checkpoint(self, settings: dict[str, Any], audit: Audit | None = None) -> "Study":
        """Open the study's checkpoint, if it has one.

        `settings` become part of the run's identity.
        """
        settings = describe_problem(self.problem) | settings
        return replace(self, checkpoint=open_checkpoint(self.problem, settings, self.team, audit))

    def findings(self) -> list[Finding]:
        """Give the warnings so far about the model, the solver and the checkpoint."""
        findings = self.problem.findings + self.backend_findings
        if self.backend == "petsc":
            findings += of_failed_options(self.team)
        return findings + (self.checkpoint.findings if self.checkpoint else [])

    def seconds(self) -> dict[str, float]:
        """Give the time of each phase so far, on the rank that took longest over it."""
        own = self.stopwatch.seconds()
        return dict(zip(own, self.team.max([*own.values()]).tolist(), strict=True))

    @property
    def ranks(self) -> int:
        return self.team.size * self.team.space.size

    @contextlib.contextmanager
    def on_fresh_team(self) -> Iterator["Study"]:
        """Give the study a new team, for work that may fail without ending the run."""
        with team_of(self.team.comm, self.team.space) as team:
            yield replace(self, team=team)

    @contextlib.contextmanager
    def inner(self, name: str, problem: Problem, **method: Any) -> Iterator["Study"]:
        """Open a study within this one, of a like problem, with the options in `method` changed.

        It shares the ranks and the budget, and keeps its work in a folder of this name. It fails
        rather than take most of the time that is left.
        """
        folder = os.path.join(self.checkpoint.directory, name) if self.checkpoint else None
        options = replace(self.options, checkpoint=folder, **method)
        problem = replace(problem, options=options, timing=replace(problem.timing, chosen=[]))
        with self.on_fresh_team() as study:
            study.team.deadline = perf_counter() + INNER_SHARE * self.budget.left()
            yield replace(study, problem=problem, checkpoint=None, surveyed=[])


@contextlib.contextmanager
def open_study(
    model: System, options: Options, team: Team, uses_petsc: bool = True
) -> Iterator[Study]:
    """Collective. Start the solver, trace the model, and choose its timing."""
    stopwatch = Stopwatch()
    with contextlib.ExitStack() as stack:
        progress = stack.enter_context(Progress(options.progress and team.is_first))
        stack.enter_context(stopping_on_signals(bool(options.checkpoint)))
        with stopwatch.phase("setup"):
            uses_petsc &= not model.why_no_shadowing
            wanted = options if uses_petsc else replace(options, solver="direct", petsc_options=())
            backend, findings = choose_backend(wanted, team)
            if backend == "petsc":
                unused = stack.enter_context(petsc.options(team, options.petsc_options))
                findings += of_unused_options(unused)
            budget = Budget(options.budget, team)
            if isinstance(model, Simulation):
                model, options = with_first_runs(model, options, ChunkedLoop(team, progress))
            problem = with_stored_timing(pose(model, options, team), team)
        yield Study(problem, team, budget, stopwatch, progress, backend, findings)
        team.pause()  # for a signal that came during the last steps
