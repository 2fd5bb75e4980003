"""Loops over a table of indices, without the table where the indices follow a pattern."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from parlss.compiler.llvm.builder import Builder
from parlss.core.arrays import Array

SHORTEST_LOOP = 3
MOST_LOOPS = 8  # with more, one loop over a table is shorter code


def visit_rows(
    k: Builder, indices: Array, unroll: bool = False, together: int = 1
) -> Iterator[list[Any]]:
    """Visit every row: in strided loops, which vectorise, where a few of them cover most rows.

    `together` rows share each pass of such a loop.
    """
    if unroll or len(indices) < 2:
        yield from indices.tolist()
        return
    steps = np.diff(indices, axis=0)
    turns = np.flatnonzero((steps[1:] != steps[:-1]).any(axis=1)) + 1
    runs = [run for run in pairwise([0, *turns, len(steps)]) if run[1] - run[0] >= SHORTEST_LOOP]
    left = np.ones(len(indices), dtype=bool)
    if len(runs) > MOST_LOOPS:
        runs = []
    for first, last in runs:
        if not left[first]:  # the run before has ended on this row
            first += 1
        left[first : last + 1] = False
        count = int(last + 1 - first)
        pairs = list(zip(indices[first].tolist(), steps[first].tolist(), strict=True))
        size = together if count >= 4 * together else 1
        for i in k.range(count // size):
            for j in range(size):
                yield [
                    start + j * step + i * (size * step) if step else start for start, step in pairs
                ]
        yield from indices[last + 1 - count % size : last + 1].tolist()
    rest = indices[left]
    if len(rest) <= SHORTEST_LOOP + 1:
        yield from rest.tolist()
        return
    table = k.table(rest)
    varies = (rest != rest[0]).any(axis=0)
    for i in k.range(len(rest)):
        yield [table[i, c] if varies[c] else start for c, start in enumerate(rest[0].tolist())]
