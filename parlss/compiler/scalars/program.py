"""Evaluates graph nodes inside a kernel, folding repeated expressions back into loops.

Tracing unrolls everything: a stencil on 10⁵ points is 10⁵ expressions. Those of one shape differ
only in what they load, so they become one loop, and compile time does not grow with the state.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from parlss.compiler.front.graph import LEAVES, Graph
from parlss.compiler.llvm.builder import Builder
from parlss.compiler.llvm.linear import LinearMap
from parlss.compiler.llvm.loops import visit_rows
from parlss.compiler.llvm.operations import is_call, write_operation
from parlss.compiler.llvm.values import Buffer, Value
from parlss.core.arrays import Array

LARGEST_STATEMENT = 48  # the most loads in one statement
TOGETHER = 4  # rows in each pass of a loop over vectors
SHORT = 256  # the most loads in all the statements of a short program
DEEPEST_STATEMENT = 200  # the most operations within one another, which Python's stack must hold
# An expression's shape is an array's name, for a load, or (operation, shapes of the operands…).
Shape = Any
# A shape, the indices that it loads, how many statements it must wait for, and its depth.
_Open = tuple[Shape, tuple[int, ...], int, int]


@dataclass(frozen=True)
class _Statements:
    """target[indices[i, 0]] = shape(loads at indices[i, 1:]) for each i, in any order."""

    target: str
    shape: Shape
    indices: Array


@dataclass(frozen=True)
class _Map:
    """Applies a linear map between two runs of temporaries."""

    linear: LinearMap
    source: int
    target: int


class Program:
    """Computes lists of nodes, each into the array of its name."""

    def __init__(self, graph: Graph, **outputs: list[int]) -> None:
        self.calls = 0  # the number of calls to library functions
        self._graph = graph
        self._uses = graph.uses([node for nodes in outputs.values() for node in nodes])
        self._constants: list[float] = []
        self._temporaries = 0
        self._shapes: dict[Shape, Shape] = {}
        self._open: dict[int, _Open] = {}
        self._groups: dict[tuple[int, str, int], tuple[Shape, list[tuple[int, ...]]]] = {}
        self._maps: list[tuple[int, _Map]] = []
        for index, count in enumerate(self._uses):
            if count:
                self._open[index] = self._expression(index, is_shared=count > 1)
        for target, nodes in outputs.items():
            for position, index in enumerate(nodes):
                shape, loads, *_ = self._open[index]
                self._state(len(self._uses), target, shape, (position, *loads))
        self.size = sum(len(row) for _, indices in self._groups.values() for row in indices)
        self.size += sum(part.linear.cost for _, part in self._maps)
        parts: list[tuple[int, _Statements | _Map]] = list(self._maps)
        for (level, target, _), (shape, indices) in self._groups.items():
            parts.append((level, _Statements(target, shape, np.array(indices, dtype=np.int32))))
        self._parts = [part for _, part in sorted(parts, key=lambda pair: pair[0])]
        # Its code is short enough to be written once for each stage of a step.
        self.is_short = not self._maps and sum(len(x[0]) for _, x in self._groups.values()) <= SHORT
        del self._uses, self._open, self._groups

    def _expression(self, index: int, is_shared: bool) -> _Open:
        operation, *operands = self._graph.nodes[index]
        if operation == "constant":
            self._constants.append(operands[0])
            return "constant", (len(self._constants) - 1,), 0, 0
        if operation in LEAVES:
            return operation, (operands[0],), 0, 0
        shapes, loads, levels, depths = zip(*map(self._take, operands), strict=True)
        level = max(levels)
        if operation == "element":
            offset = int(self._graph.nodes[operands[1]][1])
            return "temporary", (loads[0][0] + offset,), level, 0
        if operation in self._graph.maps:
            return self._map(self._graph.maps[operation], shapes, loads, level)
        self.calls += is_call(operation)
        shape = self._shapes.setdefault((operation, *map(id, shapes)), (operation, *shapes))
        indices = sum(loads, ())
        is_large = len(indices) > LARGEST_STATEMENT or max(depths) > DEEPEST_STATEMENT
        if is_shared or is_large or index in self._graph.partial_sums:
            return "temporary", (self._store(level, shape, indices),), level + 1, 0
        return shape, indices, level, max(depths) + 1

    def _take(self, operand: int) -> _Open:
        self._uses[operand] -= 1
        return self._open[operand] if self._uses[operand] else self._open.pop(operand)

    def _map(self, linear: LinearMap, shapes: Any, loads: Any, level: int) -> _Open:
        source = self._temporaries
        for shape, indices in zip(shapes, loads, strict=True):
            self._store(level, shape, indices)
        target = self._temporaries
        self._temporaries += linear.shape[0]
        self._maps.append((level + 1, _Map(linear, source, target)))
        return "temporary", (target,), level + 2, 0

    def _store(self, level: int, shape: Shape, loads: tuple[int, ...]) -> int:
        self._state(level, "temporary", shape, (self._temporaries, *loads))
        self._temporaries += 1
        return self._temporaries - 1

    def _state(self, level: int, target: str, shape: Shape, indices: tuple[int, ...]) -> None:
        self._groups.setdefault((level, target, id(shape)), (shape, []))[1].append(indices)

    def write(self, k: Builder, u: Buffer, p: Buffer, t: Value, **outputs: Any) -> None:
        """Write the evaluation at (u, p, t) into the kernel, in as many lanes as u has.

        An output may be anything that takes `output[index] = value`.
        """
        temporaries = k.scratch(self._temporaries, lanes=u.lanes)
        arrays = {"state": u, "parameter": p, "temporary": temporaries, **outputs}

        def load(array: str, index: Any) -> Value:
            if array == "time":
                return t
            if array == "constant" and isinstance(index, int):
                return k.value(self._constants[index])
            if array == "constant" and array not in arrays:
                arrays[array] = k.table(np.array(self._constants))
            return arrays[array][index]

        def evaluate(shape: Shape, indices: Iterator[Any]) -> Value:
            if isinstance(shape, str):
                return load(shape, next(indices))
            operands = [evaluate(part, indices) for part in shape[1:]]
            return write_operation(k, shape[0], operands, self._graph.tables)

        for part in self._parts:
            if isinstance(part, _Map):
                source, target = (
                    temporaries.shifted(i * u.lanes) for i in (part.source, part.target)
                )
                part.linear.write(k, source, target)
                continue
            # Neighbouring rows of a stencil load the same entries, once if they are side by side.
            together = TOGETHER if u.lanes > 1 and self.is_short else 1
            for target, *loads in visit_rows(k, part.indices, together=together):
                arrays[part.target][target] = evaluate(part.shape, iter(loads))
