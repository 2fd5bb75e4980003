"""Cuts a trace in two: what depends on the parameters alone, and the rest, which reads that."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from parlss.compiler.front.graph import LEAVES, Graph
from parlss.compiler.front.trace import Trace
from parlss.compiler.llvm.operations import is_call
from parlss.core.arrays import Array

# The cut must save this share of a stage's work. In a trace by numbers it must also save this many
# operations, as LLVM itself moves a few out of the loop.
WORTH_SHARE, WORTH_OPERATIONS = 0.05, 200
CALL = 30  # operations

Part = TypeVar("Part")


@dataclass(frozen=True)
class Cut(Generic[Part]):
    """Holds the two parts. The prelude's objectives are the parameters of the rest.

    The prelude is a map whose state is one number that stays as it is.
    """

    prelude: Part
    rest: Part
    is_varied: Array  # for each of those parameters


def cut(trace: Trace, varied: Array) -> Cut[Trace] | None:
    """Cut a trace, or give None if that would save too little."""
    graph = trace.graph
    used = [y for y, count in enumerate(graph.uses(trace.outputs)) if count]
    entries = set(varied.tolist())
    moving, of_parameters, of_varied = set[int](), set[int](), set[int]()
    handed = dict.fromkeys(trace.outputs)
    work = np.zeros(2)  # of the rest, and of the prelude
    for y in used:
        operation, *operands = graph.nodes[y]
        if operation in ("state", "time"):
            moving.add(y)
        elif operation == "parameter":
            of_parameters.add(y)
            of_varied.update([y] if operands[0] in entries else [])
        elif operation not in LEAVES:
            for kind in (moving, of_parameters, of_varied):
                if not kind.isdisjoint(operands):
                    kind.add(y)
            if y in moving:
                handed |= dict.fromkeys(operands)
            work[int(y not in moving)] += _work(graph, operation)
    if work[1] < max(WORTH_OPERATIONS, WORTH_SHARE * work[0]):
        return None
    between = sorted(y for y in handed if y in of_parameters and y not in moving)
    if not between:
        return None
    prelude, values = _copied(graph, between, {})
    rest, outputs = _copied(graph, trace.outputs, {y: i for i, y in enumerate(between)})
    return Cut(
        Trace(prelude, 1, [prelude.node("state", 0), *values]),
        Trace(rest, trace.size, outputs),
        np.array([y in of_varied for y in between]),
    )


def _work(graph: Graph, operation: str) -> float:
    if operation in graph.maps:
        return graph.maps[operation].cost
    return CALL if is_call(operation) and operation != "element" else 1


def _copied(graph: Graph, roots: list[int], given: Mapping[int, int]) -> tuple[Graph, list[int]]:
    """Copy what the roots need to a new graph, in which the `given` nodes are parameters."""
    needed = set(roots)
    for y in range(max(roots), -1, -1):
        if y in needed and y not in given and graph.nodes[y][0] not in LEAVES:
            needed.update(graph.nodes[y][1:])
    new = Graph()
    new.maps, new.tables = graph.maps, graph.tables
    places: dict[int, int] = {}
    for y in sorted(needed):
        operation, *operands = ("parameter", given[y]) if y in given else graph.nodes[y]
        own = operands if operation in LEAVES else [places[x] for x in operands]
        places[y] = new.node(operation, *own)
    new.partial_sums = {places[y] for y in graph.partial_sums & needed - given.keys()}
    return new, [places[y] for y in roots]
