"""A traced real number, which records in a graph what the user's code does to it."""

from __future__ import annotations

import numbers
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from parlss.compiler.front.dispatch import FUNCTIONS, Traced, Untraceable, elementwise, is_truth
from parlss.compiler.front.graph import Graph

_SEQUENCES = (np.ndarray, list, tuple)


def _operator(name: str, build: Callable[..., int], swap: bool = False, truth: bool = False) -> Any:
    """Make an operator's method.

    `name` is from the `operator` module, and `build` makes its node.
    """

    def method(self: Symbol, other: Any) -> Any:
        if type(other) is Symbol:
            b = other.node
        elif isinstance(other, _SEQUENCES):
            return elementwise(method, self, other)
        elif isinstance(other, float | int | numbers.Real | np.bool_):
            b = self.graph.constant(other)  # type: ignore[arg-type]
        else:
            return FUNCTIONS["mixed"](name, *((other, self) if swap else (self, other)))
        a = self.node
        graph = self.graph
        return Symbol(graph, build(graph, b, a) if swap else build(graph, a, b), None, truth)

    return method


def _both_ways(name: str, build: Callable[..., int], truth: bool = False) -> tuple[Any, Any]:
    return _operator(name, build, False, truth), _operator(name, build, True, truth)


def _named(name: str) -> Callable[[Graph, int, int], int]:
    return lambda graph, a, b: graph.node(name, a, b)


def _floor_divide(graph: Graph, a: int, b: int) -> int:
    return graph.node("floor", graph.node("divide", a, b))


def _either(graph: Graph, a: int, b: int) -> int:
    return graph.where(a, graph.one, graph.where(b, graph.one, graph.zero))


def _both(graph: Graph, a: int, b: int) -> int:
    return graph.where(a, graph.where(b, graph.one, graph.zero), graph.zero)


def _unequal(graph: Graph, a: int, b: int) -> int:
    return graph.subtract(graph.one, graph.node("equal", a, b))


class Symbol(Traced):
    """A traced real number. A sum stays open until it is used, so that a long one can be balanced.

    A `truth` is the result of a comparison, which NumPy adds and multiplies as a boolean.
    """

    __slots__ = ("_earlier", "_node", "graph", "truth")
    imag = 0.0

    def __init__(
        self, graph: Graph, node: int, earlier: Symbol | None = None, truth: bool = False
    ) -> None:
        self.graph = graph
        self._node = node
        self._earlier = earlier
        self.truth = truth

    @property
    def node(self) -> int:
        if self._earlier is not None:
            terms = [self._node]
            link = self
            while link._earlier is not None:
                link = link._earlier
                terms.append(link._node)
            self._node = self.graph.sum(terms[::-1])
            self._earlier = None
        return self._node

    def __add__(self, other: Any) -> Any:
        if isinstance(other, _SEQUENCES):
            return elementwise(operator.add, self, other)
        if self.truth and is_truth(other) and (_is_numpy(self) or _is_numpy(other)):
            return self | other
        if type(other) is Symbol or isinstance(other, float | int | numbers.Real | np.bool_):
            return Symbol(self.graph, node_of(self.graph, other), self)
        return FUNCTIONS["mixed"]("add", self, other)

    __radd__ = __add__
    __sub__, __rsub__ = _both_ways("sub", Graph.subtract)
    _times, _times_swapped = _both_ways("mul", Graph.multiply)
    __truediv__, __rtruediv__ = _both_ways("truediv", Graph.divide)
    __pow__, __rpow__ = _both_ways("pow", Graph.power)
    __mod__, __rmod__ = _both_ways("mod", _named("modulo"))
    __floordiv__, __rfloordiv__ = _both_ways("floordiv", _floor_divide)
    __lt__, __gt__ = _both_ways("lt", _named("less"), truth=True)
    __le__, __ge__ = _both_ways("le", _named("less_equal"), truth=True)
    __eq__ = _operator("eq", _named("equal"), truth=True)
    __ne__ = _operator("ne", _unequal, truth=True)
    __and__ = __rand__ = _operator("and_", _both, truth=True)
    __or__ = __ror__ = _operator("or_", _either, truth=True)
    __xor__ = __rxor__ = __ne__

    def __mul__(self, other: Any) -> Any:
        return self._product(other, self._times)

    def __rmul__(self, other: Any) -> Any:
        return self._product(other, self._times_swapped)

    def _product(self, other: Any, multiply: Callable[[Any], Any]) -> Any:
        if self.truth and isinstance(other, _SEQUENCES):
            return elementwise(operator.mul, self, other)
        product = multiply(other)
        if self.truth and is_truth(other):
            product.truth = _is_numpy(self) or _is_numpy(other)
        return product

    def __invert__(self) -> Symbol:
        return self == 0

    def __neg__(self) -> Symbol:
        return Symbol(self.graph, self.graph.negate(self.node))

    def __abs__(self) -> Symbol:
        return apply("fabs", self)

    conjugate = conj = Traced.__pos__
    real = property(Traced.__pos__)

    def astype(self, dtype: Any) -> Any:
        return cast(self, dtype)

    def __bool__(self) -> bool:
        known = self.graph.number(self.node)
        if known is not None:
            return bool(known)
        if self.graph.decide is None:
            raise self._untraceable("it branches on a value")
        return self.graph.decide(self.node)

    def __float__(self) -> float:
        raise self._untraceable(
            "it hands a value to code that needs a plain float, such as a compiled library"
        )

    def __int__(self) -> int:
        raise self._untraceable("it makes a whole number of a value; for a table use np.interp")

    def _untraceable(self, reason: str) -> Untraceable:
        # The graph remembers it, because the user's code may catch the error and carry on.
        error = Untraceable(reason)
        self.graph.failures.append(error)
        return error


def _is_numpy(x: Any) -> bool:
    """Tell whether a truth would be NumPy's.

    Python's own booleans add as 0 and 1, and NumPy's do not.
    """
    return not x.graph.is_python_number(x.node) if type(x) is Symbol else type(x) is np.bool_


def cast(x: Any, dtype: Any) -> Any:
    """Convert a scalar as `astype` would."""
    kind = np.dtype(dtype)
    if kind.kind == "b":
        return x != 0
    if kind.kind in "iu" and not is_truth(x):
        return np.trunc(x)
    if kind.kind in "fc" and np.finfo(kind).bits < 64 and not is_truth(x):
        raise Untraceable("it rounds to single precision")
    return as_number(x)


def as_number(x: Any) -> Any:
    """Turn a truth into the number 0 or 1, and leave anything else as it is."""
    if not is_truth(x):
        return x
    return Symbol(x.graph, x.node) if type(x) is Symbol else int(x)


def node_of(graph: Graph, x: Any) -> int:
    """Give the node of a traced or plain real number."""
    if type(x) is Symbol:
        return x.node
    if isinstance(x, float | int | numbers.Real | np.bool_):
        return graph.constant(float(x))
    if isinstance(x, np.ndarray) and x.ndim == 0:
        return node_of(graph, x.item())
    raise Untraceable(f"it has a {type(x).__name__} where a real number belongs")


def apply(name: str, *operands: Any) -> Symbol:
    """Apply the graph's operation of this name."""
    graph = next((x.graph for x in operands if type(x) is Symbol), None)
    if graph is None:
        raise Untraceable(f"it takes {name} of a complex number")
    return Symbol(graph, graph.node(name, *(node_of(graph, x) for x in operands)))


FUNCTIONS.update({"cast": cast, "as_number": as_number})
