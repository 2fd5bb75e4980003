"""Solves K x = r by either back end, and accepts x only on its true residual."""

import copy
from dataclasses import dataclass
from types import TracebackType

import numpy as np

from parlss.core.arrays import Array
from parlss.core.errors import ComputationError, InputError
from parlss.shadowing.kkt import petsc
from parlss.shadowing.kkt.petsc import Krylov
from parlss.shadowing.kkt.system import KKT

GOAL = 1e-12  # refinement stops here, or where it no longer helps
ACCEPTED = 1e-8
WORST = 1e-4  # a residual up to this is accepted with a warning, but only if rounding explains it
ROUNDS = 8
GAIN = 10  # a round that cuts the residual by less has met rounding
# The rows of η and v are left out of a round if they hold under this share of the residual.
# That costs the round at most its last digits, which the next one restores.
NEGLIGIBLE = 0.01


class NotConverged(ComputationError):
    """The true residual is too large."""


@dataclass
class SolverReport:
    """Keeps the worst figures of the solves so far."""

    method: str = "none"
    iterations: int = 0
    residual: float = 0.0


class Solver:
    """Collective. Solves any number of systems at the current γ, as a context manager."""

    def __init__(self, kkt: KKT, backend: str, report: SolverReport) -> None:
        self._kkt = kkt
        self._report = report
        self._krylov: Krylov | None = None
        self._inherits = False  # options from the environment, which may be meant for a simulator
        report.method = "refinement"
        if backend == "petsc":
            self._start_krylov()

    def _start_krylov(self) -> None:
        if petsc.inherited_options() and not self._kkt.team.max(petsc.inherited_have_failed()):
            try:
                self._use(Krylov(self._kkt))
                self._inherits = True
                return
            except InputError:
                self._use_own_options()
                petsc.note_that_inherited_have_failed()
        else:
            self._use_own_options()

    def _use_own_options(self) -> None:
        self._inherits = False
        with petsc.without_inherited():
            self._use(Krylov(self._kkt))

    def _use(self, krylov: Krylov) -> None:
        if self._krylov:
            self._krylov.close()
        self._krylov = krylov
        self._report.method = krylov.method

    @property
    def is_default(self) -> bool:
        """Whether the user has left it alone. A solver of theirs gets no head start."""
        return self._krylov is None or self._krylov.is_default

    def for_many(self) -> "Solver":
        """Give a solver for further right-hand sides.

        Unless the user has asked for a Krylov method, it uses the factors alone. They reach the
        same true residual in under half the time.
        """
        if not self.is_default:
            return self
        other = copy.copy(self)
        other._krylov = None
        return other

    def __enter__(self) -> "Solver":
        return self

    def __exit__(self, kind: object, error: object, trace: TracebackType | None) -> None:
        if self._krylov:
            self._krylov.close()

    def solve(self, right: Array, guess: Array | None = None, at_least_once: bool = False) -> Array:
        """Solve K x = right.

        With `at_least_once` the back end runs even if the guess is good enough.
        """
        try:
            return self._refine(right, guess, at_least_once)
        except ComputationError:
            if not self._inherits:
                raise
        self._use_own_options()
        x = self._refine(right, guess, at_least_once)
        petsc.note_that_inherited_have_failed()
        return x

    def _refine(self, right: Array, guess: Array | None, at_least_once: bool) -> Array:
        kkt = self._kkt
        iterations = 0
        reason = None
        size = self._kkt.norm(right)
        x = np.zeros(len(right)) if guess is None else guess
        rest = right.copy() if guess is None else kkt.residual(right, x)
        relative = kkt.norm(rest) / size if size else 0.0
        for done in range(ROUNDS):
            must_run = at_least_once and done == 0
            if relative <= (0.0 if must_run else GOAL):
                break
            # PETSc's tests for breakdown are absolute, so it gets a vector of unit length.
            rest *= 1 / (relative * size)
            # Where the rows of η and v hold only rounding, leave them out. MINRES then needs one
            # iteration, and cannot stop early on a part that its norm hides but C magnifies.
            optimality = rest[kkt.blocks.d.size :]
            if kkt.norm(optimality) < max(NEGLIGIBLE, GOAL / 2 / relative):
                optimality[:] = 0.0
            step, count, reason = self._round(rest)
            step *= relative * size
            x = np.add(step, x, out=step)
            del rest, optimality  # before the next one takes as much memory
            rest = kkt.residual(right, x)
            iterations += count
            before = relative
            relative = kkt.norm(rest) / size
            if reason or not relative < before / GAIN or relative * size <= 4 * self._floor(x):
                break
        if not self._is_acceptable(x, relative, size):
            why = f" ({reason})" if reason else ""
            raise NotConverged(
                f"the solve did not converge: the true residual is {relative:.1e} after "
                f"{iterations} iterations{why}; drop any PETSc options, or try a larger "
                "--regularization or a shorter --block"
            )
        self._report.iterations = max(self._report.iterations, iterations)
        self._report.residual = max(self._report.residual, relative)
        return x

    def _is_acceptable(self, x: Array, relative: float, size: float) -> bool:
        """Tell whether a relative residual is small, or else is all that rounding allows."""
        if relative <= ACCEPTED:
            return True
        return relative <= min(10 * self._floor(x, largest=True) / size, WORST)

    def _round(self, right: Array) -> tuple[Array, int, str | None]:
        """Solve once, and give the solution, the iterations, and PETSc's reason if it gave up."""
        if self._krylov is None:
            return self._kkt.invert(right), 1, None
        x = self._krylov.solve(right)
        return x, self._krylov.iterations, self._krylov.reason

    def _floor(self, x: Array, largest: bool = False) -> float:
        """Estimate the residual that rounding x leaves, in a typical or the largest row."""
        kkt = self._kkt
        F = kkt.blocks.F
        if largest:
            row = max(F.max(), -F.min()) * kkt.m
        else:
            sampled = F[:: max(1, kkt.count // 8)]
            row = np.sqrt(np.vdot(sampled, sampled) / (len(sampled) * kkt.m))
        return float(np.finfo(float).eps * kkt.team.max(1 + row) * kkt.norm(x))
