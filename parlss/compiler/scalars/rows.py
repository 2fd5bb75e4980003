"""Applies a derivative's sparse rows inside a kernel, or their transpose.

The sources are vectors, one lane per tangent column, so each coefficient is loaded once for
several columns. Rows of equal length share one loop with an unrolled body.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from parlss.compiler.front.graph import Graph
from parlss.compiler.llvm.builder import Builder
from parlss.compiler.llvm.loops import visit_rows
from parlss.compiler.llvm.values import Buffer
from parlss.compiler.scalars.derivative import Derivative, Mapped, Row
from parlss.core.arrays import Array

# A derivative with no more entries and inputs than this is written out in full, and lives in
# registers.
UNROLLED_ENTRIES, UNROLLED_INPUTS = 64, 16


class _Term(NamedTuple):
    """coefficient × (source + sign × partner), where the sign is 0 if there is no partner."""

    coefficient: Any
    source: Any
    sign: int = 0
    partner: Any = None

    def operand(self, x: Buffer) -> Any:
        if not self.sign:
            return x[self.source]
        own = x[self.source]
        return own + x[self.partner] if self.sign > 0 else own - x[self.partner]

    def add_transposed(self, x: Buffer, product: Any) -> None:
        x[self.source] += product
        if self.sign:
            x[self.partner] += product if self.sign > 0 else -product


Terms = list[_Term]


@dataclass(frozen=True)
class _Group:
    kind: str  # "inner", "state" or "objective"
    moves: bool  # whether the state's rows need it, and not just the objectives'
    slots: int  # how many of each row's sources are slots; the rest are parameters
    # The signs of its first sources, which are the partners of as many that follow.
    signs: tuple[int, ...]
    table: Array  # (rows, 1 + 2 × sources): the target, then pairs of coefficient and source

    @property
    def nodes(self) -> list[int]:
        """The coefficients, in an order that gives the loops which compute them unit strides."""
        steps = np.diff(self.table[:2, 2:3], axis=0)
        is_cut_from_a_sum = 1 < self.slots <= steps.sum()
        return self.table[:, 1::2].ravel("C" if is_cut_from_a_sum else "F").tolist()


@dataclass(frozen=True)
class Stage:
    """Holds what the rows act on, at one stage of a step."""

    coefficients: Buffer
    x: Buffer  # the slots
    dp: Buffer | None
    # The stage's weight in the objectives. At 0, every row that only they need is skipped. At None,
    # only their own rows are.
    weight: Any


class Coefficients:
    """Says where each coefficient is stored.

    Those that vary come first, and the constants after.
    """

    def __init__(self, graph: Graph, nodes: Iterable[int]) -> None:
        distinct = dict.fromkeys(nodes)
        self.varying = [node for node in distinct if graph.number(node) is None]
        fixed = [node for node in distinct if graph.number(node) is not None]
        self.count = len(distinct)
        self.position = np.zeros(len(graph.nodes), dtype=np.int32)
        self.position[self.varying + fixed] = np.arange(self.count)
        self._constants = np.array([graph.number(node) for node in fixed], dtype=float)

    def fill_constants(self, k: Builder, space: Buffer, unroll: bool) -> None:
        values: Any = self._constants.tolist() if unroll else k.table(self._constants)
        for i in k.range(len(self._constants), unroll=unroll):
            space[len(self.varying) + i] = values[i]


class Rows:
    """Lays a derivative out for kernels.

    Its outputs are the state's rows, and then the objectives'.

    It numbers its own coefficients, with the nodes `also`, unless it `shares` a numbering.
    """

    def __init__(
        self,
        graph: Graph,
        derivative: Derivative,
        also: Iterable[int] = (),
        shares: Coefficients | None = None,
    ) -> None:
        self.size = derivative.inputs
        self.slots = self.size + len(derivative.inner)
        self.entries = sum(map(len, filter(None, [*derivative.inner, *derivative.outputs])))
        self.small = self.entries <= UNROLLED_ENTRIES and self.size <= UNROLLED_INPUTS
        self.small &= not derivative.maps
        self._parts = _in_order(graph, derivative)
        groups = [part for part in self._parts if isinstance(part, _Group)]
        groups.sort(key=lambda group: (group.kind != "state", -len(group.table)))
        nodes = [node for group in groups for node in group.nodes]
        self.coefficients = shares or Coefficients(graph, [*nodes, *also])
        for group in groups:
            group.table[:, 1::2] = self.coefficients.position[group.table[:, 1::2]]
        varying = len(self.coefficients.varying)
        used = [group.table[:, 1::2] for group in groups if group.kind == "state"]
        # So many of the varying coefficients come first, and serve the state's rows.
        self.of_state = 1 + max(int(x[x < varying].max(initial=-1)) for x in used)

    def pattern(self) -> Array:
        """Tell which variables each of the state's rows can depend on."""
        reach = {
            "inner": np.eye(self.slots, self.size, dtype=bool),
            "state": np.zeros((self.size, self.size), bool),
        }
        for part in self._parts:
            if isinstance(part, Mapped):
                reach["inner"][part.targets] = part.linear.reach(reach["inner"][part.sources])
            elif part.kind in reach:
                sources = part.table[:, 2 : 2 + 2 * part.slots : 2]
                reach[part.kind][part.table[:, 0]] = reach["inner"][sources].any(axis=1)
        return reach["state"]

    def apply(
        self,
        k: Builder,
        stage: Stage,
        base: Callable[[str, Any], Any] = lambda kind, i: -0.0,  # the one zero that adds nothing
        stepped: Buffer | None = None,
        forced: Any = False,
    ) -> Iterator[tuple[str, Any, Any]]:
        """Yield (kind, index, value) of each output row; dp counts only where `forced`.

        Each row is added to base(kind, index). The state's may use other coefficients, `stepped`,
        and then leave dp to `forcing`.
        """
        x = stage.x
        total = k.scratch(1, lanes=x.lanes)
        for kind, target, slots, seeds in self._visit(k, stage, transpose=False):
            is_stepped = stepped is not None and kind == "state"
            factors: Any = stepped if is_stepped else stage.coefficients
            products = (factors[term.coefficient] * term.operand(x) for term in slots)
            total[0] = sum(products, base(kind, target))
            if seeds and stage.dp and not is_stepped:
                with k.when(forced):
                    for term in seeds:
                        total[0] += factors[term.coefficient] * term.operand(stage.dp)
            if kind == "inner":
                x[target] = total[0]
            else:
                yield kind, target, total[0]

    def forcing(self, k: Builder, stepped: Buffer, dp: Buffer) -> Iterator[tuple[Any, Any]]:
        """Yield (index, value) of what dp adds to the state's rows. Few panels need this pass."""
        for part in self._parts:
            if isinstance(part, _Group) and part.kind == "state":
                table = np.delete(part.table, slice(1, 1 + 2 * part.slots), axis=1)
                if table.shape[1] == 1:  # no parameter acts on these rows
                    continue
                for target, *row in visit_rows(k, table, self.small):
                    for c, source in zip(row[::2], row[1::2], strict=True):
                        yield target, stepped[c] * dp[source]

    def apply_transpose(self, k: Builder, stage: Stage, **outputs: Buffer) -> None:
        """Add to x and dp the transposed rows times `outputs`, which are named by kind."""
        assert stage.dp
        for kind, target, slots, seeds in self._visit(k, stage, transpose=True):
            value = outputs.get(kind, stage.x)[target]
            for array, terms in ((stage.x, slots), (stage.dp, seeds)):
                for term in terms:
                    term.add_transposed(array, stage.coefficients[term.coefficient] * value)

    def _visit(
        self, k: Builder, stage: Stage, transpose: bool
    ) -> Iterator[tuple[str, Any, Terms, Terms]]:
        """Visit each row in turn, and write the linear maps that lie between the rows."""
        x = stage.x
        for part in self._parts[::-1] if transpose else self._parts:
            if isinstance(part, Mapped):
                ends = [x.shifted(slot * x.lanes) for slot in (part.source, part.target)]
                source, target = ends[::-1] if transpose else ends
                part.linear.write(k, source, target, transpose != part.transposed)
                continue
            if part.kind == "objective" and stage.weight is None:
                continue
            # Neighbouring rows of a stencil load the same sources, once if they are side by side.
            together = 4 if part.kind == "state" and 1 < x.lanes <= 8 else 1
            with k.when(part.moves or stage.weight is None or k.value(stage.weight).differs(0.0)):
                for row in visit_rows(k, part.table, self.small, together):
                    count = len(part.signs)
                    pairs = list(zip(row[1::2], row[2::2], strict=True))
                    partners = zip(pairs[count:], part.signs, pairs, strict=False)
                    terms = [_Term(*pair, sign, partner[1]) for pair, sign, partner in partners]
                    terms += [_Term(*pair) for pair in pairs[2 * count :]]
                    slots = part.slots - count
                    yield part.kind, row[0], terms[:slots], terms[slots:]


def _in_order(graph: Graph, derivative: Derivative) -> list[_Group | Mapped]:
    """Group the rows of one form, and put each group and map after those that it needs."""
    size = derivative.inputs
    depth = _depths(derivative)
    moving = _needed_by_the_state(derivative)
    last = max(depth) + 1
    placed = [(depth[i], "inner", i, row) for i, row in enumerate(derivative.inner, start=size)]
    placed += [(last, "state", i, row) for i, row in enumerate(derivative.outputs[:size])]
    placed += [(last, "objective", i, row) for i, row in enumerate(derivative.outputs[size:])]
    groups: dict[tuple[int, str, bool, int, tuple[int, ...], int], list[list[int]]] = {}
    for level, kind, target, row in placed:
        if row is not None:
            slots, signs = _paired(graph, {s: node for s, node in row.items() if s >= 0})
            seeds = [x for s, node in row.items() if s < 0 for x in (node, ~s)]
            moves = kind == "state" or (kind == "inner" and target in moving)
            key = (level, kind, moves, len(slots) // 2, signs, len(seeds))
            groups.setdefault(key, []).append([target, *slots, *seeds])
    parts: list[tuple[int, _Group | Mapped]] = [(depth[x.target], x) for x in derivative.maps]
    for (level, kind, moves, count, signs, _), rows in sorted(groups.items()):
        table = np.array(rows, dtype=np.int32)
        parts.append((level, _Group(kind, moves, count, signs, table)))
    return [part for _, part in sorted(parts, key=lambda pair: pair[0])]


def _paired(graph: Graph, row: Row) -> tuple[list[int], tuple[int, ...]]:
    """Order a row's coefficients and sources as a `_Group` needs them, and give its `signs`.

    A difference quotient gives c and −c, or c twice. Such a pair takes one load of c and one
    product, and many processors add beside their multiplying.
    """
    single = dict(row)
    partners, sources, signs = [], [], []
    for sign in (-1, 1):
        source_of = {node: source for source, node in single.items()}
        for partner, node in list(single.items()):
            if sign < 0 and graph.nodes[node][0] != "negate":
                continue
            c = graph.nodes[node][1] if sign < 0 else node
            if source_of.get(c, partner) != partner:
                source = source_of.pop(c)
                partners += [c, partner]
                sources += [c, source]
                signs.append(sign)
                del single[partner], single[source]
    rest = [x for source, node in single.items() for x in (node, source)]
    return partners + sources + rest, tuple(signs)


def _depths(derivative: Derivative) -> list[int]:
    """Give each slot's depth. All of a map's sources get the same, so that they make few loops."""
    depth = [0] * derivative.inputs
    maps = {mapped.target: mapped for mapped in derivative.maps}
    for row in derivative.inner:
        if row is not None:
            depth.append(1 + max((depth[source] for source in row if source >= 0), default=0))
        elif mapped := maps.get(len(depth)):
            sources = slice(mapped.sources.start, mapped.sources.stop)
            level = max(depth[sources])
            depth[sources] = [level] * len(mapped.sources)
            depth += [level + 1] * len(mapped.targets)
    return depth


def _needed_by_the_state(derivative: Derivative) -> set[int]:
    """Find the slots that the state's rows need. A map always runs, so its sources count too."""
    needed = {source for row in derivative.outputs[: derivative.inputs] for source in row}
    for mapped in derivative.maps:
        needed.update(mapped.sources)
    for slot, row in reversed(list(enumerate(derivative.inner, start=derivative.inputs))):
        if row and slot in needed:
            needed.update(row)
    return needed
