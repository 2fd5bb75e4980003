"""A node's entries, as an expression of the arrays that are stored.

A gather only moves the places at which its operand is read. So does a scatter, but each of its
parts reaches only some entries. Every large piece that the same parts reach gets an expression of
its own. The rest, such as the edges of a field, share one that asks of each part.
"""

from collections.abc import Iterator, Set
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from parlss.compiler.arrays.graph import ArrayGraph
from parlss.core.arrays import Array

# A piece needs LARGE_PIECE entries to be worth a kernel, and a node has at most MOST_PIECES such.
LARGE_PIECE, MOST_PIECES = 64, 32

# A float; a `Load`; or (operation, operands…), where "total" is the sum of the lanes.
Expression = Any


@dataclass(frozen=True, eq=False)
class Load:
    source: int
    places: Array


@dataclass(frozen=True, eq=False)
class Statement:
    """target[places] = expression, or with `adds` +=."""

    target: int | str  # a node, or the name of a taped input, for its next row
    places: Array
    expression: Expression
    adds: bool = False


def loads(expression: Expression) -> Iterator[Load]:
    if isinstance(expression, Load):
        yield expression
    elif isinstance(expression, tuple):
        for operand in expression[1:]:
            yield from loads(operand)


class Expressions:
    """Builds expressions over the `stored` nodes, whose set may grow meanwhile."""

    def __init__(self, graph: ArrayGraph, stored: Set[int]) -> None:
        self._graph = graph
        self._stored = stored
        self._truths = graph.table(np.array([0.0, 1.0]))

    def pieces(self, y: int, count: int) -> list[tuple[Array, Expression]]:
        """Group a node's first `count` entries by their expression, the largest group first."""
        every = np.arange(count)
        masks: list[Array] = []
        whole = self._at(y, every, masks)
        if not masks or count < LARGE_PIECE:
            return [(every, whole)]
        labels = np.zeros(count, dtype=int)
        for mask in masks:
            labels = 2 * labels + mask
            labels = (np.cumsum(np.bincount(labels) > 0) - 1)[labels]
        sizes = np.bincount(labels)
        is_large = sizes >= max(LARGE_PIECE, count // MOST_PIECES)
        groups = [every[labels == i] for i in np.argsort(-sizes, kind="stable") if is_large[i]]
        groups.append(every[~is_large[labels]])
        return [(places, self._at(y, places, [])) for places in groups if len(places)]

    def _at(self, y: int, places: Array, masks: list[Array]) -> Expression:
        """Give y's expression at these places.

        Each part that reaches only some adds its mask to `masks`.
        """
        g = self._graph
        kind = g.kind(y)
        if kind == "constant":
            return g.number(y)
        places = places if g.lengths[y] > 1 else np.zeros_like(places)
        if y in self._stored:
            return Load(y, places)
        if kind == "gather":
            return self._at(g.operands(y)[0], g.data_of(y)[places], masks)
        if kind == "scatter":
            parts = zip(g.operands(y), g.data_of(y), strict=True)
            entries = ((x, _inverse(at, g.lengths[y])[places]) for x, at in parts)
            return reduce(_sum, (self._part(x, at, masks) for x, at in entries))
        operands = [self._at(x, places, masks) for x in g.operands(y)]
        return _sum(*operands) if kind == "add" else (g.nodes[y][0], *operands)

    def _part(self, x: int, entries: Array, masks: list[Array]) -> Expression:
        """Give the expression of one part of a scatter. It is zero at negative entries."""
        reaches = entries >= 0
        if not reaches.any():
            return 0.0
        if reaches.all():
            return self._at(x, entries, masks)
        masks.append(reaches)
        value = self._at(x, np.where(reaches, entries, entries[reaches][0]), masks)
        return "where", Load(self._truths, reaches.astype(int)), value, 0.0


def _inverse(places: Array, length: int) -> Array:
    entries = np.full(length, -1)
    entries[places] = np.arange(len(places))
    return entries


def _sum(a: Expression, b: Expression) -> Expression:
    if a == 0.0 or b == 0.0:
        return b if a == 0.0 else a
    return "add", a, b
