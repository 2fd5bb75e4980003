"""Chooses what solves a study's KKT systems: PETSc, or the `direct` solver."""

from parlss.compiler.llvm.compiler import FORBIDDEN, can_compile
from parlss.core.errors import InputError
from parlss.core.findings import Finding, Kind
from parlss.core.options import Options
from parlss.runtime.team import Team
from parlss.shadowing.kkt import petsc


def choose_backend(options: Options, team: Team) -> tuple[str, list[Finding]]:
    """Collective. Choose the solver, and give its name with any warnings about it."""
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
        return "direct", [Finding(Kind.UNTRACED, message)]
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
    return ("petsc", [Finding(Kind.PETSC, message, subject="petsc")]) if insists else ("direct", [])


def of_unused_options(names: list[str]) -> list[Finding]:
    """Warn of options in the environment that are left to the program which started PETSc."""
    if not names:
        return []
    message = (
        f"-{', -'.join(names)} in PETSC_OPTIONS was not used for the KKT solve, as another part of "
        f"the program started PETSc; give it after --, or with the prefix -{petsc.PREFIX}"
    )
    return [Finding(Kind.PETSC, message, subject="petsc options")]


def of_failed_options(team: Team) -> list[Finding]:
    """Collective. Warn if any solve so far had to do without the environment's options."""
    if not team.max(petsc.inherited_have_failed()):
        return []
    message = (
        f"the KKT solve failed with -{', -'.join(petsc.inherited_options())} from PETSC_OPTIONS, "
        "so it was done without them; if they are meant for your simulator, nothing need change"
    )
    return [Finding(Kind.PETSC, message, subject="failed options")]
