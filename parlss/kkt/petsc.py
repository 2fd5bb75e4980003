"""K as a distributed PETSc Mat, solved by KSP MINRES with the Schur-complement preconditioner."""

import contextlib
import importlib.util
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from parlss.arrays import Array
from parlss.errors import ComputationError, InputError
from parlss.kkt.assembly import assemble
from parlss.kkt.system import KKT
from parlss.runtime.launch import mpi
from parlss.runtime.team import Team


def is_installed() -> bool:
    return importlib.util.find_spec("petsc4py") is not None


def start(team: Team, arguments: Sequence[str] = ()) -> Any:
    """Collective. petsc4py's PETSc module, initialised unless the caller has done that."""
    try:
        if "petsc4py.PETSc" not in sys.modules:
            import petsc4py

            if team.comm is None:
                raise ImportError("there is no MPI library")
            # Initialising on every rank of the job would hang if only some of them are here.
            whole = team.size == mpi().COMM_WORLD.size
            words = ["parlss", "-no_signal_handler", *arguments]
            petsc4py.init(words, comm=mpi().COMM_WORLD if whole else mpi().COMM_SELF)
        from petsc4py import PETSc
    except Exception as error:
        raise InputError(
            f"PETSc does not start ({error}); see `parlss doctor`, or use --solver direct"
        ) from error
    if PETSc.ScalarType is not np.float64:
        raise InputError("this PETSc is not built for real doubles; use --solver direct")
    return PETSc


def largest_index() -> int:
    from petsc4py import PETSc

    return int(np.iinfo(PETSc.IntType).max)


@contextlib.contextmanager
def options(team: Team, arguments: Sequence[str]) -> Iterator[None]:
    """Collective. Start PETSc, with these command-line options in force for the body."""
    with team.together(alarm=False):
        database = start(team, arguments).Options()
    given: dict[str, str | None] = {}
    for word, following in zip(arguments, [*arguments[1:], "-end"], strict=False):
        if _is_name(word):
            given[word[1:]] = None if _is_name(following) else following
    earlier = {name: database.getString(name) for name in given if name in database}
    for name, value in given.items():
        database[name] = value
    try:
        yield
    finally:
        # These two act when PETSc ends.
        for name in given.keys() - {"log_view", "options_left"}:
            del database[name]
            if name in earlier and earlier[name] != (given[name] or ""):
                database[name] = earlier[name]


def _is_name(word: str) -> bool:
    return word.startswith("-") and word[1:2].isalpha()


class _Preconditioner:
    def __init__(self, kkt: KKT) -> None:
        self._kkt = kkt

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        y.array[:] = self._kkt.invert(x.array_r, definite=True)


class Krylov:
    """Collective. Owns the PETSc objects for one γ, until `close`."""

    def __init__(self, kkt: KKT) -> None:
        from petsc4py import PETSc

        self._petsc = PETSc
        self._kkt = kkt
        comm = kkt.team.comm
        with PETSc.Log.Event("ParlssAssemble"):
            # PETSc uses these arrays without copying, so they live as long as the matrix.
            self._rows = rows = assemble(kkt, PETSc.IntType)
            total = int(kkt.team.sum(kkt.size))
            csr = rows.own if kkt.team.size == 1 else (rows.own, rows.shared)
            size = (kkt.size, total)
            self.matrix = PETSc.Mat().createAIJWithArrays((size, size), csr, comm=comm)
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._x, self._right = self.matrix.createVecs()
        self._ksp = ksp = PETSc.KSP().create(comm)
        ksp.setOperators(self.matrix)
        ksp.setType("minres")
        ksp.setTolerances(rtol=1e-11, atol=0.0)
        if "pc_type" not in PETSc.Options():
            # Two iterations are exact but for rounding. If that is not enough, starting again
            # from the true residual gains more than going on does.
            ksp.setTolerances(rtol=1e-4)
            ksp.pc.setType("python")
            ksp.pc.setPythonContext(_Preconditioner(kkt))
        try:
            with kkt.team.together(), self._reported(InputError):
                ksp.setFromOptions()
                ksp.setUp()
        except InputError:
            self.close()
            raise
        self.method = ksp.getType()

    def solve(self, right: Array) -> tuple[Array, int, str | None]:
        """The solution, the iterations that it took, and PETSc's reason if it gave up."""
        self._right.array[:] = right
        with self._reported(ComputationError):
            self._ksp.solve(self._right, self._x)
        code = self._ksp.getConvergedReason()
        names = vars(self._petsc.KSP.ConvergedReason)
        reason = next((n for n, value in names.items() if value == code), str(code))
        return self._x.array_r.copy(), self._ksp.getIterationNumber(), reason if code < 0 else None

    def close(self) -> None:
        for thing in (self._ksp, self._x, self._right, self.matrix):
            thing.destroy()

    @contextlib.contextmanager
    def _reported(self, kind: type[Exception]) -> Iterator[None]:
        try:
            yield
        except self._petsc.Error as error:
            # Keep PETSc's explanation; drop its call stack and its links.
            lines = [line.partition("] ")[2] for line in str(error).splitlines()[1:]]
            cause = " ".join(line for line in lines if line and "() at " not in line)
            raise kind(f"PETSc failed: {cause or error}; check the options after --") from None


def version() -> str:
    from petsc4py import PETSc

    return ".".join(map(str, PETSc.Sys.getVersion()))
