"""Applies a derivative's sparse rows inside a kernel, or their transpose.

The sources are vectors, one lane per tangent column, so each coefficient is loaded once for
several columns. Rows of equal length share one loop with an unrolled body.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from parlss.arrays import Array
from parlss.native.builder import Builder
from parlss.native.loops import visit_rows
from parlss.native.values import Buffer
from parlss.tracing.derivative import Derivative
from parlss.tracing.graph import Graph

# A derivative with no more entries than this is written out in full, and lives in registers.
UNROLLED_ENTRIES = 64
Terms = list[tuple[Any, Any]]  # (coefficient, source)


@dataclass(frozen=True)
class _Group:
    kind: str  # "inner", "state" or "objective"
    moves: bool  # whether the state's rows need it, and not just the objectives'
    slots: int  # how many of each row's sources are slots; the rest are parameters
    table: Array  # (rows, 1 + 2 × sources): the target, then pairs of coefficient and source


@dataclass(frozen=True)
class Stage:
    """What the rows act on, at one stage of a step."""

    coefficients: Buffer
    x: Buffer  # the slots
    dp: Buffer
    weight: Any  # of the objectives; at 0, the rows that only they need are skipped


class Rows:
    """A derivative, laid out for kernels. Coefficients that vary come first, constants after."""

    def __init__(self, graph: Graph, derivative: Derivative, size: int) -> None:
        rows = derivative.inner + derivative.outputs
        self.slots = size + len(derivative.inner)
        self.small = sum(map(len, rows)) <= UNROLLED_ENTRIES and size <= 16
        depth = [0] * size
        for row in derivative.inner:
            depth.append(1 + max(depth[source] if source >= 0 else 0 for source in row))
        moving = {source for row in derivative.outputs[:size] for source in row}
        for slot in reversed(range(size, self.slots)):
            moving.update(rows[slot - size] if slot in moving else ())
        last = max(depth) + 1
        groups = dict[tuple[int, str, bool, int, int], list[list[int]]]()
        for i, row in enumerate(rows, start=size):
            if i < self.slots:
                level = depth[i]
                kind = "inner"
                target = i
            elif i < self.slots + size:
                level = last
                kind = "state"
                target = i - self.slots
            else:
                level = last
                kind = "objective"
                target = i - self.slots - size
            slots = [x for s, node in row.items() if s >= 0 for x in (node, s)]
            seeds = [x for s, node in row.items() if s < 0 for x in (node, ~s)]
            key = (level, kind, kind == "state" or i in moving, len(slots) // 2, len(seeds))
            groups.setdefault(key, []).append([target, *slots, *seeds])
        self._groups = [
            _Group(*key[1:4], np.array(table, dtype=np.int32))
            for key, table in sorted(groups.items())
        ]
        # Numbered down each column of the largest groups first, so that loops get unit strides.
        tables = sorted((group.table for group in self._groups), key=len, reverse=True)
        nodes = list(
            dict.fromkeys(x for table in tables for x in table[:, 1::2].T.ravel().tolist())
        )
        self.varying = [node for node in nodes if graph.number(node) is None]
        fixed = [node for node in nodes if graph.number(node) is not None]
        self.constants = np.array([graph.number(node) for node in fixed], dtype=float)
        self.coefficients = len(nodes)
        position = np.zeros(len(graph.nodes), dtype=np.int32)
        position[self.varying + fixed] = np.arange(len(nodes))
        for table in tables:
            table[:, 1::2] = position[table[:, 1::2]]

    def pattern(self, size: int) -> Array:
        """Which state variables each of the state's rows depends on."""
        reach = {
            "inner": np.eye(self.slots, size, dtype=bool),
            "state": np.zeros((size, size), bool),
        }
        for group in self._groups:
            if group.kind in reach:
                sources = group.table[:, 2 : 2 + 2 * group.slots : 2]
                reach[group.kind][group.table[:, 0]] = reach["inner"][sources].any(axis=1)
        return reach["state"]

    def fill_constants(self, k: Builder, coefficients: Buffer) -> None:
        values: Any = self.constants.tolist() if self.small else k.table(self.constants)
        for i in k.range(len(self.constants), unroll=self.small):
            coefficients[len(self.varying) + i] = values[i]

    def apply(
        self, k: Builder, stage: Stage, stepped: Buffer, base: Callable[[Any], Any], forced: Any
    ) -> Iterator[tuple[str, Any, Any]]:
        """Yield (kind, index, value) of each output row; dp counts only where `forced`.

        The state's row i uses the coefficients `stepped`, and is added to base(i).
        """
        x = stage.x
        total = k.scratch(1, lanes=stage.x.lanes)
        for kind, target, slots, seeds in self._visit(k, self._groups, stage):
            factors = stepped if kind == "state" else stage.coefficients
            # −0 is the one zero that adding leaves out altogether.
            start = base(target) if kind == "state" else -0.0
            total[0] = sum((factors[c] * x[source] for c, source in slots), start)
            if seeds:
                with k.when(forced):
                    for c, source in seeds:
                        total[0] += factors[c] * stage.dp[source]
            if kind == "inner":
                x[target] = total[0]
            else:
                yield kind, target, total[0]

    def apply_transpose(self, k: Builder, stage: Stage, **outputs: Buffer) -> None:
        """Add to x and dp the transposed rows times `outputs`, which are named by kind."""
        for kind, target, slots, seeds in self._visit(k, self._groups[::-1], stage):
            value = outputs.get(kind, stage.x)[target]
            for array, terms in ((stage.x, slots), (stage.dp, seeds)):
                for c, source in terms:
                    array[source] += stage.coefficients[c] * value

    def _visit(
        self, k: Builder, groups: list[_Group], stage: Stage
    ) -> Iterator[tuple[str, Any, Terms, Terms]]:
        for group in groups:
            # Neighbouring rows of a stencil load the same sources, once if they are side by side.
            together = 4 if group.kind == "state" and stage.x.lanes > 4 else 1
            with k.when(group.moves or k.value(stage.weight).differs(0.0)):
                for row in visit_rows(k, group.table, self.small, together):
                    terms = list(zip(row[1::2], row[2::2], strict=True))
                    yield group.kind, row[0], terms[: group.slots], terms[group.slots :]
