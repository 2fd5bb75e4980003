"""This rank's rows of K in compressed sparse row form, ready for PETSc to use in place."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from parlss.arrays import Array
from parlss.kkt.system import KKT
from parlss.native.builder import Builder
from parlss.native.compiler import kernel
from parlss.native.sparse import positions
from parlss.native.values import Buffer

Csr = tuple[Array, Array, Array]  # row starts, columns, values


@dataclass(frozen=True)
class Rows:
    own: Csr  # columns that this rank owns, numbered from its first
    shared: Csr  # columns of its two neighbours, numbered globally


def _pattern(mask: Array, stored: Array) -> tuple[Array, ...]:
    """Row starts, columns and storage positions of a block's entries, then of its transpose's."""
    both = np.vstack([mask, mask.T])
    at = np.vstack([stored, stored.T])
    return np.append(0, np.cumsum(both.sum(axis=1))), np.nonzero(both)[1].copy(), at[both]


@kernel
def _fill(k: Builder, m: int, entries: int, identity: bool, index: Any) -> None:
    n = k.integer()
    F = k.array(entries)
    G = k.array(entries)
    d = k.array(m)
    nodes = k.integer()
    gamma = k.real()
    row_starts, block_columns, stored = (k.array(dtype=np.int64) for _ in range(3))
    starts = k.array(dtype=index)
    columns = k.array(dtype=index)
    values = k.array()
    first_eta = n * m
    first_v = n * (m + 1)
    filled = k.scratch(1, dtype=np.int64)
    filled[0] = starts[0] = 0

    def put(column: Any, value: Any) -> None:
        columns[filled[0]] = column
        values[filled[0]] = value
        filled[0] += 1

    def put_row(blocks: Buffer, j: Any, r: Any, first: Any, transpose: bool) -> None:
        if blocks is G and identity:
            put(first + r, 1.0)
            return
        for e in k.range(row_starts[r + m * transpose], row_starts[r + m * transpose + 1]):
            put(first + block_columns[e], blocks[j, stored[e]])

    for j in k.range(n):
        for r in k.range(m):
            put(j * m + r, -gamma)
            put(first_eta + j, -d[j, r])
            put_row(F, j, r, first_v + j * m, transpose=False)
            with k.when(j + 1 < nodes):
                put_row(G, j, r, first_v + (j + 1) * m, transpose=False)
            starts[j * m + r + 1] = filled[0]
    for j in k.range(n):
        for r in k.range(m):
            put(j * m + r, -d[j, r])
        put(first_eta + j, 1.0)
        starts[first_eta + j + 1] = filled[0]
    for j in k.range(nodes):
        for r in k.range(m):
            with k.when(j > 0):
                put_row(G, j - 1, r, (j - 1) * m, transpose=True)
            with k.when(j < n):
                put_row(F, j, r, j * m, transpose=True)
            put(first_v + j * m + r, 1.0)
            starts[first_v + j * m + r + 1] = filled[0]
    k.leave(filled[0])


def assemble(kkt: KKT, index: Any) -> Rows:
    """Collective. K at its current γ, with indices of the given type."""
    team = kkt.team
    blocks = kkt.blocks
    n = kkt.count
    m = kkt.m
    mask = np.ones((m, m), dtype=bool) if blocks.pattern is None else blocks.pattern
    counts = team.each(n)
    entries = int(mask.sum())
    identity = blocks.G is None
    offset = int(counts[: team.rank].sum()) * (2 * m + 1)
    with team.together():
        room = kkt.size + 2 * n * (m + entries + (m if identity else entries))
        own = np.empty(kkt.size + 1, index), np.empty(room, index), np.empty(room)
        fill = _fill(m, entries, identity, index)
        pattern = _pattern(mask, positions(mask))
        used = fill(*kkt.arrays, n + team.is_last, kkt.gamma, *pattern, *own)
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
    shared = (np.cumsum(lengths, dtype=index), np.concatenate(far), np.concatenate(values))
    return Rows((own[0], own[1][:used], own[2][:used]), shared)
