"""K as a distributed PETSc Mat, solved by KSP MINRES with the Schur-complement preconditioner."""

import contextlib
import importlib.util
import os
import re
import sys
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from parlss.core.arrays import Array
from parlss.core.errors import ComputationError, InputError
from parlss.runtime.launch import mpi, started_mpi
from parlss.runtime.team import Team
from parlss.shadowing.kkt.assembly import assemble
from parlss.shadowing.kkt.system import KKT

PREFIX = "parlss_"  # this prefix keeps the options of our objects apart from a simulator's
OF_OBJECTS = ("ksp_", "pc_", "mat_", "vec_", "sub_", "mg_", "fieldsplit_", "redundant_")
MOST_ITERATIONS = 100  # by default; more would mean that rounding has ruined the preconditioner


Given = dict[str, str | None]  # options by name, with no dash


class _Ours:
    """Remembers the options that PETSc found at its start, if parlss started it."""

    at_start: Given | None = None
    inherited: Sequence[str] = ()  # those of them that are in force for the KKT solve
    have_failed = False  # a solve has failed with them, and succeeded without


def is_installed() -> bool:
    return importlib.util.find_spec("petsc4py") is not None


def is_started() -> bool:
    module = sys.modules.get("petsc4py.PETSc")
    return bool(module and module.Sys.isInitialized())


def can_start(team: Team) -> bool:
    """Collective. Tell whether PETSc runs or can start here. Starting it takes every rank."""
    MPI = started_mpi()
    is_whole = MPI is None or team.size * team.space.size == MPI.COMM_WORLD.size
    started = team.space.sum(team.sum(is_started()))
    return started == team.size * team.space.size or (is_whole and not started)


def start(on_all: bool, arguments: Sequence[str] = ()) -> Any:
    """Start PETSc on all ranks or on this one, unless it has been, and give petsc4py's module."""
    try:
        if not is_started():
            import petsc4py

            if (MPI := mpi()) is None:
                raise ImportError("there is no MPI library")
            words = ["parlss", "-no_signal_handler", *arguments]
            petsc4py.init(words, comm=MPI.COMM_WORLD if on_all else MPI.COMM_SELF)
            found = sys.modules["petsc4py.PETSc"].Options().getAll()
            _Ours.at_start = {k: x or None for k, x in found.items() if k.startswith(OF_OBJECTS)}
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
def options(team: Team, arguments: Sequence[str]) -> Iterator[list[str]]:
    """Collective. Start PETSc, with these command-line options in force for the body.

    It gives the options of the environment that are left to the program that started PETSc.
    """
    given = _parsed(arguments)
    file = given.pop("options_file", None)
    general = [[f"-{name}", x] for name, x in given.items() if not name.startswith(OF_OBJECTS)]
    on_all = can_start(team)
    with team.together(alarm=False):
        PETSc = start(on_all, [word for pair in general for word in pair if word is not None])
        database = PETSc.Options()
        inherited = {k: x for k, x in (_Ours.at_start or {}).items() if PREFIX + k not in database}
        asked = (_read(PETSc, file) if file else {}) | given
        given = inherited | asked
        # PETSc reads -log_view as it starts, and prints as it ends. Later, parlss must.
        logs = "log_view" in given and "log_view" not in database
        if logs:
            _begin_log(PETSc, given["log_view"])
    prefixed = {_with_prefix(name): value for name, value in given.items()}
    with _in_force(database, prefixed), _inheriting(inherited.keys() - asked.keys()):
        yield [] if _Ours.at_start is not None else _of_the_host(given)
        if logs and team.space.is_first:
            _view_log(PETSc, given["log_view"], team)


def _with_prefix(name: str) -> str:
    return PREFIX + name if name.startswith(OF_OBJECTS) else name


@contextlib.contextmanager
def _inheriting(names: Collection[str]) -> Iterator[None]:
    earlier = _Ours.inherited, _Ours.have_failed
    _Ours.inherited = [*_Ours.inherited, *sorted(names)]
    try:
        yield
    finally:
        _Ours.inherited, _Ours.have_failed = earlier


def inherited_options() -> Sequence[str]:
    """List the options in force that came from the environment, perhaps for a simulator."""
    return _Ours.inherited


def inherited_have_failed() -> bool:
    return _Ours.have_failed


def note_that_inherited_have_failed() -> None:
    _Ours.have_failed = True


@contextlib.contextmanager
def without_inherited() -> Iterator[None]:
    """In the body, only the options that were given to parlss itself are in force."""
    from petsc4py import PETSc

    database = PETSc.Options()
    hidden = {PREFIX + name: database.getString(PREFIX + name) for name in _Ours.inherited}
    for name in hidden:
        del database[name]
    try:
        yield
    finally:
        for name, value in hidden.items():
            database[name] = value or None


def _parsed(words: Sequence[str]) -> Given:
    pairs = zip(words, [*words[1:], "-end"], strict=False)
    return {name[1:]: None if _is_name(x) else x for name, x in pairs if _is_name(name)}


def _read(PETSc: Any, file: str) -> Given:
    """Read an options file by PETSc's own rules, into a database that no other code sees."""
    database = PETSc.Options().create()
    try:
        if not os.path.isfile(file):
            raise OSError
        database.insertString(f'-options_file "{file}"')
        return {name: value or None for name, value in database.getAll().items()}
    except (OSError, PETSc.Error):
        raise InputError(
            f"cannot read the -options_file {file}; check its path and lines"
        ) from None
    finally:
        database.destroy()


def _of_the_host(given: Given) -> list[str]:
    """List the solver options in PETSC_OPTIONS that belong to the program that started PETSc."""
    names = _parsed(os.environ.get("PETSC_OPTIONS", "").split())
    is_ours = (*OF_OBJECTS, "options_file")
    return [
        x for x in names if x.startswith(is_ours) and x not in given and PREFIX + x not in names
    ]


@contextlib.contextmanager
def _in_force(database: Any, given: Given) -> Iterator[None]:
    earlier = {name: database.getString(name) for name in given if name in database}
    for name, value in given.items():
        database[name] = value
    try:
        yield
    finally:
        for name in given.keys() - {"options_left"}:
            del database[name]
            if name in earlier:
                database[name] = earlier[name]


def _begin_log(PETSc: Any, where: str | None) -> None:
    if where and not re.fullmatch(":[^:]+", where):
        raise InputError(
            f"PETSc has started already, so -log_view takes only :FILE, not {where}; put it in "
            "PETSC_OPTIONS instead"
        )
    PETSc.Log.begin()


def _view_log(PETSc: Any, where: str | None, team: Team) -> None:
    comm = team.comm or PETSc.COMM_SELF
    viewer = PETSc.Viewer().createASCII(where[1:] if where else "stdout", comm=comm)
    PETSc.Log.view(viewer)
    viewer.destroy()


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
        self._comm = kkt.team.comm or PETSc.COMM_SELF
        self._sizes = kkt.size, int(kkt.team.sum(kkt.size))
        self.is_default = not any(name.startswith(PREFIX) for name in PETSc.Options().getAll())
        with PETSc.Log.Event("ParlssAssemble"):
            self._matrix = self._assemble()
        self._ksp = ksp = PETSc.KSP().create(self._comm)
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(self._matrix)
        ksp.setType("minres")
        ksp.setTolerances(rtol=1e-11, atol=0.0)
        if f"{PREFIX}pc_type" not in PETSc.Options():
            # Two iterations are exact but for rounding. If that is not enough, starting again
            # from the true residual gains more than going on does.
            ksp.setTolerances(rtol=1e-4, max_it=MOST_ITERATIONS if self.is_default else None)
            ksp.pc.setType("python")
            ksp.pc.setPythonContext(_Preconditioner(kkt))
        try:
            with kkt.team.together(alarm=False), self._reported(InputError):
                ksp.setFromOptions()
                ksp.setUp()
        except InputError:
            self.close()
            raise
        self.method = ksp.getType()

    def _assemble(self) -> Any:
        PETSc = self._petsc
        # PETSc uses these arrays without copying, so they live as long as the matrix.
        self._rows = rows = assemble(self._kkt, PETSc.IntType)
        csr = rows.own if rows.shared is None else (rows.own, rows.shared)
        # No two rows have the same columns, and looking for some would take half the time.
        with _in_force(PETSc.Options(), {"mat_no_inode": None}):
            matrix = PETSc.Mat().createAIJWithArrays((self._sizes,) * 2, csr, comm=self._comm)
        matrix.setOptionsPrefix(PREFIX)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        matrix.viewFromOptions("-mat_view")
        return matrix

    def solve(self, right: Array) -> Array:
        """Solve K x = right. This also sets `iterations`, and PETSc's `reason` if it gave up."""
        x = np.empty_like(right)
        views = [
            self._petsc.Vec().createWithArray(array, self._sizes, comm=self._comm)
            for array in (right, x)
        ]
        try:
            with self._reported(ComputationError):
                self._ksp.solve(*views)
        finally:
            for view in views:
                view.destroy()
        code = self._ksp.getConvergedReason()
        names = vars(self._petsc.KSP.ConvergedReason)
        reason = next((n for n, value in names.items() if value == code), str(code))
        self.reason = reason if code < 0 else None
        self.iterations = self._ksp.getIterationNumber()
        return x

    def close(self) -> None:
        self._ksp.destroy()
        self._matrix.destroy()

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
