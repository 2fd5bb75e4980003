"""The expression graph of a traced model.

A node is an index into `Graph.nodes`, where it is a tuple: an operation and its operands, all
of which come earlier. Equal expressions are one node. Truth values are the numbers 0 and 1.

A large linear map is one node, named as in `Graph.maps`, whose outputs are its "element"s. The name
of a table's node starts with "search" or "lookup", and is its key in `Graph.tables`.
"""

import functools
import hashlib
from collections.abc import Callable, Set
from typing import Any

import numpy as np

from parlss.compiler.llvm.linear import LinearMap
from parlss.core.arrays import Array

Node = tuple[Any, ...]
LEAVES = frozenset({"state", "parameter", "time", "constant"})
# Flat almost everywhere: their derivative is zero, and they can make a function jump.
STEPS = frozenset({"less", "less_equal", "equal", "floor", "search", "lookup"})
# Python does these operations by itself, so its own floats stay Python floats.
_PYTHONS = {"add", "subtract", "multiply", "divide", "negate", "pow", "modulo", "fabs", "where"}
# Long sums become trees of this width, so that they compile to a few loops.
FAN = 8


class Graph:
    """Builds nodes, and drops the operations that change nothing."""

    def __init__(self, scalars: Set[int] = frozenset()) -> None:
        """Start an empty graph.

        `scalars` are the parameter entries that the user sees as Python floats.
        """
        self._scalars = scalars
        self.maps: dict[str, LinearMap] = {}
        self.tables: dict[str, Array] = {}
        self.decide: Callable[[int], bool] | None = None  # which way a branch on a node goes
        self.failures: list[Exception] = []
        self.nodes: list[Node] = []
        self.partial_sums: set[int] = set()
        self._long_sums: dict[int, list[int]] = {}  # the terms of each
        self._index: dict[Node, int] = {}
        self.zero, self.one, self.minus_one = map(self.constant, (0.0, 1.0, -1.0))

    def node(self, *node: Any) -> int:
        index = self._index.get(node)
        if index is None:
            index = self._index[node] = len(self.nodes)
            self.nodes.append(node)
        return index

    def constant(self, value: float) -> int:
        return self.node("constant", float(value))

    def number(self, a: int) -> float | None:
        """Give the node's value if it is a constant, and otherwise None."""
        node = self.nodes[a]
        return node[1] if node[0] == "constant" else None

    def add(self, a: int, b: int) -> int:
        if a == self.zero or b == self.zero:
            return b if a == self.zero else a
        x = self.nodes[a]
        y = self.nodes[b]
        if x[0] == y[0] == "constant":
            return self.constant(x[1] + y[1])
        return self.node("add", a, b)

    def subtract(self, a: int, b: int) -> int:
        if a == self.zero or self.nodes[b][0] == "constant":
            return self.add(a, self.negate(b))
        return self.node("subtract", a, b)

    def negate(self, a: int) -> int:
        x = self.nodes[a]
        if x[0] == "constant":
            return self.constant(-x[1])
        return x[1] if x[0] == "negate" else self.node("negate", a)

    def multiply(self, a: int, b: int) -> int:
        if self.nodes[b][0] == "constant":
            a, b = b, a
        x = self.nodes[a]
        y = self.nodes[b]
        if x[0] == "constant":
            if y[0] == "constant":
                return self.constant(x[1] * y[1])
            if a == self.zero or a == self.one:
                return a if a == self.zero else b
            if a == self.minus_one:
                return self.negate(b)
        return self.node("multiply", a, b)

    def strong_product(self, a: int, b: int) -> int:
        """Make a product that is zero if either factor is, even if the other is infinite."""
        if self.number(a) is not None or self.number(b) is not None:
            return self.multiply(a, b)
        return self.node("strong_product", a, b)

    def divide(self, a: int, b: int) -> int:
        if divisor := self.number(b):
            return self.multiply(a, self.constant(1 / divisor))
        return self.node("divide", a, b)

    def power(self, a: int, b: int) -> int:
        exponent = self.number(b)
        if exponent is not None and exponent % 1 == 0.5 and 0 < exponent < 16:
            return self.multiply(self.power(a, self.constant(exponent - 0.5)), self.node("sqrt", a))
        if exponent is None or not exponent.is_integer() or abs(exponent) > 16:
            return self.node("pow", a, b)
        if exponent < 0:
            return self.divide(self.one, self.power(a, self.negate(b)))
        if exponent == 0:
            return self.one
        half = self.power(a, self.constant(exponent // 2))
        square = self.multiply(half, half)
        return self.multiply(square, a) if exponent % 2 else square

    def where(self, condition: int, a: int, b: int) -> int:
        known = self.number(condition)
        if known is not None or a == b:
            return a if known else b
        return self.node("where", condition, a, b)

    def sign(self, a: int) -> int:
        return self.subtract(self.node("less", self.zero, a), self.node("less", a, self.zero))

    def sum(self, terms: list[int]) -> int:
        if len(terms) <= 2 * FAN:
            return functools.reduce(self.add, terms, self.zero)
        parts = [self.sum(terms[i : i + FAN]) for i in range(0, len(terms), FAN)]
        self.partial_sums.update(parts)
        total = self.sum(parts)
        self._long_sums[total] = terms
        return total

    def interleaved(self, outputs: list[int]) -> list[int]:
        """Give the same outputs, with neighbouring terms of each long sum in different parts.

        The parts are then the lanes of a vector. Only the rounding changes, but chaos would
        magnify that, so this is for objectives alone.
        """
        new: dict[int, int] = {}
        for y in np.flatnonzero(self.uses(outputs)).tolist():
            operation, *operands = self.nodes[y]
            if y in self._long_sums:
                terms = [new.get(x, x) for x in self._long_sums[y]]
                count = FAN * -(-len(terms) // FAN**2)
                parts = [self.sum(terms[i::count]) for i in range(count)]
                self.partial_sums.update(parts)
                new[y] = self.sum(parts)
            elif operation not in LEAVES:
                new[y] = self.node(operation, *(new.get(x, x) for x in operands))
        return [new.get(y, y) for y in outputs]

    def linear(self, linear: LinearMap, inputs: list[int]) -> list[int]:
        self.maps[linear.name] = linear
        whole = self.node(linear.name, *inputs)
        return [self.node("element", whole, self.constant(i)) for i in range(linear.shape[0])]

    def table_node(self, kind: str, table: Any, a: int) -> int:
        """Make a table's node.

        A "search" counts the entries up to a's value; a "lookup" gives entry a.
        """
        values = np.array(table, dtype=float)
        name = f"{kind} {hashlib.sha256(values.tobytes()).hexdigest()}"
        self.tables[name] = values
        return self.node(name, a)

    def is_python_number(self, a: int) -> bool:
        """Tell whether a node comes from the time and scalar parameters, by arithmetic alone."""
        pending = [a]
        seen = {a}
        for index in pending:
            operation, *operands = self.nodes[index]
            if operation == "parameter" and operands[0] not in self._scalars:
                return False
            if operation == "state" or operation not in LEAVES | _PYTHONS | STEPS:
                return False
            if operation not in LEAVES:
                pending += set(operands) - seen
                seen.update(operands)
        return True

    def leaves(self, roots: list[int]) -> list[Node]:
        """List the leaves that these nodes depend on."""
        pending = list(roots)
        seen = set(roots)
        for index in pending:
            if self.nodes[index][0] not in LEAVES:
                new = set(self.nodes[index][1:]) - seen
                pending += new
                seen |= new
        return [self.nodes[index] for index in pending if self.nodes[index][0] in LEAVES]

    def uses(self, roots: list[int]) -> list[int]:
        """Count how often each node is needed to compute the roots."""
        nodes = self.nodes
        count = [0] * len(self.nodes)
        for root in roots:
            count[root] += 1
        for index in range(len(nodes) - 1, -1, -1):
            if count[index] and nodes[index][0] not in LEAVES:
                for operand in nodes[index][1:]:
                    count[operand] += 1
        return count


def is_step(operation: str) -> bool:
    return operation.partition(" ")[0] in STEPS
