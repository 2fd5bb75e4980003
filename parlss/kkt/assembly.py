"""This rank's rows of K in compressed sparse row form, ready for PETSc to use in place.

K is symmetric, so it may be stored as a half H, with K = H + Hᵀ. H has C but not Cᵀ.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from parlss.arrays import Array
from parlss.kkt.blocks import Shape
from parlss.kkt.system import KKT
from parlss.native.builder import Builder
from parlss.native.compiler import kernel
from parlss.native.sparse import positions
from parlss.native.values import Buffer

Csr = tuple[Array, Array, Array]  # row starts, columns, values


@dataclass(frozen=True)
class Rows:
    own: Csr  # columns that this rank owns, numbered from its first
    shared: Csr | None  # columns of its two neighbours, numbered globally


class _RowWriter:
    """Writes the rows of K in order. Each lane's unknown i is numbered i × lanes + lane."""

    def __init__(self, k: Builder, shape: Shape, index: Any) -> None:
        self._k = k
        self._shape = shape
        self._starts = k.array(dtype=index)
        self._columns = k.array(dtype=index)
        self._values = k.array()
        self._lane: Any = 0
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

    def lanes(self, row: Any) -> Iterator[Any]:
        """Visit this row of each lane, for the body to fill."""
        for lane in self._k.range(self._shape.lanes):
            self._lane = lane
            yield lane
            self._starts[row * self._shape.lanes + self._lane + 1] = self.filled[0]

    def put(self, column: Any, value: Any) -> None:
        self._columns[self.filled[0]] = column * self._shape.lanes + self._lane
        self._values[self.filled[0]] = value
        self.filled[0] += 1

    def put_block(self, block: Buffer | None, r: Any, first: Any, transpose: bool) -> None:
        """Row r of a block (entries, lanes), or of the identity."""
        if block is None:
            self.put(first + r, 1.0)
            return
        starts, columns, stored = self._tables
        row = r + self._shape.m * transpose
        for e in self._k.range(starts[row], starts[row + 1]):
            self.put(first + columns[e], block[stored[e], self._lane])


@kernel
def _fill(k: Builder, shape: Shape, has_slack: bool, is_half: bool, index: Any) -> None:
    m = shape.m
    n = k.integer()
    F, G = (k.array(int(shape.mask.sum()), shape.lanes) for _ in range(2))
    d = k.array(m, shape.lanes)
    nodes = k.integer()
    gammas = k.array(*((m, m) if has_slack else ()))
    rows = _RowWriter(k, shape, index)
    diagonal = 0.5 if is_half else 1.0
    first_eta = n * m
    first_v = n * (m + 1)
    for j in k.range(n):
        for r in k.range(m):
            for lane in rows.lanes(j * m + r):
                if has_slack:
                    for c in k.range(m):
                        rows.put(j * m + c, -diagonal * gammas[j, r, c])
                else:
                    rows.put(j * m + r, -diagonal * gammas[lane])
                rows.put(first_eta + j, -d[j, r, lane])
                rows.put_block(F[j], r, first_v + j * m, False)
                with k.when(j + 1 < nodes):
                    rows.put_block(
                        None if shape.identity else G[j], r, first_v + (j + 1) * m, False
                    )
    for j in k.range(n):
        for lane in rows.lanes(first_eta + j):
            for r in k.range(0 if is_half else m):
                rows.put(j * m + r, -d[j, r, lane])
            rows.put(first_eta + j, diagonal)
    for j in k.range(nodes):
        for r in k.range(m):
            for _ in rows.lanes(first_v + j * m + r):
                if not is_half:
                    with k.when(j > 0):
                        rows.put_block(None if shape.identity else G[j - 1], r, (j - 1) * m, True)
                    with k.when(j < n):
                        rows.put_block(F[j], r, j * m, True)
                rows.put(first_v + j * m + r, diagonal)
    k.leave(rows.filled[0])


def assemble(kkt: KKT, index: Any, is_half: bool) -> Rows:
    """Collective. K or H at the current γ, with indices of the given type."""
    team = kkt.team
    n = kkt.count
    m = kkt.m
    shape = kkt.shape
    entries = int(shape.mask.sum())
    with team.together():
        in_constraints = n * shape.lanes * (m + entries + (m if shape.identity else entries))
        room = kkt.size + in_constraints * (1 if is_half else 2)
        slack = kkt.blocks.slack
        gammas = kkt.gammas if slack is None else slack
        room += gammas.size
        own = np.empty(kkt.size + 1, index), np.empty(room, index), np.empty(room)
        fill = _fill(shape, slack is not None, is_half, index)
        used = fill(*kkt.arrays, n + team.is_last, gammas, *own)
    shared = _shared(kkt, index, is_half) if team.size > 1 else None
    return Rows((own[0], own[1][:used], own[2][:used]), shared)


def _shared(kkt: KKT, index: Any, is_half: bool) -> Csr:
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
    if not team.is_first and not is_half:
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
