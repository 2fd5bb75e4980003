"""One step of a block Cholesky factorisation, and of its two substitutions, inside a kernel:

    D = Uᵀ U,    C = U⁻ᵀ E,    following −= Cᵀ C,

with U written over D and C over E. On blocks of tens of rows LAPACK spends most of its time
packing and dispatching, so these are done in tiles that stay in registers.
"""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np

from parlss.compiler.llvm.builder import Builder
from parlss.compiler.llvm.dense import lapack
from parlss.compiler.llvm.values import Buffer, Value
from parlss.core.arrays import Array

LARGEST_TILED = 128
ROWS, LANES = 4, 8
Rows: TypeAlias = "Buffer | Packed"


def eliminate(
    k: Builder,
    m: int,
    D: Buffer,
    E: Buffer,
    following: Buffer | None,
    status: Any,
    pattern: Array | None = None,
) -> None:
    """Write one step of the factorisation. The kernel returns `status` if D is not definite.

    `pattern` marks the entries of E that can be other than zero.
    """
    if m > LARGEST_TILED:
        info = k.scratch(1, dtype=np.int32)
        lapack(k, "dpotrf", "L", m, D, m, info)
        with k.when(info[0].differs(0)):
            k.leave(status)
        lapack(k, "dtrsm", "R", "L", "T", "N", m, m, 1.0, D, m, E, m)
        if following is not None:
            lapack(k, "dsyrk", "L", "N", m, m, -1.0, E, m, 1.0, following, m)
        return
    skyline = _Skyline(k, pattern)
    for top, height in _spans(k, 0, m, ROWS):
        corner = _reduced(k, D, D, D, (0, top), top, height, top, height)
        above, inverse = _factor_corner(k, corner, height, status)
        for block, first in ((D, top), (E, 0)):
            for left, width in _spans(k, first, m, LANES):
                zeros = skyline.zeros(left, LANES) if block is E else 0
                with k.when(top + height > zeros):
                    tile = _reduced(k, block, D, block, (zeros, top), top, height, left, width)
                    _divide_tile(tile, above, inverse)
                    for a in range(height):
                        _row(block[top + a], left, width)[0] = tile[a]
    if following is None:
        return
    for top, height in _spans(k, 0, m, ROWS):
        for left, width in _spans(k, top, m, LANES):
            zeros = k.maximum(skyline.zeros(top, ROWS), skyline.zeros(left, LANES))
            tile = _reduced(k, following, E, E, (zeros, m), top, height, left, width)
            for a in range(height):
                _row(following[top + a], left, width)[0] = tile[a]


class _Skyline:
    """Knows the zeros at the top of E's columns, which stay zeros in C. A stencil has many."""

    def __init__(self, k: Builder, pattern: Array | None) -> None:
        self._k = k
        self._firsts = None if pattern is None else pattern.argmax(axis=0)

    def zeros(self, left: Any, width: int) -> Any:
        """Count the rows that are zero across the whole tile that starts in this column."""
        if self._firsts is None:
            return 0
        by_tile = np.minimum.reduceat(self._firsts, np.arange(0, len(self._firsts), width))
        return self._k.table(by_tile)[left // width]


def substitute(k: Builder, m: int, U: Rows, C: Buffer | None, x: Buffer, following: Buffer) -> None:
    """Set x = U⁻ᵀ x, and then following −= Cᵀ x, streaming through each block once."""
    rest = k.scratch(m)
    for i in k.range(m):
        rest[i] = x[i]
    for r in k.range(m):
        x[r] = solved = rest[r] * (1.0 / U[r][r])
        updates = [(U[r], rest, r)]
        if C:
            updates.append((C[r], following, 0))
        for row, target, first in updates:
            for left, width in _spans(k, first, m, LANES):
                _row(target, left, width)[0] -= solved * _row(row, left, width)[0]


def substitute_back(
    k: Builder, m: int, U: Rows, C: Buffer | None, x: Buffer, following: Buffer
) -> None:
    """Set x = U⁻¹ (x − C following), by tiles of rows whose sums can be taken side by side."""
    sums = {width: k.scratch(1, lanes=width) for width in {LANES, m % LANES} - {0}}

    def solve(top: Any, height: int) -> None:
        for r in k.range(top, top + height):
            for total in sums.values():
                total[0] = 0.0
            terms = [(C[r], following, 0)] if C else []
            if height == LANES:
                terms.append((U[r], x, top + LANES))
            for row, source, first in terms:
                for left, width in _spans(k, first, m, LANES):
                    sums[width][0] += _row(row, left, width)[0] * _row(source, left, width)[0]
            x[r] -= sum(k.total(total[0]) for total in sums.values())
        for a in reversed(range(height)):
            row = U[top + a]
            for c in reversed(range(a + 1, height)):
                x[top + a] -= row[top + c] * x[top + c]
            x[top + a] *= 1.0 / row[top + a]

    if m % LANES:
        solve(m - m % LANES, m % LANES)
    for done in k.range(m // LANES):
        solve((m // LANES - 1 - done) * LANES, LANES)


def packed_entries(m: int) -> Array:
    """Mark, in (m, m) booleans, the entries of U that the substitutions read."""
    return np.arange(m) >= np.arange(m)[:, None] // LANES * LANES


class Packed:
    """Gives the rows of a U of which only the `packed_entries` are stored."""

    def __init__(self, k: Builder, m: int, entries: Buffer) -> None:
        self._entries = entries
        self._offsets = k.table(np.cumsum(packed_entries(m).sum(axis=1)) - m)

    def __getitem__(self, r: Any) -> Buffer:
        return self._entries.shifted(self._offsets[r])


def pack(k: Builder, m: int, U: Buffer, entries: Buffer) -> None:
    rows = Packed(k, m, entries)
    for r in k.range(m):
        for left, width in _spans(k, r, m, LANES):
            _row(rows[r], left, width)[0] = _row(U[r], left, width)[0]


def solve_packed(k: Builder, m: int, U: Buffer, x: Buffer) -> None:
    """Set x = (Uᵀ U)⁻¹ x."""
    rows = Packed(k, m, U)
    substitute(k, m, rows, None, x, x)
    substitute_back(k, m, rows, None, x, x)


def _spans(k: Builder, first: Any, m: int, size: int) -> Iterator[tuple[Any, int]]:
    """Yield the start and length of each tile of range(m), from the one that holds `first`."""
    for i in k.range(first // size, m // size):
        yield i * size, size
    if m % size:
        yield m - m % size, m % size


def _row(row: Buffer, column: Any, width: int) -> Buffer:
    """View some of a row's entries as one vector."""
    return row.shifted(column).viewed(lanes=width)


def _reduced(
    k: Builder,
    A: Buffer,
    X: Buffer,
    Y: Buffer,
    rows: tuple[Any, Any],
    top: Any,
    height: int,
    left: Any,
    width: int,
) -> Buffer:
    """Compute a tile of A − Xᵀ Y, over this range of the rows of X and Y."""
    tile = k.scratch(height, lanes=width)
    for a in range(height):
        tile[a] = _row(A[top + a], left, width)[0]
    for r in k.range(*rows):
        y = _row(Y[r], left, width)[0]
        for a in range(height):
            tile[a] -= X[r, top + a] * y
    return tile


def _divide_tile(tile: Buffer, above: dict[tuple[int, int], Value], inverse: list[Value]) -> None:
    """Divide a tile by the transpose of a corner's factor."""
    for a, reciprocal in enumerate(inverse):
        for r in range(a):
            tile[a] -= above[r, a] * tile[r]
        tile[a] *= reciprocal


def _factor_corner(
    k: Builder, corner: Buffer, size: int, status: Any
) -> tuple[dict[tuple[int, int], Value], list[Value]]:
    """Factor a small tile, and give the entries above its diagonal and that diagonal's inverse."""
    entries = corner.viewed(size)
    above = dict[tuple[int, int], Value]()
    inverse = []
    for a in range(size):
        row = [
            entries[a, c] - sum(above[r, a] * above[r, c] for r in range(a)) for c in range(a, size)
        ]
        with k.when(row[0] <= 0.0):
            k.leave(status)
        inverse.append(1.0 / k.intrinsic("sqrt", row[0]))
        above |= {(a, c): row[c - a] * inverse[a] for c in range(a + 1, size)}
    return above, inverse
