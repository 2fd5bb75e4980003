"""Orders a graph's nodes into passes over arrays."""

from collections.abc import Mapping, Set

import numpy as np

from parlss.compiler.arrays.graph import ArrayGraph, Phase
from parlss.compiler.arrays.passes import Pass, linear_pass, pass_of
from parlss.compiler.arrays.statements import Expressions, Statement, loads
from parlss.compiler.arrays.storage import GIVEN, stored_nodes
from parlss.core.arrays import Array


class Schedule:
    """Orders the passes that give some inputs their next values, which `updates` has by name.

    The inputs that are `wide` have `lanes` numbers for each entry.
    """

    def __init__(
        self,
        graph: ArrayGraph,
        updates: Mapping[str, int],
        wide: Set[str],
        lanes: int,
        taped: Set[str],
    ) -> None:
        self._graph = g = graph
        self._done = {y for y in range(len(g.nodes)) if g.kind(y) in GIVEN}
        self._expressions = Expressions(g, self._done)
        self.passes: dict[Phase, list[Pass]] = {phase: [] for phase in Phase}
        self.lanes: dict[int | str, int] = {name: lanes if name in wide else 1 for name in updates}
        widths = _lanes_of(g, wide, lanes)
        self.lanes.update(widths.items())
        roots = list(updates.values())
        stored = stored_nodes(g, roots, widths)
        for y in _depth_first(g, roots):
            if y in stored:
                self._store(y)
        self._write_back(updates, taped)

    def _store(self, y: int) -> None:
        if y in self._done:
            return
        g = self._graph
        kind = g.kind(y)
        phase = g.phases[y]
        every = np.arange(g.lengths[y])
        if kind == "linear":
            linear, transpose = g.data_of(y)
            whole = linear_pass(linear, transpose, self.lanes[y], y, g.operands(y)[0])
            self.passes[phase].append(whole)
        elif kind == "total":
            self._add(Phase.EACH_STEP, y, every, g.zero)
            self._add(Phase.EACH_COLUMN, y, every, g.operands(y)[0], adds=True)
        elif kind == "scatter":
            counts = np.bincount(np.concatenate(g.data_of(y)), minlength=len(every))
            adds = bool(counts.max() > 1)
            if adds or not counts.all():
                self._add(phase, y, every if adds else every[counts == 0], g.zero)
            for part, places in zip(g.operands(y), g.data_of(y), strict=True):
                self._add(phase, y, places, part, adds)
        else:
            self._add(phase, y, every, y)
        self._done.add(y)

    def _write_back(self, updates: Mapping[str, int], taped: Set[str]) -> None:
        """Write each new value into its input's array, by way of a copy if that is read."""
        g = self._graph
        olds = {name: g.node(f"input {name}") for name in updates}
        overwritten = {old for name, old in olds.items() if name not in taped}
        last = []
        for name, y in updates.items():
            target = name if name in taped else olds[name]
            every = np.arange(g.lengths[olds[name]])
            statements = self._statements(target, every, y) if y != target else []
            if any(_reads_elsewhere(x, overwritten) for x in statements):
                self._store(y)
                statements = self._statements(target, every, y)
            by_column = g.phases[olds[name]] == Phase.EACH_COLUMN
            last += [(Phase.EACH_COLUMN if by_column else Phase.AFTER_COLUMNS, statements)]
        for phase, statements in last:
            self._compile(phase, statements)

    def _add(self, phase: Phase, target: int, places: Array, y: int, adds: bool = False) -> None:
        self._compile(phase, self._statements(target, places, y, adds))

    def _compile(self, phase: Phase, statements: list[Statement]) -> None:
        self.passes[phase] += [pass_of(x, self.lanes, self._graph.tables) for x in statements]

    def _statements(
        self, target: int | str, places: Array, y: int, adds: bool = False
    ) -> list[Statement]:
        """Give the statements that put node y's entries in these places of the target."""
        is_total = self.lanes[y] > self.lanes[target]
        return [
            Statement(target, places[entries], ("total", value) if is_total else value, adds)
            for entries, value in self._expressions.pieces(y, len(places))
        ]


def _lanes_of(g: ArrayGraph, wide: Set[str], lanes: int) -> dict[int, int]:
    found: dict[int, int] = {}
    for y in range(len(g.nodes)):
        own = lanes if g.kind(y) == "input" and g.data_of(y) in wide else 1
        inherited = [found[x] for x in g.operands(y) if g.kind(y) != "total"]
        found[y] = max([own, *inherited])
    return found


def _reads_elsewhere(statement: Statement, arrays: Set[int]) -> bool:
    """Tell whether a statement reads any entry of these arrays except the one that it writes."""
    return any(
        load.source != statement.target or not np.array_equal(load.places, statement.places)
        for load in loads(statement.expression)
        if load.source in arrays
    )


def _depth_first(g: ArrayGraph, roots: list[int]) -> list[int]:
    """Order the nodes so that each comes just before its first user, and few arrays are alive."""
    order: dict[int, None] = {}
    pending = roots[::-1]
    while pending:
        missing = [x for x in g.operands(pending[-1]) if x not in order]
        if missing:
            pending += reversed(missing)
        else:
            order[pending.pop()] = None
    return list(order)
