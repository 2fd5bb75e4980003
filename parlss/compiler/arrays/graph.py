"""An expression graph whose nodes are flat arrays, so that its size does not grow with theirs.

The operations of `front/graph.py` act on each entry, and a node of length 1 stands for any
length. The others are named by a kind and a hash of their data:

    input      an array that a kernel is given
    table      a fixed array
    gather     y[i] = x[places[i]]
    scatter    y[places_k[i]] += x_k[i], for each operand k; a sum is one too
    linear     y = A x, for a `LinearMap`
    total      the sum of a tangent over its columns
"""

import hashlib
from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import Any

import numpy as np

from parlss.compiler.front.graph import Graph
from parlss.compiler.llvm.linear import LinearMap
from parlss.compiler.llvm.operations import is_call
from parlss.core.arrays import Array

# These are the nanoseconds for each entry of plain arithmetic, of a call to a library's function,
# and of a multiply-add in a linear map.
ARITHMETIC, CALL, MULTIPLY_ADD = 0.2, 10.0, 0.1
_FREE = ("constant", "input", "table", "gather", "scatter")


class Phase(IntEnum):
    """Says when a loop of steps computes a node."""

    ONCE = 0
    EACH_STEP = 1
    EACH_COLUMN = 2
    AFTER_COLUMNS = 3


def digest(*arrays: Array) -> str:
    found = hashlib.sha256()
    for array in arrays:
        found.update(f"{array.dtype.kind}{len(array)}".encode() + array.tobytes())
    return found.hexdigest()


def is_in_order(places: Array, length: int) -> bool:
    return len(places) == length and bool((places == np.arange(length)).all())


class ArrayGraph(Graph):
    def __init__(self) -> None:
        self.lengths: list[int] = []  # the length of each node
        self.phases: list[Phase] = []
        # The data of each named operation, by name, as the next two are.
        self.data: dict[str, Any] = {}
        self._lengths: dict[str, int] = {}
        self._phases: dict[str, Phase] = {"total": Phase.AFTER_COLUMNS}
        super().__init__()

    def node(self, *node: Any) -> int:
        index = super().node(*node)
        if index == len(self.lengths):
            operands = self.operands(index)
            longest = max((self.lengths[x] for x in operands), default=1)
            latest = max((self.phases[x] for x in operands), default=Phase.ONCE)
            self.lengths.append(self._lengths.get(node[0], longest))
            self.phases.append(self._phases.get(node[0], latest))
        return index

    def kind(self, a: int) -> str:
        return self.nodes[a][0].partition(" ")[0]

    def operands(self, a: int) -> tuple[int, ...]:
        return () if self.nodes[a][0] == "constant" else self.nodes[a][1:]

    def data_of(self, a: int) -> Any:
        return self.data[self.nodes[a][0]]

    def needed(self, roots: Sequence[int]) -> list[int]:
        """List these nodes and all that they need, each after its operands."""
        return [index for index, count in enumerate(self.uses(list(roots))) if count]

    def _named(self, name: str, data: Any, length: int, *operands: int) -> int:
        self.data[name] = data
        self._lengths[name] = length
        return self.node(name, *operands)

    def input(self, name: str, length: int, phase: Phase) -> int:
        self._phases[f"input {name}"] = phase
        return self._named(f"input {name}", name, length)

    def table(self, values: Array) -> int:
        values = np.array(values, dtype=float)
        if (values == values[0]).all():
            return self.constant(values[0])
        return self._named(f"table {digest(values)}", values, len(values))

    def gather(self, a: int, places: Array) -> int:
        if self.lengths[a] == 1 or is_in_order(places, self.lengths[a]):
            return a
        if self.kind(a) == "table":
            return self.table(self.data_of(a)[places])
        if self.kind(a) == "gather":
            return self.gather(self.operands(a)[0], self.data_of(a)[places])
        return self._named(f"gather {digest(places)}", places, len(places), a)

    def scatter(self, parts: Sequence[int], places: Sequence[Array], length: int) -> int:
        kept = [(x, at) for x, at in zip(parts, places, strict=True) if x != self.zero]
        if not kept:
            return self.zero
        parts, places = zip(*kept, strict=True)
        if len(kept) == 1 and self.lengths[parts[0]] == length and is_in_order(places[0], length):
            return parts[0]
        return self._named(f"scatter {length} {digest(*places)}", places, length, *parts)

    def join(self, parts: Sequence[int], lengths: Sequence[int]) -> int:
        """Put the parts one after another, each at its full length."""
        places = np.split(np.arange(sum(lengths)), np.cumsum(lengths)[:-1])
        return self.scatter(parts, places, sum(lengths))

    def product(self, linear: LinearMap, a: int, transpose: bool = False) -> int:
        if a == self.zero:
            return a
        rows, columns = linear.shape[::-1] if transpose else linear.shape
        whole = self.join([a], [columns])
        return self._named(f"linear {transpose} {linear.name}", (linear, transpose), rows, whole)

    def total(self, a: int) -> int:
        return a if a == self.zero else self.node("total", a)

    def copy_of(self, other: "ArrayGraph", y: int, operands: Sequence[int]) -> int:
        """Make a node like another graph's, on these operands. Any input must be here already."""
        name = other.nodes[y][0]
        if other.kind(y) in ("constant", "input"):
            return self.node(*other.nodes[y])
        if name in other.data:
            return self._named(name, other.data[name], other.lengths[y], *operands)
        return self.node(name, *operands)

    def nanoseconds(self, nodes: Sequence[int]) -> float:
        """Estimate the time that it takes to compute these nodes."""
        total = 0.0
        for y in nodes:
            if self.kind(y) == "linear":
                total += MULTIPLY_ADD * self.data_of(y)[0].cost
            elif self.kind(y) not in _FREE:
                total += (CALL if is_call(self.kind(y)) else ARITHMETIC) * self.lengths[y]
        return total

    def substituted(self, outputs: Sequence[int], changes: Mapping[int, int]) -> list[int]:
        """Rebuild the outputs with some inputs replaced by other nodes of the same lengths."""
        new = dict(changes)
        for index in self.needed(outputs):
            if index not in new and (operands := self.operands(index)):
                new[index] = self.node(self.nodes[index][0], *(new.get(x, x) for x in operands))
        return [new.get(x, x) for x in outputs]
