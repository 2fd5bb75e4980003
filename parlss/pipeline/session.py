"""What surrounds a whole computation: its ranks, clock, progress line, signals and PETSc."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

from parlss.errors import InputError
from parlss.kkt import petsc
from parlss.pipeline.options import Options
from parlss.runtime.clock import Clock
from parlss.runtime.progress import Progress
from parlss.runtime.signals import stopping_on_signals
from parlss.runtime.team import Team


@dataclass(frozen=True)
class Session:
    team: Team
    clock: Clock
    progress: Progress
    backend: str


@contextlib.contextmanager
def open_session(options: Options, team: Team) -> Iterator[Session]:
    """Collective."""
    clock = Clock()
    with contextlib.ExitStack() as stack:
        progress = stack.enter_context(Progress(options.progress and team.is_first))
        stack.enter_context(stopping_on_signals(team, bool(options.checkpoint)))
        backend = _backend(options)
        if backend == "petsc":
            with clock.phase("setup"):
                stack.enter_context(petsc.options(team, options.petsc_options))
        yield Session(team, clock, progress, backend)


def _backend(options: Options) -> str:
    if options.solver == "petsc" and not petsc.is_installed():
        raise InputError(
            "petsc4py is not installed; install parlss's `petsc` extra, or use --solver direct"
        )
    backend = "petsc" if options.solver != "direct" and petsc.is_installed() else "direct"
    if options.petsc_options and backend == "direct":
        raise InputError(
            "PETSc options were given, but the solver is `direct`; drop them or use PETSc"
        )
    return backend
