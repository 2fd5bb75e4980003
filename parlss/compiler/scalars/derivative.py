"""The exact derivative of a graph, as sparse rows whose coefficients are nodes of that graph.

Each row is  dy = Σ coefficient × d(source),  and a source is a state variable, a parameter or
an earlier row. An expression that depends on many sources, such as a mean field, becomes a row
of its own, so the derivative is never denser than the code that it came from.
"""

from collections.abc import Set
from dataclasses import dataclass

from parlss.compiler.front.graph import FAN, LEAVES, Graph, is_step
from parlss.compiler.front.rules import PARTIALS, POLYNOMIAL
from parlss.compiler.llvm.linear import LinearMap

WIDEST_ROW = 12  # a row with more sources is stored once, and not merged into each of its users
# A source is a slot, or ~i for parameter i. Slots: the inputs, then the inner rows.
Row = dict[int, int]


@dataclass(frozen=True)
class Mapped:
    """Describes a linear map from one run of slots to another."""

    linear: LinearMap
    source: int
    target: int
    transposed: bool = False

    @property
    def sources(self) -> range:
        rows, columns = self.linear.shape
        return range(self.source, self.source + (rows if self.transposed else columns))

    @property
    def targets(self) -> range:
        rows, columns = self.linear.shape
        return range(self.target, self.target + (columns if self.transposed else rows))


@dataclass(frozen=True)
class Derivative:
    inputs: int
    inner: list[Row | None]  # row i defines slot inputs + i, or None where a map does
    maps: list[Mapped]
    outputs: list[Row]


class Differentiator:
    """Differentiates in the state and in the given parameter entries.

    If it `keeps` its rows, later calls share the inner rows of earlier ones.
    """

    def __init__(self, graph: Graph, size: int, parameters: Set[int], keeps: bool = False) -> None:
        self._graph = graph
        self._size = size
        self._parameters = parameters
        self._keeps = keeps
        self._inner: list[Row | None] = []
        self._maps: list[Mapped] = []
        self._rows: dict[int, Row] = {}
        self._first_element: dict[int, int] = {}  # the slot of each map's first output
        self._unbounded: set[int] = set()  # nodes whose slope can be infinite where they are not
        self._uses: list[int] = []

    def derivative(self, outputs: list[int]) -> Derivative:
        self._uses = self._graph.uses(outputs)
        for y in range(len(self._uses)):
            if self._uses[y] and y not in self._rows:
                self._rows[y] = self._row(y)
        rows = [self._rows[y] for y in outputs]
        return Derivative(self._size, list(self._inner), list(self._maps), rows)

    def _row(self, y: int) -> Row:
        g = self._graph
        operation, *operands = g.nodes[y]
        if operation == "state":
            return {operands[0]: g.one}
        if operation == "parameter" and operands[0] in self._parameters:
            return {~operands[0]: g.one}
        if operation in LEAVES:
            return {}
        if operation in PARTIALS:
            return self._chain(y, operation, operands)
        if operation == "where":
            # Selecting, not multiplying by 0, keeps a NaN in the other branch out.
            condition = operands[0]
            a, b = map(self._take, operands[1:])
            if not self._unbounded.isdisjoint(operands):
                self._unbounded.add(y)
            return {s: g.where(condition, a.get(s, g.zero), b.get(s, g.zero)) for s in a | b}
        if operation == "element" and operands[0] in self._first_element:
            return {self._first_element[operands[0]] + int(g.nodes[operands[1]][1]): g.one}
        if operation in g.maps:
            self._add_map(y, g.maps[operation], operands)
        else:
            assert operation == "element" or is_step(operation), operation
        return {}

    def _chain(self, y: int, operation: str, operands: list[int]) -> Row:
        """Apply the chain rule at node y.

        Where a switch is fully off, its inner slope overflows as its outer one vanishes. So outside
        polynomials the product is a strong one, which is zero if either factor is.
        """
        g = self._graph
        multiply = g.multiply
        if operation not in POLYNOMIAL or not self._unbounded.isdisjoint(operands):
            self._unbounded.add(y)
            multiply = g.strong_product
        rows = list(map(self._take, operands))
        row: Row = {}
        partials = PARTIALS[operation](g, y, *operands) if any(rows) else ()
        for partial, inner in zip(partials, rows, strict=False):
            for source, coefficient in inner.items():
                term = multiply(partial, coefficient)
                row[source] = g.add(row[source], term) if source in row else term
        return row

    def _add_map(self, y: int, linear: LinearMap, operands: list[int]) -> None:
        rows = [self._release(operand) for operand in operands]
        if any(rows):
            source = self._size + len(self._inner)
            self._first_element[y] = source + len(rows)
            self._inner += [*rows, *[None] * linear.shape[0]]
            self._maps.append(Mapped(linear, source, source + len(rows)))

    def _take(self, operand: int) -> Row:
        row = self._rows[operand]
        if len(row) > WIDEST_ROW or (len(row) >= FAN and operand in self._graph.partial_sums):
            self._inner.append(row)
            self._rows[operand] = {self._size + len(self._inner) - 1: self._graph.one}
        return self._release(operand)

    def _release(self, operand: int) -> Row:
        self._uses[operand] -= 1
        if self._uses[operand] or self._keeps:
            return self._rows[operand]
        return self._rows.pop(operand)
