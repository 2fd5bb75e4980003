"""A compiled loop of steps, each of which gives some of a graph's inputs their next values."""

from collections import defaultdict
from collections.abc import Mapping, Set
from typing import Any

import numpy as np

from parlss.compiler.arrays.graph import ArrayGraph, Phase
from parlss.compiler.arrays.schedule import Schedule
from parlss.compiler.arrays.storage import GIVEN
from parlss.compiler.llvm.builder import Builder, aligned_zeros
from parlss.compiler.llvm.compiler import Kernel
from parlss.compiler.llvm.values import Buffer
from parlss.core.arrays import Array


class Loop:
    """Compiles the loop. It is called with an array for each input, by name, except "step".

    An input of the phase EACH_COLUMN is (panels, length, lanes). One that is `taped` has an extra
    first axis: step i reads its row i, and writes row i + 1.
    """

    def __init__(
        self,
        graph: ArrayGraph,
        updates: Mapping[str, int],
        lanes: int = 1,
        wide: Set[str] = frozenset(),
        taped: Set[str] = frozenset(),
    ) -> None:
        self._graph = graph
        self._taped = taped
        roots = [*updates.values(), *(graph.node(f"input {name}") for name in updates)]
        inputs = [x for x in graph.needed(roots) if graph.kind(x) == "input"]
        self._inputs = {graph.data_of(x): x for x in inputs if graph.data_of(x) != "step"}
        self._by_column = {graph.data_of(x) for x in inputs if graph.phases[x] == Phase.EACH_COLUMN}
        self._lanes = dict.fromkeys(self._inputs, 1) | dict.fromkeys(self._by_column | wide, lanes)
        self._schedule = Schedule(graph, updates, self._by_column | wide, lanes, taped)
        self._kernel = Kernel(self._write)

    def __call__(self, first: int, steps: range, panels: int, **arrays: Array) -> None:
        """Run these `steps`, forwards or backwards. They count from the step `first`."""
        given = (arrays[name] for name in self._inputs)
        self._kernel(first, steps.start, steps.step, len(steps), panels, *given)

    def _write(self, k: Builder) -> None:
        first, start, stride, count, panels = (k.integer() for _ in range(5))
        given = {name: k.array(alias=True) for name in self._inputs}
        number = k.scratch(1)
        own = _allocated(self._graph, self._schedule)

        def locate(x: int | str, row: Any, panel: Any) -> Buffer:
            if isinstance(x, int) and x in own:
                return k.pinned(own[x])
            name = x if isinstance(x, str) else self._graph.data_of(x)
            if name == "step":
                return number
            if name not in self._taped:
                row = 0
            elif isinstance(x, str):  # a name stands for the tape's next row
                row = row + 1
            if name in self._by_column:
                row = row * panels + panel
            size = self._graph.lengths[self._inputs[name]] * self._lanes[name]
            return given[name].shifted(row * size)

        def run(phase: Phase, row: Any = 0, panel: Any = 0) -> None:
            for one in self._schedule.passes[phase]:
                kernel, *arguments = one.call
                fixed = [k.pinned(x) if isinstance(x, np.ndarray) else x for x in arguments]
                arrays = [locate(x, row, panel) for x in one.arrays]
                kernel.write_call(k, *fixed, *arrays)

        run(Phase.ONCE)
        for i in k.range(count):
            row = start + i * stride
            number[0] = first + row
            run(Phase.EACH_STEP, row)
            for panel in k.range(panels):
                run(Phase.EACH_COLUMN, row, panel)
            run(Phase.AFTER_COLUMNS, row)


def _allocated(graph: ArrayGraph, schedule: Schedule) -> dict[int, Array]:
    """Give each stored node an array. An array that is last used within one phase is used again."""
    own = {x: graph.data_of(x) for x in range(len(graph.nodes)) if graph.kind(x) == "table"}
    passes = [
        (phase, [x for x in one.arrays if isinstance(x, int) and graph.kind(x) not in GIVEN])
        for phase in Phase
        for one in schedule.passes[phase]
    ]
    phases = defaultdict[int, set[Phase]](set)
    last = {}
    for i, (phase, computed) in enumerate(passes):
        for x in computed:
            phases[x].add(phase)
            last[x] = i
    free = defaultdict[int, list[Array]](list)
    for i, (_, computed) in enumerate(passes):
        for x in computed:
            if x not in own:
                size = graph.lengths[x] * schedule.lanes[x]
                own[x] = free[size].pop() if free[size] else aligned_zeros((size,))
        for x in computed:
            if last[x] == i and len(phases[x]) == 1:
                free[own[x].size].append(own[x])
    return own
