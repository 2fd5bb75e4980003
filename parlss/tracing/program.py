"""Evaluates graph nodes inside a kernel, folding repeated expressions back into loops.

Tracing unrolls everything: a stencil on 10⁵ points is 10⁵ expressions. Those of one shape differ
only in what they load, so they become one loop, and compile time does not grow with the state.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from parlss.arrays import Array
from parlss.native.builder import Builder
from parlss.native.loops import visit_rows
from parlss.native.values import REAL, Buffer, Value
from parlss.tracing.graph import LEAVES, STEPS, Graph

LARGEST_STATEMENT = 48  # loads
# An expression's shape is an array's name, for a load, or (operation, shapes of the operands…).
Shape = Any
_INSTRUCTIONS = {"add", "subtract", "multiply", "divide", "negate", "where", "fabs", *STEPS}
_INTRINSICS = {"sin", "cos", "exp", "log", "pow", "sqrt", "fabs", "floor"}


@dataclass(frozen=True)
class _Statements:
    """target[indices[i, 0]] = shape(loads at indices[i, 1:]) for each i, in any order."""

    target: str
    shape: Shape
    indices: Array


class Program:
    """Computes lists of nodes, each into the array of its name."""

    def __init__(self, graph: Graph, **outputs: list[int]) -> None:
        uses = graph.uses([node for nodes in outputs.values() for node in nodes])
        constants: list[float] = []
        shapes: dict[Shape, Shape] = {}
        groups: dict[tuple[int, str, int], tuple[Shape, list[tuple[int, ...]]]] = {}
        # Each node's shape, the indices that it loads, and how many statements it must wait for.
        open_: dict[int, tuple[Shape, tuple[int, ...], int]] = {}
        self._temporaries = self.calls = 0

        def state(level: int, target: str, shape: Shape, indices: tuple[int, ...]) -> None:
            groups.setdefault((level, target, id(shape)), (shape, []))[1].append(indices)

        for index, count in enumerate(uses):
            if not count:
                continue
            node = graph.nodes[index]
            if node[0] == "constant":
                open_[index] = ("constant", (len(constants),), 0)
                constants.append(node[1])
            elif node[0] in LEAVES:
                open_[index] = (node[0], (node[1],), 0)
            else:
                parts = []
                loads = tuple[int, ...]()
                level = 0
                for operand in node[1:]:
                    uses[operand] -= 1
                    part, more, wait = open_[operand] if uses[operand] else open_.pop(operand)
                    parts.append(part)
                    loads = loads + more
                    level = max(level, wait)
                self.calls += node[0] not in _INSTRUCTIONS
                shape = shapes.setdefault((node[0], *map(id, parts)), (node[0], *parts))
                if count > 1 or len(loads) > LARGEST_STATEMENT or index in graph.partial_sums:
                    state(level, "temporary", shape, (self._temporaries, *loads))
                    shape = "temporary"
                    loads = (self._temporaries,)
                    level = level + 1
                    self._temporaries += 1
                open_[index] = (shape, loads, level)
        for target, nodes in outputs.items():
            for position, index in enumerate(nodes):
                shape, loads, _ = open_[index]
                state(len(uses), target, shape, (position, *loads))
        self.size = sum(len(row) for _, indices in groups.values() for row in indices)
        self._constants = np.array(constants)
        self._statements = [
            _Statements(key[1], shape, np.array(indices, dtype=np.int32))
            for key, (shape, indices) in sorted(groups.items(), key=lambda item: item[0][0])
        ]

    def write(self, k: Builder, u: Buffer, p: Buffer, t: Value, **outputs: Buffer) -> None:
        """Write the evaluation at (u, p, t) into the kernel."""
        arrays = {"state": u, "parameter": p, "time": k.scratch(1), **outputs}
        arrays["time"][0] = t
        arrays["temporary"] = k.scratch(self._temporaries)
        table: list[Buffer] = []

        def load(array: str, index: Any) -> Value:
            if array != "constant":
                return arrays[array][index]
            if isinstance(index, int):
                return k.value(float(self._constants[index]))
            table[:] = table or [k.table(self._constants)]
            return table[0][index]

        def evaluate(shape: Shape, indices: Iterator[Any]) -> Value:
            if isinstance(shape, str):
                return load(shape, next(indices))
            return _operation(k, shape[0], [evaluate(part, indices) for part in shape[1:]])

        for statements in self._statements:
            for target, *loads in visit_rows(k, statements.indices):
                arrays[statements.target][target] = evaluate(statements.shape, iter(loads))


def _operation(k: Builder, name: str, operands: list[Value]) -> Value:
    a = operands[0]
    b = operands[-1]
    match name:
        case "add":
            return a + b
        case "subtract":
            return a - b
        case "multiply":
            return a * b
        case "divide":
            return a / b
        case "negate":
            return -a
        case "less":
            return k.value(a < b, REAL)
        case "less_equal":
            return k.value(a <= b, REAL)
        case "equal":
            return k.value(a.equals(b), REAL)
        case "where":
            return k.select(a.differs(0.0), operands[1], b)
        case "modulo":  # with the sign of the divisor, as in Python
            rest = k.call("fmod", a, b)
            return k.select(rest * b < 0.0, rest + b, rest)
    return k.call(f"llvm.{name}.f64" if name in _INTRINSICS else name, *operands)
