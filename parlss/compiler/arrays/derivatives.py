"""The derivatives of an array graph, as more nodes of it, so that they can be taken again."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np

from parlss.compiler.arrays.graph import ArrayGraph, Phase
from parlss.compiler.front.rules import PARTIALS, POLYNOMIAL


def _chained(g: ArrayGraph, y: int, changes: Sequence[int]) -> int:
    """Give the change of node y, for these changes of its operands."""
    if all(x == g.zero for x in changes):
        return g.zero
    kind = g.kind(y)
    if kind in PARTIALS:
        times = g.multiply if kind in POLYNOMIAL else g.strong_product
        return reduce(g.add, map(times, PARTIALS[kind](g, y, *g.operands(y)), changes))
    if kind == "where":
        return g.where(g.operands(y)[0], *changes[1:])
    if kind == "gather":
        return g.gather(changes[0], g.data_of(y))
    if kind == "scatter":
        return g.scatter(changes, g.data_of(y), g.lengths[y])
    if kind == "linear":
        linear, transpose = g.data_of(y)
        return g.product(linear, changes[0], transpose)
    return g.zero  # a comparison, or another step


class Tangents:
    """Builds the tangent of any node from the tangents of some inputs."""

    def __init__(self, graph: ArrayGraph, seeds: Mapping[int, int]) -> None:
        self._graph = graph
        self._known = dict(seeds)

    def of(self, outputs: Sequence[int]) -> list[int]:
        g = self._graph
        for y in g.needed(outputs):
            if y not in self._known:
                self._known[y] = _chained(g, y, [self._known[x] for x in g.operands(y)])
        return [self._known[y] for y in outputs]

    def bends(self, outputs: Sequence[int], seeds: Mapping[int, int]) -> list[int]:
        """Give the outputs' second derivatives, summed over the columns, from the inputs'."""
        g = self._graph
        self.of(outputs)
        known = dict(seeds)
        for y in g.needed(outputs):
            if y not in known:
                carried = _chained(g, y, [known[x] for x in g.operands(y)])
                known[y] = g.add(carried, g.total(self._own_bend(y)))
        return [known[y] for y in outputs]

    def _own_bend(self, y: int) -> int:
        g = self._graph
        if g.kind(y) not in PARTIALS or self._known[y] == g.zero:
            return g.zero
        operands = g.operands(y)
        slopes = self.of(PARTIALS[g.kind(y)](g, y, *operands))
        times = g.multiply if g.kind(y) in POLYNOMIAL else g.strong_product
        return reduce(g.add, map(times, slopes, (self._known[x] for x in operands)))


def pulled_back(
    g: ArrayGraph, seeds: Sequence[tuple[int, int]], inputs: Sequence[int]
) -> list[int]:
    """Give the gradients in these inputs of Σ output · weights, over the pairs in `seeds`."""
    order = g.needed([output for output, _ in seeds])
    moved = set(inputs)
    for y in order:
        if not moved.isdisjoint(g.operands(y)):
            moved.add(y)
    has_branches = any(g.kind(y) == "where" for y in order)  # whose dead side may be NaN
    shares = defaultdict[int, list[int]](list)
    for output, weights in seeds:
        shares[output].append(_fitted(g, weights, g.lengths[weights], output))
    found = {}
    for y in reversed(order):
        found[y] = _gathered(g, y, shares.pop(y, []))
        if y in moved and found[y] != g.zero:
            for x, share, length in _transposed(g, y, found[y], has_branches):
                if x in moved:
                    shares[x].append(_fitted(g, share, length, x))
    return [found.get(x, g.zero) for x in inputs]


def _gathered(g: ArrayGraph, y: int, shares: list[int]) -> int:
    """Add up node y's shares. If all the columns share y, theirs are summed over the columns."""
    is_shared = g.phases[y] != Phase.EACH_COLUMN
    by_column = [x for x in shares if is_shared and g.phases[x] == Phase.EACH_COLUMN]
    others = [x for x in shares if x not in by_column]
    return reduce(g.add, others, g.total(reduce(g.add, by_column, g.zero)))


def _fitted(g: ArrayGraph, share: int, length: int, x: int) -> int:
    """Fit a share to node x. If x has length 1 and stood for more entries, it gets their sum."""
    if g.lengths[x] == length:
        return share
    return g.scatter([share], [np.zeros(length, dtype=int)], 1)


def _transposed(g: ArrayGraph, y: int, weights: int, is_strong: bool) -> list[tuple[int, int, int]]:
    """List each operand of y, with its share of y's weights and that share's length."""
    kind = g.kind(y)
    operands = g.operands(y)
    length = g.lengths[y]
    if kind in PARTIALS:
        times = g.strong_product if is_strong or kind not in POLYNOMIAL else g.multiply
        partials = zip(operands, PARTIALS[kind](g, y, *operands), strict=True)
        return [(x, times(partial, weights), length) for x, partial in partials]
    if kind == "where":
        condition, a, b = operands
        sides = g.where(condition, weights, g.zero), g.where(condition, g.zero, weights)
        return [(a, sides[0], length), (b, sides[1], length)]
    if kind == "scatter":
        parts = zip(operands, g.data_of(y), strict=True)
        return [(x, g.gather(weights, places), len(places)) for x, places in parts]
    if kind not in ("gather", "linear"):
        return []
    (x,) = operands
    if kind == "gather":
        return [(x, g.scatter([weights], [g.data_of(y)], g.lengths[x]), g.lengths[x])]
    linear, transpose = g.data_of(y)
    return [(x, g.product(linear, weights, not transpose), g.lengths[x])]
