"""Runs the user's functions once on symbols, which gives their expression graph."""

import contextlib
import gc
import math
import types
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parlss.tracing.graph import Graph
from parlss.tracing.symbols import Symbol, Symbols, node_of, wrap


@dataclass(frozen=True)
class Trace:
    graph: Graph
    size: int
    outputs: list[int]  # the nodes of f, then of the objectives


def trace(
    functions: Sequence[Any],
    shape: tuple[int, ...],
    parameters: int,
    namespace: Callable[[Any], Any],
) -> Trace:
    """Trace functions of (u, p, t): f first, then the objectives. `namespace` makes their p."""
    graph = Graph()
    size = math.prod(shape)

    def leaves(kind: str, count: int) -> Any:
        array = np.empty(count, dtype=object)
        array[:] = [Symbol(graph, graph.node(kind, i)) for i in range(count)]
        return array.view(Symbols)

    outputs: list[int] = []
    with _no_garbage_collection(), np.errstate(all="ignore"):
        u = leaves("state", size).reshape(shape)
        p = leaves("parameter", parameters)
        t = leaves("time", 1)[0]
        for function in functions:
            try:
                value = function(u.copy(), namespace(p.copy()), t)
            except Exception:
                again = replace(function, function=_with_object_arrays(function.function))
                value = again(u.copy(), namespace(p.copy()), t)
            outputs += [node_of(graph, x) for x in np.asarray(value, dtype=object).ravel()]
    return Trace(graph, size, outputs)


@contextlib.contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """Tracing makes millions of small objects and no cycles."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


class _ObjectNumpy:
    """NumPy, except that a new float array can hold symbols: `du = np.zeros(3); du[0] = …`."""

    def __getattr__(self, name: str) -> Any:
        attribute = getattr(np, name)
        if name not in ("zeros", "ones", "empty", "full", "array", "asarray"):
            return attribute

        def create(*arguments: Any, **keywords: Any) -> Any:
            try:
                array = (np.zeros if name == "empty" else attribute)(*arguments, **keywords)
            except (TypeError, ValueError):  # symbols, with dtype=float
                array = np.array(arguments[0], dtype=object)
            copies = name in ("array", "asarray")
            return wrap(array if copies or array.dtype != float else array.astype(object))

        return create


def _with_object_arrays(function: Callable[..., Any]) -> Callable[..., Any]:
    """A copy of the function, and of its module's helpers, that sees `_ObjectNumpy`."""
    if not isinstance(function, types.FunctionType):
        return function
    home = function.__globals__
    scope = dict[str, Any]()

    def rebound(x: Any) -> Any:
        if x is np:
            return _ObjectNumpy()
        if not isinstance(x, types.FunctionType) or x.__globals__ is not home:
            return x
        copy = types.FunctionType(x.__code__, scope, x.__name__, x.__defaults__, x.__closure__)
        copy.__kwdefaults__ = x.__kwdefaults__
        return copy

    scope.update({name: rebound(value) for name, value in home.items()})
    return rebound(function)
