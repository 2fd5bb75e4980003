"""The exact derivative of a graph, as sparse rows whose coefficients are nodes of that graph.

Each row is  dy = Σ coefficient × d(source),  and a source is a state variable, a parameter or
an earlier row. An expression that depends on many sources, such as a mean field, becomes a row
of its own, so the derivative is never denser than the code that it came from.
"""

from collections.abc import Set
from dataclasses import dataclass

from parlss.tracing.graph import FAN, LEAVES, STEPS
from parlss.tracing.rules import PARTIALS
from parlss.tracing.trace import Trace

WIDEST_ROW = 12
# A source is a slot, or ~i for parameter i. Slots: the state variables, then the inner rows.
Row = dict[int, int]


@dataclass(frozen=True)
class Derivative:
    inner: list[Row]  # row i defines slot size + i
    outputs: list[Row]


def differentiate(trace: Trace, parameters: Set[int]) -> Derivative:
    """The derivative of the outputs in the state and in the given parameter entries."""
    g = trace.graph
    uses = g.uses(trace.outputs)
    rows: dict[int, Row] = {}
    inner: list[Row] = []

    def take(operand: int) -> Row:
        row = rows[operand]
        if len(row) > WIDEST_ROW or (len(row) >= FAN and operand in g.partial_sums):
            inner.append(row)
            row = rows[operand] = {trace.size + len(inner) - 1: g.one}
        uses[operand] -= 1
        if not uses[operand]:
            del rows[operand]
        return row

    for y in range(len(uses)):
        if not uses[y]:
            continue
        operation, *operands = g.nodes[y]
        row: Row = {}
        if operation == "state":
            row = {operands[0]: g.one}
        elif operation == "parameter" and operands[0] in parameters:
            row = {~operands[0]: g.one}
        elif operation == "where":
            # Selecting, not multiplying by 0, keeps a NaN in the other branch out.
            _, a, b = map(take, operands)
            row = {s: g.where(operands[0], a.get(s, g.zero), b.get(s, g.zero)) for s in a | b}
        elif operation not in LEAVES and operation not in STEPS:
            for operand, partial in zip(
                operands, PARTIALS[operation](g, y, *operands), strict=True
            ):
                for source, coefficient in take(operand).items():
                    term = g.multiply(partial, coefficient)
                    row[source] = g.add(row[source], term) if source in row else term
        rows[y] = row
    return Derivative(inner, [rows[y] for y in trace.outputs])
