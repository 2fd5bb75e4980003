"""A traced model's compiled kernels."""

import functools
import hashlib
from typing import Any

from parlss.arrays import Array
from parlss.native.compiler import Kernel
from parlss.tracing import kernels
from parlss.tracing.derivative import differentiate
from parlss.tracing.graph import STEPS
from parlss.tracing.program import Program
from parlss.tracing.rows import Rows
from parlss.tracing.stepping import Sizes
from parlss.tracing.trace import Trace


class Code:
    """A trace's kernels, each compiled on first use. They hold no parameter values."""

    def __init__(self, trace: Trace, parameters: int, varied: Array) -> None:
        self.trace = trace
        self.parameters = parameters
        self.varied = varied
        self.f = trace.outputs[: trace.size]
        self.objectives = trace.outputs[trace.size :]
        self.smooth = not any(node[0] in STEPS or node[0] == "modulo" for node in trace.graph.nodes)
        self._traced_nodes = len(trace.graph.nodes)
        self._kernels: dict[tuple[Any, ...], Kernel] = {}

    @functools.cached_property
    def values(self) -> Program:
        return Program(self.trace.graph, f=self.f, objective=self.objectives)

    @functools.cached_property
    def rows(self) -> Rows:
        derivative = differentiate(self.trace, set(self.varied.tolist()))
        return Rows(self.trace.graph, derivative, self.trace.size)

    @functools.cached_property
    def coefficients(self) -> Program:
        varying = self.rows.varying
        return Program(self.trace.graph, f=self.f, coefficients=varying)

    @functools.cached_property
    def pattern(self) -> Array:
        return self.rows.pattern(self.trace.size)

    @functools.cached_property
    def fingerprint(self) -> str:
        nodes = self.trace.graph.nodes[: self._traced_nodes]
        return hashlib.sha256(repr((nodes, self.trace.outputs)).encode()).hexdigest()

    def kernel(self, write: Any, discrete: bool, *lanes: int) -> Kernel:
        key = (write, discrete, *lanes)
        if key not in self._kernels:
            sizes = Sizes(self.trace.size, self.parameters, len(self.objectives), discrete)
            code = (self.values,) if write is kernels.advance else (self.coefficients, self.rows)
            self._kernels[key] = Kernel(write, sizes, *code, *lanes)
        return self._kernels[key]
