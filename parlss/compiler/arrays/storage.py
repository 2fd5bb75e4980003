"""Which nodes get an array of their own. The rest are computed where they are used.

Each one costs a pass, so a node is stored only if it must be, or if computing it again would cost
more than to read it.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from parlss.compiler.arrays.graph import ArrayGraph, Phase
from parlss.compiler.llvm.operations import is_call

GIVEN = ("constant", "input", "table")
CHEAP = 3  # this many operations on one array take less time than writing and reading another
# The most parts of scatters in one expression, as the edges of a field evaluate them all.
MOST_PARTS = 32
# The most operations in one expression, which keeps its kernel quick to compile.
MOST_OPERATIONS = 128


@dataclass(frozen=True)
class _Work:
    """Counts what it takes to compute a node from the arrays that are stored."""

    reads: frozenset[int]
    operations: int = 0
    parts: int = 0
    is_slow: bool = False  # it divides, draws noise, or calls a function

    @property
    def is_cheap(self) -> bool:
        return len(self.reads) <= 1 and self.operations + self.parts <= CHEAP and not self.is_slow

    @property
    def is_long(self) -> bool:
        return self.operations > MOST_OPERATIONS or self.parts > MOST_PARTS


def stored_nodes(g: ArrayGraph, roots: Sequence[int], lanes: Mapping[int, int]) -> set[int]:
    order = g.needed(roots)
    uses = Counter([*roots, *(x for y in order for x in set(g.operands(y)))])
    in_order = {x for y in order if g.kind(y) == "linear" for x in g.operands(y)}
    apart = {x for y in order for x in g.operands(y) if _is_apart(g, x, y, lanes)}
    gathers = ((y, g.operands(y)[0]) for y in order if g.kind(y) == "gather")
    repeated = {x for y, x in gathers if g.lengths[x] < g.lengths[y]}
    scatters = (g.operands(y) for y in order if g.kind(y) == "scatter")
    repeated |= {x for parts in scatters for x in parts if parts.count(x) > 1}
    stored = set()
    works: dict[int, _Work] = {}
    for y in order:
        work = _work(g, y, [works[x] for x in g.operands(y)])
        is_needed = y in in_order or _is_whole(g, y) or work.is_long
        is_worth = y in apart and bool(work.operations or work.parts)
        is_worth |= (uses[y] > 1 or y in repeated) and not work.is_cheap
        if g.kind(y) in GIVEN or is_needed or is_worth:
            stored.add(y)
            work = _Work(frozenset([y] if g.lengths[y] > 1 else []))
        works[y] = work
    return stored


def _is_apart(g: ArrayGraph, x: int, y: int, lanes: Mapping[int, int]) -> bool:
    """Tell whether y would compute its operand x again for every entry, step or column."""
    phase = Phase.EACH_COLUMN if g.kind(y) == "total" else g.phases[y]
    is_spread = g.lengths[x] == 1 and (g.lengths[y] > 1 or g.kind(y) == "scatter")
    return is_spread or g.phases[x] != phase or lanes[x] < lanes[y]


def _is_whole(g: ArrayGraph, y: int) -> bool:
    """Tell whether a node must be computed all at once, as no entry of it can be by itself."""
    if g.kind(y) == "scatter":
        return any(np.bincount(places).max() > 1 for places in g.data_of(y))
    return g.kind(y) in ("linear", "total")


def _work(g: ArrayGraph, y: int, operands: Sequence[_Work]) -> _Work:
    reads = frozenset().union(*(x.reads for x in operands))
    operations = sum(x.operations for x in operands)
    parts = sum(x.parts for x in operands)
    is_slow = any(x.is_slow for x in operands)
    if g.kind(y) == "scatter":
        parts += len(operands)
    elif g.kind(y) != "gather":
        operations += 1
        is_slow |= is_call(g.kind(y)) or g.kind(y) in ("divide", "normal")
    return _Work(reads, operations, parts, is_slow)
