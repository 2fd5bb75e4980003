"""The expression graph of a traced model.

A node is an index into `Graph.nodes`, where it is a tuple: an operation and its operands, all
of which come earlier. Equal expressions are one node. Truth values are the numbers 0 and 1.
"""

from typing import Any

Node = tuple[Any, ...]
LEAVES = frozenset({"state", "parameter", "time", "constant"})
# Flat almost everywhere: their derivative is zero, and they can make a function jump.
STEPS = frozenset({"less", "less_equal", "equal", "floor"})
# Long sums become trees of this width, so that they compile to a few loops.
FAN = 8


class Graph:
    """Builds nodes, and drops the operations that change nothing."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.partial_sums: set[int] = set()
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
        """The node's value if it is a constant."""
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

    def divide(self, a: int, b: int) -> int:
        if divisor := self.number(b):
            return self.multiply(a, self.constant(1 / divisor))
        return self.node("divide", a, b)

    def power(self, a: int, b: int) -> int:
        exponent = self.number(b)
        if exponent == 0.5:
            return self.node("sqrt", a)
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
        while len(terms) > 2 * FAN:
            terms = [self.sum(terms[i : i + FAN]) for i in range(0, len(terms), FAN)]
            self.partial_sums.update(terms)
        total = self.zero
        for term in terms:
            total = self.add(total, term)
        return total

    def uses(self, roots: list[int]) -> list[int]:
        """How often each node is needed to compute the roots."""
        nodes = self.nodes
        count = [0] * len(self.nodes)
        for root in roots:
            count[root] += 1
        for index in range(len(nodes) - 1, -1, -1):
            if count[index] and nodes[index][0] not in LEAVES:
                for operand in nodes[index][1:]:
                    count[operand] += 1
        return count
