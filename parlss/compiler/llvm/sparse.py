"""Products of m × m blocks that share one sparse pattern, and store only its entries, by rows."""

from typing import Any

import numpy as np

from parlss.compiler.llvm.builder import Builder
from parlss.compiler.llvm.dense import INLINE, Dense
from parlss.compiler.llvm.loops import visit_rows
from parlss.compiler.llvm.values import Buffer
from parlss.core.arrays import Array


def is_sparse(mask: Array) -> bool:
    """Tell whether blocks with this pattern are multiplied faster entry by entry than in full."""
    widest = max(mask.sum(axis=0).max(), mask.sum(axis=1).max())
    return len(mask) > INLINE and widest <= min(16, len(mask) // 3)


def positions(mask: Array) -> Array:
    """Give the position at which each entry of the pattern is stored."""
    return (np.cumsum(mask) - 1).reshape(mask.shape)


class Sparse(Dense):
    """Writes block operations in which A and B have the pattern, and C is full."""

    def __init__(self, k: Builder, mask: Array) -> None:
        super().__init__(k, len(mask))
        self._mask = mask
        self._at = positions(mask)

    def add_outer(self, C: Buffer, factor: float, A: Buffer, B: Buffer | None = None) -> None:
        m = self.m
        mask = self._mask
        rows = []
        pairs = np.argwhere(mask.astype(float) @ mask.T)
        pairs = pairs if B is not None else pairs[pairs[:, 0] <= pairs[:, 1]]
        # By diagonals, along which a stencil's indices have constant strides.
        for r, c in pairs[np.argsort(pairs[:, 1] - pairs[:, 0], kind="stable")].tolist():
            rows.append([r * m + c, *self._at[[r, c]][:, mask[r] & mask[c]].T.ravel()])
        self._accumulate(C, factor, A, A if B is None else B, rows)

    def add_product(
        self, y: Buffer, factor: Any, A: Buffer, x: Buffer, transpose: bool = False
    ) -> None:
        mask, at = (self._mask.T, self._at.T) if transpose else (self._mask, self._at)
        rows = [
            [i, *np.column_stack([at[i, line], np.flatnonzero(line)]).ravel()]
            for i, line in enumerate(mask)
        ]
        self._accumulate(y, factor, A, x, rows)

    def _accumulate(
        self, y: Buffer, factor: Any, a: Buffer, b: Buffer, rows: list[list[int]]
    ) -> None:
        """y[i] += factor Σ a[p] b[q], for each row (i, p, q, p, q, …) of flat indices."""
        y = y.viewed()
        a = a.viewed()
        b = b.viewed()
        for length in sorted({len(row) for row in rows} - {1}):
            table = np.array([row for row in rows if len(row) == length], dtype=np.int32)
            for i, *rest in visit_rows(self.k, table):
                terms = [a[p] * b[q] for p, q in zip(rest[::2], rest[1::2], strict=True)]
                y[i] += factor * sum(terms[1:], terms[0])
