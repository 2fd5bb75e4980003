"""One rank's part of a chain, with its inner nodes eliminated. `schur.py` joins the parts.

The chain has diagonal blocks D (nodes, m, m), and E (nodes − 1, m, m) beside them. Its last node is
left, and so is its first if it `is_middle`: shared with ranks on both sides.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np

from parlss.compiler.llvm.cholesky import packed_entries
from parlss.core.arrays import Array
from parlss.shadowing.kkt import tridiagonal


class Elimination(ABC):
    failed: bool  # a block was not positive definite
    end: Array  # what is left of the last node's block
    # Of a middle part:
    entry: Array  # the first E
    start: Array  # what is left of the first node's block
    coupling: Array  # what is left of the first node's row, in the last node's column

    @abstractmethod
    def forward(self, x: Array) -> None:
        """Eliminate from a right-hand side, which has the eliminated nodes and the last."""

    @abstractmethod
    def backward(self, x: Array) -> None:
        """Finish the solution, from what `forward` left and the last node's own."""

    def _begin_middle(self, D: Array, E: Array) -> None:
        self.entry = E[0].copy()
        self.start = D[0].copy()
        self.coupling = E[0].copy()

    def _finish(self, D: Array, E: Array, is_middle: bool) -> None:
        """Read what is left of the end nodes off the factors."""
        self.end = D[-1].copy()
        if is_middle and not self.failed:
            tridiagonal.fill_in(D.shape[1])(len(E), D, E, self.start, self.coupling)


class InPlace(Elimination):
    """Overwrites D and E with their factors."""

    def __init__(self, D: Array, E: Array, is_middle: bool) -> None:
        if is_middle:
            self._begin_middle(D, E)
            D = D[1:]
            E = E[1:]
        self._factors = D, E
        self._m = D.shape[1]
        self.failed = bool(tridiagonal.factor(self._m)(len(E), D, E))
        self._finish(D, E, is_middle)

    def forward(self, x: Array) -> None:
        tridiagonal.forward(self._m)(len(x) - 1, *self._factors, x)

    def backward(self, x: Array) -> None:
        tridiagonal.backward(self._m)(len(x) - 1, *self._factors, x)


class Lean(Elimination):
    """Eliminates a chain whose E is sparse, in about a third of the memory.

    E would fill in as it is factored, so this keeps E itself and the triangles of the diagonal
    factors. Memory is most of what a solve waits for.

    The chain comes in `pieces` (D, E), whose end nodes are shared and add up. The factors go into
    `store`, from `Lean.store`.
    """

    def __init__(
        self,
        pieces: Iterable[tuple[Array, Array]],
        pattern: Array,
        store: tuple[Array, Array],
        is_middle: bool,
    ) -> None:
        m = len(pattern)
        self._sizes = m, pattern.tobytes()
        self._store = triangles, links = store
        self.end = np.zeros((m, m))
        factor = tridiagonal.lean_factor(*self._sizes)
        done = 0
        for count, (D, E) in enumerate(pieces):
            D[0] += self.end
            if is_middle and not count:
                self._begin_middle(D, E)
                D = D[1:]
                E = E[1:]
            self.failed = bool(factor(len(E), D, E, triangles[done:], links[done:]))
            self._finish(D, E, is_middle)
            if self.failed:
                return
            done += len(E)

    @staticmethod
    def store(count: int, pattern: Array) -> tuple[Array, Array]:
        triangle = np.count_nonzero(packed_entries(len(pattern)))
        return np.empty((count, triangle)), np.empty((count, np.count_nonzero(pattern)))

    def forward(self, x: Array) -> None:
        tridiagonal.lean_forward(*self._sizes)(len(x) - 1, *self._store, x)

    def backward(self, x: Array) -> None:
        tridiagonal.lean_backward(*self._sizes)(len(x) - 1, *self._store, x)
