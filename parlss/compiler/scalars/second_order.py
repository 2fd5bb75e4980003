"""The second derivatives of f, laid out for kernels.

The first derivative is sparse rows,  dy_r = Σ c_rs dx_s.  Its coefficients are nodes of the graph,
so they have rows of their own,  dc_rs = Σ e_rst dx_t,  over the same slots.
"""

from collections.abc import Iterator, Set

import numpy as np

from parlss.compiler.front.graph import Graph
from parlss.compiler.scalars.derivative import Derivative, Differentiator, Mapped, Row
from parlss.compiler.scalars.program import Program
from parlss.compiler.scalars.rows import Rows
from parlss.core.arrays import Array


class SecondOrder:
    """Holds the rows of both derivatives.

    An inner row has its slot's number, and state i slots + i.
    """

    def __init__(self, graph: Graph, f: list[int], parameters: Set[int]) -> None:
        size = len(f)
        differentiator = Differentiator(graph, size, parameters, keeps=True)
        first = differentiator.derivative(f)
        varying = [entry for entry in _entries(first) if graph.number(entry[2]) is None]
        nodes = list(dict.fromkeys(node for _, _, node in varying))
        second = differentiator.derivative(nodes)
        slots = size + len(second.inner)
        row_of = dict(zip(nodes, second.outputs, strict=True))
        pairs: dict[tuple[int, int, int], int] = {}
        for r, s, node in varying:
            for t, factor in row_of[node].items():
                key = (r if r >= 0 else slots + ~r, min(s, t), max(s, t))
                if t >= 0:
                    pairs[key] = graph.add(pairs.get(key, graph.zero), factor)
        # The coefficients stand where objectives do, so the usual adjoint pulls them back.
        both = Derivative(size, second.inner, second.maps, first.outputs + second.outputs)
        self.forward = Rows(graph, both, also=[*nodes, *f, *pairs.values()])
        coefficients = self.forward.coefficients
        transposed, place = _transposed(first)
        self.backward = Rows(graph, transposed, shares=coefficients)
        self.program = Program(graph, f=f, coefficients=coefficients.varying)
        self.differentiated = len(nodes)
        # Tables for loops. (row, coefficient e, slot, slot):
        self.pairs = _table(
            [(r, coefficients.position[e], s, t) for (r, s, t), e in pairs.items()], 4
        )
        # (which coefficient, the slot of its row's costate, its source):
        index = {node: i for i, node in enumerate(nodes)}
        self.crossings = _table([(place[r], index[node], s) for r, s, node in varying], 3)
        self.f = np.column_stack([np.arange(size), coefficients.position[f]]).astype(np.int32)


def _entries(derivative: Derivative) -> Iterator[tuple[int, int, int]]:
    """Yield (row, slot, coefficient). An inner row is its slot, and the state's row i is ~i."""
    inner = enumerate(derivative.inner, start=derivative.inputs)
    for r, row in [*inner, *((~i, row) for i, row in enumerate(derivative.outputs))]:
        yield from ((r, s, node) for s, node in (row or {}).items() if s >= 0)


def _transposed(derivative: Derivative) -> tuple[Derivative, dict[int, int]]:
    """Give the rows that gather the costates, and the slot of each row's costate among them."""
    size = derivative.inputs
    place = {~i: i for i in range(size)}
    ending = {mapped.targets[-1]: mapped for mapped in derivative.maps}
    slot = size + len(derivative.inner) - 1
    while slot >= size:  # backwards, but for the runs of a map
        run = [*ending[slot].targets, *ending[slot].sources] if slot in ending else [slot]
        place |= {s: len(place) + i for i, s in enumerate(run)}
        slot -= len(run)
    rows: list[Row] = [{} for _ in place]
    for r, s, node in _entries(derivative):
        rows[s][place[r]] = node
    by_maps = {s for mapped in derivative.maps for s in mapped.sources}
    inner = [None if s in by_maps else rows[s] for s in place if s >= 0]
    maps = [Mapped(x.linear, place[x.target], place[x.source], True) for x in derivative.maps]
    return Derivative(size, inner, maps, rows[:size]), place


def _table(rows: list[tuple[int, ...]], width: int) -> Array:
    """Put every target's first row, then every second, so that a stencil's strides are even."""
    seen: dict[int, int] = {}
    turns = []
    for target, *_ in rows:
        seen[target] = seen.get(target, 0) + 1
        turns.append(seen[target])
    return np.array(rows, dtype=np.int32).reshape(-1, width)[np.argsort(turns, kind="stable")]
