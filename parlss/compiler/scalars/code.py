"""A traced model's compiled kernels, which every trace with the same graph shares."""

import functools
import hashlib
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from parlss.compiler.front.graph import is_step
from parlss.compiler.front.trace import Trace
from parlss.compiler.llvm.compiler import Kernel
from parlss.compiler.scalars.derivative import Differentiator
from parlss.compiler.scalars.hoisting import Cut, cut
from parlss.compiler.scalars.program import Program
from parlss.compiler.scalars.rows import Rows
from parlss.compiler.scalars.second_order import SecondOrder
from parlss.compiler.scalars.stepping import Sizes
from parlss.core.arrays import Array

Part = TypeVar("Part")
KEPT_CODES = 32
# The most nodes in all the kept codes, about half a gigabyte; the newest is kept whatever its size.
KEPT_NODES = 10**6
_kept: dict[Any, "Code"] = {}
_lock = threading.RLock()  # threads share the codes, and differentiating adds to a graph


def code_of(trace: Trace, parameters: int, varied: Array) -> "Code":
    key = (tuple(trace.graph.nodes), tuple(trace.outputs), trace.size, parameters, varied.tobytes())
    with _lock:
        code = _kept.pop(key) if key in _kept else Code(trace, parameters, varied)
        _kept[key] = code  # the most recently used comes last
        while len(_kept) > 1 and _holds_too_much():
            del _kept[next(iter(_kept))]
    return code


def _holds_too_much() -> bool:
    return len(_kept) > KEPT_CODES or sum(len(nodes) for nodes, *_ in _kept) > KEPT_NODES


def _part(make: Callable[["Code"], Part]) -> Part:
    """Make a property that is computed once, whichever threads ask for it."""

    def once(code: "Code") -> Part:
        with _lock:
            if make not in code.parts:
                code.parts[make] = make(code)
            return code.parts[make]

    return cast(Part, property(once))


class Code:
    """Holds the kernels of one graph.

    Each is compiled on first use, and holds no parameter values.
    """

    def __init__(self, trace: Trace, parameters: int, varied: Array) -> None:
        self.trace = trace
        self.parameters = parameters
        self.varied = varied
        self.f = trace.outputs[: trace.size]
        self.objectives = trace.outputs[trace.size :]
        operations = {node[0] for node in trace.used}
        self.has_jumps = "modulo" in operations or any(map(is_step, operations))
        self.has_kinks = self.has_jumps or "fabs" in operations
        self.reads_time = "time" in operations
        self.read_entries = {node[1] for node in trace.used if node[0] == "parameter"}
        self.parts: dict[Any, Any] = {}
        self._traced_nodes = len(trace.graph.nodes)
        self._kernels: dict[tuple[Any, ...], Kernel] = {}

    @_part
    def hoisted(self) -> "Cut[Code] | None":
        """Its two parts, if enough of it depends on the parameters alone."""
        if not (found := cut(self.trace, self.varied)):
            return None
        rest = Code(found.rest, len(found.is_varied), np.flatnonzero(found.is_varied))
        return Cut(Code(found.prelude, self.parameters, self.varied), rest, found.is_varied)

    @_part
    def values(self) -> Program:
        graph = self.trace.graph
        return Program(graph, f=self.f, objective=graph.interleaved(self.objectives))

    @_part
    def rows(self) -> Rows:
        graph = self.trace.graph
        differentiator = Differentiator(graph, self.trace.size, set(self.varied.tolist()))
        return Rows(graph, differentiator.derivative(self.trace.outputs))

    @_part
    def coefficients(self) -> Program:
        return Program(self.trace.graph, f=self.f, coefficients=self.rows.coefficients.varying)

    @_part
    def second_order(self) -> SecondOrder:
        return SecondOrder(self.trace.graph, self.f, set(self.varied.tolist()))

    @functools.cached_property
    def pattern(self) -> Array:
        return self.rows.pattern()

    @functools.cached_property
    def fingerprint(self) -> str:
        traced = self.trace.graph.nodes[: self._traced_nodes]  # differentiating has added more
        return hashlib.sha256(repr((traced, self.trace.outputs)).encode()).hexdigest()

    def kernel(self, write: Callable[..., None], discrete: bool, *details: Any) -> Kernel:
        """Give the kernel that `write(builder, sizes, *details)` writes."""
        key = (write, discrete, *details)
        if key not in self._kernels:
            sizes = Sizes(self.trace.size, self.parameters, len(self.objectives), discrete)
            self._kernels[key] = Kernel(write, sizes, *details)
        return self._kernels[key]
