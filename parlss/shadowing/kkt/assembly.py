"""This rank's rows of K in compressed sparse row form, ready for PETSc to use in place."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from parlss.compiler.llvm.builder import Builder
from parlss.compiler.llvm.compiler import kernel
from parlss.compiler.llvm.sparse import positions
from parlss.compiler.llvm.values import Buffer
from parlss.core.arrays import Array
from parlss.shadowing.kkt.blocks import Shape
from parlss.shadowing.kkt.system import KKT

Csr = tuple[Array, Array, Array]  # row starts, columns, values


@dataclass(frozen=True)
class Rows:
    own: Csr  # columns that this rank owns, numbered from its first
    shared: Csr | None  # columns of its two neighbours, numbered globally


class _RowWriter:
    """Writes the rows of K in order."""

    def __init__(self, k: Builder, shape: Shape, index: Any) -> None:
        self._k = k
        self._m = shape.m
        self._starts = k.array(dtype=index)
        self._columns = k.array(dtype=index)
        self._values = k.array()
        self.filled = k.scratch(1, dtype=np.int64)
        self.filled[0] = self._starts[0] = 0
        # The entries of each row of a block, and then of each row of its transpose.
        mask = shape.mask
        both = np.vstack([mask, mask.T])
        tables = (
            np.append(0, np.cumsum(both.sum(axis=1))),
            np.nonzero(both)[1],
            np.vstack([positions(mask), positions(mask).T])[both],
        )
        self._tables = [k.table(x) for x in tables]

    @contextmanager
    def row(self, number: Any) -> Iterator[None]:
        """Write one row, whose entries the body puts."""
        yield
        self._starts[number + 1] = self.filled[0]

    def put(self, column: Any, value: Any) -> None:
        self._columns[self.filled[0]] = column
        self._values[self.filled[0]] = value
        self.filled[0] += 1

    def put_block(self, block: Buffer | None, r: Any, first: Any, transpose: bool) -> None:
        """Put row r of a block that is stored flat, or of the identity if the block is None."""
        if block is None:
            self.put(first + r, 1.0)
            return
        starts, columns, stored = self._tables
        row = r + self._m if transpose else r
        for e in self._k.range(starts[row], starts[row + 1]):
            self.put(first + columns[e], block[stored[e]])


@kernel
def _fill(k: Builder, shape: Shape, index: Any) -> None:
    m = shape.m
    n = k.integer()
    F, G = (k.array(int(shape.mask.sum())) for _ in range(2))
    d = k.array(m)
    nodes = k.integer()
    gamma = k.real()
    rows = _RowWriter(k, shape, index)
    first_eta = n * m
    first_v = n * (m + 1)
    for j in k.range(n):
        for r in k.range(m):
            with rows.row(j * m + r):
                rows.put(j * m + r, -gamma)
                rows.put(first_eta + j, -d[j, r])
                rows.put_block(F[j], r, first_v + j * m, False)
                with k.when(j + 1 < nodes):
                    following = None if shape.identity else G[j]
                    rows.put_block(following, r, first_v + (j + 1) * m, False)
    for j in k.range(n):
        with rows.row(first_eta + j):
            for r in k.range(m):
                rows.put(j * m + r, -d[j, r])
            rows.put(first_eta + j, 1.0)
    for j in k.range(nodes):
        for r in k.range(m):
            with rows.row(first_v + j * m + r):
                with k.when(j > 0):
                    rows.put_block(None if shape.identity else G[j - 1], r, (j - 1) * m, True)
                with k.when(j < n):
                    rows.put_block(F[j], r, j * m, True)
                rows.put(first_v + j * m + r, 1.0)
    k.leave(rows.filled[0])


def assemble(kkt: KKT, index: Any) -> Rows:
    """Collective. Assemble this rank's rows of K at the current γ, with indices of this type."""
    team = kkt.team
    shape = kkt.shape
    entries = int(shape.mask.sum())
    with team.together():
        in_constraints = kkt.count * (kkt.m + entries + (kkt.m if shape.identity else entries))
        room = kkt.size + 2 * in_constraints
        own = np.empty(kkt.size + 1, index), np.empty(room, index), np.empty(room)
        nodes = kkt.count + 1 if team.is_last else kkt.count
        used = _fill(shape, index)(*kkt.arrays, nodes, kkt.gamma, *own)
    shared = _shared(kkt, index) if team.size > 1 else None
    return Rows((own[0], own[1][:used], own[2][:used]), shared)


def _shared(kkt: KKT, index: Any) -> Csr:
    """Assemble the entries that couple this rank's rows to its two neighbours' unknowns."""
    team = kkt.team
    n = kkt.count
    m = kkt.m
    mask = kkt.shape.mask
    counts = team.each(n)
    offset = int(counts[: team.rank].sum()) * (2 * m + 1)
    last, before = np.zeros((2, m, m))
    last[mask] = kkt.arrays[2][-1].ravel()
    before[mask] = kkt.before.ravel()
    # G couples this rank's last w to the next rank's first v, and likewise one rank back.
    links = []
    if not team.is_last:
        links.append((last, (n - 1) * m, offset + kkt.size + counts[team.rank + 1] * (m + 1)))
    if not team.is_first:
        last_w = offset - counts[team.rank - 1] * (m + 1) - m
        links.append((before.T, n * (m + 1), last_w))
    lengths = np.zeros(kkt.size + 1, index)
    far = [np.zeros(0, index)]
    values = [np.zeros(0)]
    for block, row, column in links:
        r, c = np.nonzero(block)
        lengths[row + 1 : row + 1 + m] = np.bincount(r, minlength=m)
        far.append((column + c).astype(index))
        values.append(block[r, c])
    return np.cumsum(lengths, dtype=index), np.concatenate(far), np.concatenate(values)
