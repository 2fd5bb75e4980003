"""Symbols for numbers and arrays that record what the user's NumPy code does to them.

NumPy hands its functions to `FUNCTIONS` and `REPLACED`, which the modules in `library` fill.
"""

from __future__ import annotations

import numbers
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from parlss.tracing.graph import FORMS, Graph

# Elementwise functions by name, for operands of which at least one is traced.
FUNCTIONS: dict[str, Callable[..., Any]] = {}
# Functions of whole arrays that would go wrong, or go slowly, on arrays of objects.
REPLACED: dict[Any, Callable[..., Any]] = {}
_SEQUENCES = (np.ndarray, list, tuple)


class Untraceable(TypeError):
    """The function needs the value of something that is only known when it runs."""


class Traced:
    """A traced scalar, real or complex, as NumPy sees it."""

    __slots__ = ()
    shape, ndim, size = (), 0, 1

    def __pos__(self) -> Any:
        return self

    copy = sum = mean = item = squeeze = __pos__

    def __getattr__(self, name: str) -> Any:
        # NumPy applies `np.sin` to a plain object array by calling each item's `sin`.
        if name not in FUNCTIONS:
            raise AttributeError(name)
        return lambda *others: FUNCTIONS[name](self, *others)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        return _ufunc(ufunc, method, inputs, keywords)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        return _function(function, arguments, keywords)


def _operator(name: str, build: Callable[..., int], swap: bool = False, truth: bool = False) -> Any:
    """`name` is the operator's in the `operator` module, and `build` makes its node."""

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
        if self.truth and _is_truth(other) and (_is_numpy(self) or _is_numpy(other)):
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
        if self.truth and _is_truth(other):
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


def _is_truth(x: Any) -> bool:
    return x.truth if type(x) is Symbol else isinstance(x, bool | np.bool_)


def _is_numpy(x: Any) -> bool:
    """Whether it would be a NumPy scalar. Python's own booleans add as 0 and 1."""
    return not x.graph.is_python_number(x.node) if type(x) is Symbol else type(x) is np.bool_


def _part(name: str) -> Any:
    def set_part(array: Symbols, value: Any) -> None:
        parts = {"real": array.real, "imag": array.imag, name: value}
        array[...] = parts["real"] + 1j * parts["imag"]

    return property(lambda array: elementwise(operator.attrgetter(name), array), set_part)


class Symbols(np.ndarray):
    """An object array of traced and plain numbers."""

    real, imag = _part("real"), _part("imag")

    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **keywords: Any) -> Any:
        return _ufunc(ufunc, method, inputs, keywords)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        return _function(function, arguments, keywords)

    def __matmul__(self, other: Any) -> Any:
        return np.matmul(self, other)  # a sparse matrix would otherwise take over

    def __getitem__(self, index: Any) -> Any:
        if type(index) is not Symbols:
            return super().__getitem__(index)
        return FUNCTIONS["select"](self) if _is_mask(index) else self[concrete(index)]

    def __setitem__(self, index: Any, value: Any) -> None:
        if type(index) is Symbols and _is_mask(index):
            FUNCTIONS["assign"](self, index, value)
        else:
            super().__setitem__(concrete(index) if type(index) is Symbols else index, value)

    def astype(self, dtype: Any, *arguments: Any, **keywords: Any) -> Any:
        if not is_traced(self):
            return concrete(self).astype(dtype)
        return elementwise(lambda x: cast(x, dtype), self)

    def mean(self, axis: Any = None, **keywords: Any) -> Any:  # type: ignore[override]
        total = self.sum(axis, **keywords)
        return total / (self.size // np.size(total))


def _is_mask(index: Any) -> bool:
    if is_traced(index) and not all(map(_is_truth, index.flat)):
        raise Untraceable("it uses a value as an index; for a table use np.interp")
    return is_traced(index)


def _as_method(function: Callable[..., Any]) -> Any:
    return lambda array, *arguments, **keywords: function(array, *arguments, **keywords)


for _function_of_arrays in (np.var, np.std, np.dot, np.any, np.all, np.conj, np.conjugate):
    setattr(Symbols, _function_of_arrays.__name__, _as_method(_function_of_arrays))


def cast(x: Any, dtype: Any) -> Any:
    """A scalar as `astype` would leave it."""
    kind = np.dtype(dtype)
    if kind.kind == "b":
        return x != 0
    if kind.kind in "iu" and not _is_truth(x):
        return np.trunc(x)
    if kind.kind in "fc" and np.finfo(kind).bits < 64 and not _is_truth(x):
        raise Untraceable("it rounds to single precision")
    return as_number(x)


def as_number(x: Any) -> Any:
    """A truth as the number 0 or 1."""
    if not _is_truth(x):
        return x
    return Symbol(x.graph, x.node) if type(x) is Symbol else int(x)


def node_of(graph: Graph, x: Any) -> int:
    """The node of a traced or plain real number."""
    if type(x) is Symbol:
        return x.node
    if isinstance(x, float | int | numbers.Real | np.bool_):
        return graph.constant(float(x))
    if isinstance(x, np.ndarray) and x.ndim == 0:
        return node_of(graph, x.item())
    raise Untraceable(f"it has a {type(x).__name__} where a real number belongs")


def is_traced(x: Any) -> bool:
    """Whether a scalar, array or nested list holds anything traced."""
    if isinstance(x, np.ndarray):
        return x.dtype == object and any(isinstance(item, Traced) for item in x.flat)
    return any(map(is_traced, x)) if type(x) in (list, tuple) else isinstance(x, Traced)


def forms_of(*operands: Any) -> int:
    """`Graph.forms` of the trace that these scalars or arrays belong to."""
    items = (x for operand in operands for x in objects(operand).flat)
    return next((x.graph.forms for x in items if type(x) is Symbol), FORMS)


def wrap(x: Any) -> Any:
    """Mark NumPy's object arrays as traced."""
    if isinstance(x, np.ndarray) and x.dtype == object:
        return x.view(Symbols) if x.ndim else x.item()
    return type(x)(map(wrap, x)) if type(x) in (list, tuple) else x


def plain(x: Any) -> Any:
    """The same data in a form that NumPy will not hand back to us."""
    if isinstance(x, Traced | Symbols):
        return np.asarray(x, dtype=object)
    return type(x)(map(plain, x)) if type(x) in (list, tuple) else x


def objects(x: Any) -> Any:
    """Any scalar, array or nested list as a plain object array."""
    return np.asarray(x, dtype=object)


def concrete(x: Any) -> Any:
    """An array that holds nothing traced, as the numbers that it would have been."""
    if isinstance(x, Symbols):
        return np.array(x.tolist()).reshape(x.shape)
    return type(x)(map(concrete, x)) if type(x) in (list, tuple) else x


def elementwise(function: Callable[..., Any], *operands: Any) -> Any:
    return wrap(np.frompyfunc(function, len(operands), 1)(*map(plain, operands)))


def apply(name: str, *operands: Any) -> Symbol:
    """The graph's operation of that name."""
    graph = next((x.graph for x in operands if type(x) is Symbol), None)
    if graph is None:
        raise Untraceable(f"it takes {name} of a complex number")
    return Symbol(graph, graph.node(name, *(node_of(graph, x) for x in operands)))


def _ufunc(ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    if any(type(x).__name__ == "Selection" for x in inputs):
        return NotImplemented
    if ufunc in REPLACED and method == "__call__":
        return REPLACED[ufunc](*inputs, **keywords)
    traced = FUNCTIONS.get(ufunc.__name__)

    def item(*operands: Any) -> Any:
        if traced and any(isinstance(x, Traced) for x in operands):
            return traced(*operands)
        return ufunc(*operands)

    if ufunc is np.add and method in ("reduce", "accumulate"):  # these count booleans
        inputs = (elementwise(as_number, inputs[0]),)
    if traced and method == "reduce" and keywords.get("axis", 0) is None:
        inputs = (np.ravel(inputs[0]),)
        keywords = {**keywords, "axis": 0}
    keywords = {name: plain(value) for name, value in keywords.items() if name != "dtype"}
    mask = keywords.pop("where") if is_traced(keywords.get("where")) else None
    out = keywords.pop("out")[0] if mask is not None else None
    function = np.frompyfunc(item, ufunc.nin, 1) if traced else ufunc
    result = wrap(getattr(function, method)(*map(plain, inputs), **keywords))
    if out is None:
        return result
    out[...] = np.where(wrap(mask), result, out)
    return wrap(out)


def _function(function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    if function in REPLACED:
        return REPLACED[function](*arguments, **keywords)
    if function.__module__.startswith("numpy.linalg") and not is_traced(arguments):
        return function(*concrete(arguments), **keywords)
    keywords = {name: plain(value) for name, value in keywords.items()}
    if keywords.get("dtype") in (float, np.float64, complex, np.complex128):
        keywords["dtype"] = object
    return wrap(function(*map(plain, arguments), **keywords))
