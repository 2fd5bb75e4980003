"""Stand-ins for numbers and arrays that record what the user's NumPy code does to them."""

from __future__ import annotations

import math
import numbers
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from parlss.tracing.graph import Graph


class Untraceable(TypeError):
    """The function needs the value of something that is only known when it runs."""


def _operator(build: Callable[[Graph, int, int], int], swap: bool = False) -> Any:
    def method(self: Symbol, other: Any) -> Any:
        if type(other) is Symbol:
            b = other.node
        elif isinstance(other, np.ndarray | list | tuple):
            return _elementwise(method, self, other)
        else:
            b = node_of(self.graph, other)
        a = self.node
        graph = self.graph
        return Symbol(graph, build(graph, b, a) if swap else build(graph, a, b))

    return method


def _named(name: str) -> Callable[[Graph, int, int], int]:
    return lambda graph, a, b: graph.node(name, a, b)


def _floor_divide(graph: Graph, a: int, b: int) -> int:
    return graph.node("floor", graph.node("divide", a, b))


def _modulo(graph: Graph, a: int, b: int) -> int:
    return graph.node("modulo", a, b)


def _either(graph: Graph, a: int, b: int) -> int:
    return graph.where(a, graph.one, graph.where(b, graph.one, graph.zero))


def _both(graph: Graph, a: int, b: int) -> int:
    return graph.where(a, graph.where(b, graph.one, graph.zero), graph.zero)


class Symbol:
    """A traced number. A sum stays open until it is used, so that a long one can be balanced."""

    __slots__ = ("_earlier", "_node", "graph")
    shape = ()
    ndim = 0
    size = 1

    def __init__(self, graph: Graph, node: int, earlier: Symbol | None = None) -> None:
        self.graph = graph
        self._node = node
        self._earlier = earlier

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
        if isinstance(other, np.ndarray | list | tuple):
            return _elementwise(operator.add, self, other)
        return Symbol(self.graph, node_of(self.graph, other), self)

    __radd__ = __add__
    __sub__, __rsub__ = _operator(Graph.subtract), _operator(Graph.subtract, swap=True)
    __mul__, __rmul__ = _operator(Graph.multiply), _operator(Graph.multiply, swap=True)
    __truediv__, __rtruediv__ = _operator(Graph.divide), _operator(Graph.divide, swap=True)
    __pow__, __rpow__ = _operator(Graph.power), _operator(Graph.power, swap=True)
    __mod__, __rmod__ = _operator(_modulo), _operator(_modulo, swap=True)
    __floordiv__, __rfloordiv__ = _operator(_floor_divide), _operator(_floor_divide, swap=True)
    __lt__, __gt__ = _operator(_named("less")), _operator(_named("less"), swap=True)
    __le__, __ge__ = _operator(_named("less_equal")), _operator(_named("less_equal"), swap=True)
    __eq__ = _operator(_named("equal"))
    __and__ = __rand__ = _operator(_both)
    __or__ = __ror__ = _operator(_either)

    def __ne__(self, other: Any) -> Any:
        return 1 - (self == other)

    def __invert__(self) -> Symbol:
        return self == 0

    def __neg__(self) -> Symbol:
        return Symbol(self.graph, self.graph.negate(self.node))

    def __abs__(self) -> Symbol:
        return _apply("fabs", self)

    def __pos__(self) -> Symbol:
        return self

    conjugate = copy = sum = mean = item = __pos__
    real = property(__pos__)

    def __bool__(self) -> bool:
        raise Untraceable("it branches on a value; use np.where, np.maximum or np.minimum")

    def __float__(self) -> float:
        raise Untraceable(
            "it needs a plain float; use NumPy's functions (np.sin, not math.sin) "
            "and fill arrays made by np.zeros_like(u)"
        )

    def __getattr__(self, name: str) -> Any:
        # NumPy applies `np.sin` to a plain object array by calling each item's `sin`.
        if name not in FUNCTIONS:
            raise AttributeError(name)
        return lambda *others: FUNCTIONS[name](self, *others)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        return _ufunc(ufunc, method, inputs, keywords)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        return _function(function, arguments, keywords)


class Symbols(np.ndarray):
    """An object array of traced and plain numbers."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **keywords: Any) -> Any:
        return _ufunc(ufunc, method, inputs, keywords)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        return _function(function, arguments, keywords)

    def astype(self, dtype: Any, *arguments: Any, **keywords: Any) -> Any:
        return self.copy() if dtype in (float, np.float64) else super().astype(dtype)

    def mean(self, axis: Any = None, **keywords: Any) -> Any:  # type: ignore[override]
        total = self.sum(axis, **keywords)
        return total / (self.size // np.size(total))


def node_of(graph: Graph, x: Any) -> int:
    """The node of a traced or plain number."""
    if type(x) is Symbol:
        return x.node
    if isinstance(x, float | int | numbers.Real | np.bool_):
        return graph.constant(float(x))
    if isinstance(x, np.ndarray) and x.ndim == 0:
        return node_of(graph, x.item())
    raise Untraceable(f"it computes with a {type(x).__name__}; only real numbers are traced")


def wrap(x: Any) -> Any:
    """Mark NumPy's object arrays as traced."""
    if isinstance(x, np.ndarray) and x.dtype == object:
        return x.view(Symbols) if x.ndim else x.item()
    return type(x)(map(wrap, x)) if type(x) in (list, tuple) else x


def _plain(x: Any) -> Any:
    """The same data in a form that NumPy will not hand back to us."""
    if type(x) is Symbol or isinstance(x, Symbols):
        return np.asarray(x, dtype=object)
    return type(x)(map(_plain, x)) if type(x) in (list, tuple) else x


def _elementwise(function: Callable[..., Any], *operands: Any) -> Any:
    return wrap(np.frompyfunc(function, len(operands), 1)(*map(_plain, operands)))


def _apply(name: str, *operands: Any) -> Symbol:
    graph = next(x.graph for x in operands if type(x) is Symbol)
    return Symbol(graph, graph.node(name, *(node_of(graph, x) for x in operands)))


def _where(condition: Any, a: Any, b: Any) -> Any:
    if type(condition) is not Symbol:
        return a if condition else b
    graph = condition.graph
    return Symbol(graph, graph.where(condition.node, node_of(graph, a), node_of(graph, b)))


def _library(name: str) -> Callable[..., Symbol]:
    return lambda *operands: _apply(name, *operands)


# NumPy's and SciPy's elementwise functions, for operands of which at least one is traced.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _library(name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "erf")},
    **{name: _library(name) for name in ("exp", "expm1", "log", "log1p", "sqrt", "cbrt")},
    **{f"arc{name}": _library(f"a{name}") for name in ("sin", "cos", "tan", "tan2")},
    **{f"arc{name}": _library(f"a{name}") for name in ("sinh", "cosh", "tanh")},
    "floor": _library("floor"),
    "fabs": abs,
    "ceil": lambda x: -_apply("floor", -x),
    "sign": lambda x: (x > 0) - (x < 0),
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "float_power": operator.pow,
    "exp2": lambda x: 2.0**x,
    "log2": lambda x: _apply("log", x) / math.log(2),
    "log10": lambda x: _apply("log", x) / math.log(10),
    "deg2rad": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "hypot": lambda x, y: _apply("sqrt", x * x + y * y),
    "expit": lambda x: 0.5 + 0.5 * _apply("tanh", 0.5 * x),
    "heaviside": lambda x, middle: _where(x == 0, middle, x > 0),
    # As in NumPy, a NaN in either operand comes through.
    "maximum": lambda x, y: _where(x < y, y, _where(y <= x, x, math.nan)),
    "minimum": lambda x, y: _where(y < x, y, _where(x <= y, x, math.nan)),
    "clip": lambda x, low, high: np.minimum(np.maximum(x, low), high),
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
    "logical_and": operator.and_,
    "logical_or": operator.or_,
    "logical_not": operator.invert,
}


def _ufunc(ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    traced = FUNCTIONS.get(ufunc.__name__)

    def item(*operands: Any) -> Any:
        is_traced = traced and any(type(x) is Symbol for x in operands)
        return traced(*operands) if traced and is_traced else ufunc(*operands)

    function = np.frompyfunc(item, ufunc.nin, 1) if traced else ufunc
    if traced and method == "reduce" and keywords.get("axis", 0) is None:
        inputs = (np.ravel(inputs[0]),)
        keywords = {**keywords, "axis": 0}
    keywords = {name: _plain(value) for name, value in keywords.items() if name != "dtype"}
    return wrap(getattr(function, method)(*map(_plain, inputs), **keywords))


def _norm(x: Any, ord: Any = None, axis: Any = None) -> Any:
    if ord is not None and (ord != 2 or (np.ndim(x) > 1 and axis is None)):
        raise Untraceable("only the Euclidean np.linalg.norm is traced")
    return np.sqrt(np.sum(x * x, axis=axis))


def _variance(x: Any, axis: Any = None, ddof: int = 0) -> Any:
    squares = np.sum((x - x.mean(axis, keepdims=True)) ** 2, axis=axis)
    return squares / (x.size // np.size(squares) - ddof)


_REPLACED: dict[Any, Callable[..., Any]] = {
    np.where: lambda condition, a, b: _elementwise(_where, condition, a, b),
    np.clip: FUNCTIONS["clip"],
    np.linalg.norm: _norm,
    np.mean: lambda x, *rest, **keywords: x.mean(*rest, **keywords),
    np.var: _variance,
    np.std: lambda *arguments, **keywords: np.sqrt(_variance(*arguments, **keywords)),
    np.max: lambda x, axis=None: np.maximum.reduce(x, axis=axis),
    np.min: lambda x, axis=None: np.minimum.reduce(x, axis=axis),
}


def _function(function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    if function in _REPLACED:
        return _REPLACED[function](*arguments, **keywords)
    keywords = {name: _plain(value) for name, value in keywords.items()}
    if keywords.get("dtype") in (float, np.float64):
        keywords["dtype"] = object
    return wrap(function(*map(_plain, arguments), **keywords))
