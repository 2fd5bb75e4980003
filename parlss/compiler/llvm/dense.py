"""Operations on m × m blocks inside a kernel: written out when small, else calls to BLAS.

Blocks are C-ordered, so Fortran sees each one transposed. Of a symmetric or triangular block,
only the upper triangle counts.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from parlss.compiler.llvm.builder import Builder
from parlss.compiler.llvm.capsules import address
from parlss.compiler.llvm.values import REAL, Buffer, Value

# Up to this size a call to BLAS costs more than the arithmetic.
INLINE = 10
_IN_LAPACK = {"dpotrf"}


def lapack(k: Builder, routine: str, *operands: Any) -> None:
    """Call a routine of SciPy's BLAS or LAPACK."""
    pointers = []
    for x in operands:
        if not isinstance(x, Buffer):
            is_real = isinstance(x, float) or (isinstance(x, Value) and x.type == REAL)
            cell = k.scratch(1, dtype=float if is_real else np.int32)
            # A flag is its letter in every byte of the cell, whichever end comes first.
            cell[0] = ord(x) * 0x01010101 if isinstance(x, str) else x
            x = cell
        pointers.append(x)
    module = "scipy.linalg.cython_lapack" if routine in _IN_LAPACK else "scipy.linalg.cython_blas"
    k.call_address(k.value(address(module, routine)), pointers)


class Dense:
    """Writes block operations into a kernel. The entries of small blocks may be vectors."""

    def __init__(self, k: Builder, m: int) -> None:
        self.k = k
        self.m = m
        self.inline = m <= INLINE

    def range(self, start: Any, stop: Any = None) -> Iterator[Any]:
        return self.k.range(start, stop, unroll=self.m <= 4)

    def divide(self, B: Buffer, U: Buffer) -> None:
        """B = B U⁻¹."""
        m = self.m
        if not self.inline:
            lapack(self.k, "dtrsm", "L", "L", "N", "N", m, m, 1.0, U, m, B, m)
            return
        for r in self.range(m):
            for c in self.range(m):
                for i in self.range(c):
                    B[r, c] -= B[r, i] * U[i, c]
                B[r, c] /= U[c, c]

    def add_outer(self, C: Buffer, factor: float, A: Buffer, B: Buffer | None = None) -> None:
        """C += factor A Bᵀ; with no B, the symmetric A Aᵀ."""
        m = self.m
        if self.inline:
            for i in self.range(m):
                self.add_product(C[i], factor, A if B is None else B, A[i])
        elif B is None:
            lapack(self.k, "dsyrk", "L", "T", m, m, factor, A, m, 1.0, C, m)
        else:
            lapack(self.k, "dgemm", "T", "N", m, m, m, factor, B, m, A, m, 1.0, C, m)

    def add_product(
        self, y: Buffer, factor: Any, A: Buffer, x: Buffer, transpose: bool = False
    ) -> None:
        """y += factor A x, or with Aᵀ."""
        k = self.k
        m = self.m
        if not self.inline:
            lapack(k, "dgemv", "N" if transpose else "T", m, m, factor, A, m, x, 1, 1.0, y, 1)
            return
        total = k.scratch(1)
        for i in self.range(m):
            total[0] = -0.0
            for j in self.range(m):
                total[0] += (A[j, i] if transpose else A[i, j]) * x[j]
            y[i] += factor * total[0]
