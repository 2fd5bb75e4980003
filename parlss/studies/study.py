"""What surrounds a whole computation: its ranks, clock, progress line, signals and PETSc."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

from parlss.compiler.llvm.compiler import FORBIDDEN, can_compile
from parlss.core.errors import InputError
from parlss.core.findings import Finding
from parlss.core.options import Options
from parlss.runtime.clock import Clock
from parlss.runtime.progress import Progress
from parlss.runtime.signals import stopping_on_signals
from parlss.runtime.team import Team, team_of
from parlss.shadowing.kkt import petsc


@dataclass(frozen=True)
class Session:
    team: Team
    clock: Clock
    progress: Progress
    backend: str
    findings: list[Finding]

    def all_findings(self) -> list[Finding]:
        """Collective. Those of the session itself, up to now."""
        if self.backend != "petsc" or not self.team.max(petsc.inherited_have_failed()):
            return self.findings
        message = (
            f"the KKT solve failed with -{', -'.join(petsc.inherited_options())} from "
            "PETSC_OPTIONS, so it was done without them; if they are meant for your simulator, "
            "nothing need change"
        )
        return [*self.findings, Finding("inherited options", message)]

    def seconds(self) -> dict[str, float]:
        """Collective. By phase, the most of any rank."""
        own = self.clock.seconds()
        return dict(zip(own, self.team.max([*own.values()]).tolist(), strict=True))

    @contextlib.contextmanager
    def on_fresh_team(self) -> Iterator["Session"]:
        """Collective. For work that may fail without ending the run, and so leave no alarm."""
        with team_of(self.team.comm, self.team.space) as team:
            yield replace(self, team=team)


@contextlib.contextmanager
def open_session(options: Options, team: Team) -> Iterator[Session]:
    """Collective."""
    clock = Clock()
    with contextlib.ExitStack() as stack:
        progress = stack.enter_context(Progress(options.progress and team.is_first))
        stack.enter_context(stopping_on_signals(bool(options.checkpoint)))
        backend, findings = _backend(options, team)
        if backend == "petsc":
            with clock.phase("setup"):
                findings += _unused(stack.enter_context(petsc.options(team, options.petsc_options)))
        yield Session(team, clock, progress, backend, findings)
        team.pause()  # a signal that came during the last steps


def _backend(options: Options, team: Team) -> tuple[str, list[Finding]]:
    insists = options.solver == "petsc" or bool(options.petsc_options)
    if options.solver == "petsc" and not petsc.is_installed():
        raise InputError(
            "petsc4py is not installed; install parlss's `petsc` extra, or use --solver direct"
        )
    if not team.min(can_compile()):
        if insists:
            raise InputError(
                f"{FORBIDDEN}, which PETSc's matrix is built with; use --solver direct"
            )
        message = f"{FORBIDDEN}, so everything runs in Python, hundreds of times slower"
        return "direct", [Finding("tracing", message)]
    if options.solver == "direct" or not petsc.is_installed():
        if options.petsc_options:
            raise InputError(
                "PETSc options were given, but the solver is `direct`; drop them or use PETSc"
            )
        return "direct", []
    if petsc.can_start(team):
        return "petsc", []
    message = (
        "PETSc had to start on single ranks, so PETSc.COMM_WORLD is not the whole job; if you use "
        "it yourself, import petsc4py.PETSc on all ranks first"
    )
    return ("petsc", [Finding("petsc", message)]) if insists else ("direct", [])


def _unused(names: list[str]) -> list[Finding]:
    if not names:
        return []
    message = (
        f"-{', -'.join(names)} in PETSC_OPTIONS was not used for the KKT solve, as another part of "
        f"the program started PETSc; give it after --, or with the prefix -{petsc.PREFIX}"
    )
    return [Finding("petsc options", message)]
