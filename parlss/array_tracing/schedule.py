"""Orders a graph's nodes into passes over arrays.

A node gets an array of its own only if it must: if several need it, or one needs it in another
order, at another length or in another phase. The rest are computed inside their user's pass.
"""

from collections import Counter
from collections.abc import Mapping, Set
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from parlss.array_tracing.graph import ArrayGraph, Phase
from parlss.array_tracing.statements import Expression, Form, Load, statement
from parlss.arrays import Array
from parlss.native.builder import Builder
from parlss.native.compiler import Kernel
from parlss.native.linear import LinearMap

_LOADED = ("constant", "input", "table", "gather")
_WHOLE = ("scatter", "linear", "total")  # never part of an expression


@dataclass(frozen=True)
class Pass:
    call: list[Any]  # a kernel, and its first arguments
    target: int | str  # a node, or the name of the input that it is written back to
    sources: list[int]


class Schedule:
    """`updates` gives some inputs, by name, their next values. The `wide` ones have `lanes`."""

    def __init__(
        self, graph: ArrayGraph, updates: Mapping[str, int], wide: Set[str], lanes: int
    ) -> None:
        self._graph = g = graph
        self.passes: dict[Phase, list[Pass]] = {phase: [] for phase in Phase}
        self.lanes: dict[int, int] = {}
        order = g.needed(list(updates.values()))
        for y in order:
            own = lanes if g.kind(y) == "input" and g.data_of(y) in wide else 1
            inherited = [self.lanes[x] for x in g.operands(y) if g.kind(y) != "total"]
            self.lanes[y] = max([own, *inherited])
        self._stored = self._stored_among(order) | set(updates.values())
        self._done: set[int] = set()
        for y in _depth_first(g, list(updates.values())):
            if y in self._stored and g.kind(y) not in ("constant", "input", "table"):
                self._compute(y)
                self._done.add(y)
        for name, y in updates.items():
            self._write_back(name, y, lanes if name in wide else 1)

    def _stored_among(self, order: list[int]) -> set[int]:
        g = self._graph
        uses = Counter(x for y in order for x in g.operands(y))
        stored = {y for y in order if g.kind(y) in _WHOLE}
        for y in order:
            kind = g.kind(y)
            phase = Phase.EACH_COLUMN if kind == "total" else g.phases[y]
            for x in g.operands(y):
                is_apart = g.phases[x] != phase or self.lanes[x] < self.lanes[y]
                is_apart |= g.lengths[x] == 1 and (g.lengths[y] > 1 or kind == "scatter")
                is_worth = g.kind(x) not in _LOADED and (uses[x] > 1 or is_apart)
                if is_worth or kind in ("gather", "linear"):
                    stored.add(x)
        return stored

    def _compute(self, y: int) -> None:
        g = self._graph
        kind = g.kind(y)
        every = np.arange(g.lengths[y])
        if kind == "linear":
            linear, transpose = g.data_of(y)
            kernel = _linear_kernel(_Named(linear), transpose, self.lanes[y])
            self.passes[g.phases[y]].append(Pass([kernel], y, list(g.operands(y))))
        elif kind == "total":
            self._add(Phase.EACH_STEP, y, every, g.zero)
            self._add(Phase.EACH_COLUMN, y, every, g.operands(y)[0], adds=True)
        elif kind == "scatter":
            counts = np.bincount(np.concatenate(g.data_of(y)), minlength=len(every))
            adds = bool(counts.max() > 1)
            if adds or not counts.all():
                self._add(g.phases[y], y, every if adds else every[counts == 0], g.zero)
            for part, places in zip(g.operands(y), g.data_of(y), strict=True):
                self._add(g.phases[y], y, places, part, adds)
        else:
            self._add(g.phases[y], y, every, y)

    def _write_back(self, name: str, y: int, lanes: int) -> None:
        g = self._graph
        old = g.node(f"input {name}")
        if y != old:
            phase = max(g.phases[old], Phase.EACH_COLUMN)
            phase = phase if g.phases[old] == phase else Phase.AFTER_COLUMNS
            self._add(phase, name, np.arange(g.lengths[old]), y, lanes=lanes)

    def _add(
        self, phase: Phase, target: Any, places: Array, y: int, adds: bool = False, lanes: int = 0
    ) -> None:
        """A pass that puts node y's entries in these places of the target."""
        g = self._graph
        sources: dict[int, int] = {}
        columns: dict[str, Array] = {"target": places}

        def load(source: int, name: str, indices: Array) -> Load:
            columns.setdefault(name, indices)
            return Load(sources.setdefault(source, len(sources)), list(columns).index(name))

        def expression(x: int) -> Expression:
            kind = g.kind(x)
            if kind == "constant":
                return g.number(x)
            if x in self._done or kind in ("input", "table"):
                step = int(g.lengths[x] > 1)
                return load(x, f"by {step}", step * np.arange(len(places)))
            if kind == "gather":
                return load(g.operands(x)[0], g.nodes[x][0], np.resize(g.data_of(x), len(places)))
            return g.nodes[x][0], *map(expression, g.operands(x))

        lanes = lanes or self.lanes[target]
        found = expression(y)
        found = (None, found) if self.lanes.get(y, 1) > lanes else found
        form = Form(found, [lanes, *(self.lanes[x] for x in sources)], adds)
        call = statement(form, list(columns.values()), g.tables)
        self.passes[phase].append(Pass(call, target, list(sources)))


def _depth_first(g: ArrayGraph, roots: list[int]) -> list[int]:
    """Each node just before its first user, so that few arrays are alive at once."""
    order: dict[int, None] = {}
    pending = roots[::-1]
    while pending:
        missing = [x for x in g.operands(pending[-1]) if x not in order]
        if missing:
            pending += reversed(missing)
        else:
            order[pending.pop()] = None
    return list(order)


class _Named:
    """A map as a key."""

    def __init__(self, linear: LinearMap) -> None:
        self.linear = linear

    def __hash__(self) -> int:
        return hash(self.linear.name)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Named) and other.linear.name == self.linear.name


@lru_cache(maxsize=64)
def _linear_kernel(named: _Named, transpose: bool, lanes: int) -> Kernel:
    def write(k: Builder) -> None:
        y = k.array(lanes=lanes)
        named.linear.write(k, k.array(lanes=lanes), y, transpose)

    return Kernel(write)
