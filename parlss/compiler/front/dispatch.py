"""What is traced, scalar or array, and how NumPy hands its functions over to it.

The modules in `library` fill the tables `FUNCTIONS` and `REPLACED`.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

# Elementwise functions by name, for operands of which at least one is traced.
FUNCTIONS: dict[str, Callable[..., Any]] = {}
# Functions of whole arrays that would go wrong, or go slowly, on arrays of objects.
REPLACED: dict[Any, Callable[..., Any]] = {}


class Untraceable(TypeError):
    """The function needs the value of something that is only known when it runs."""


class Traced:
    """Stands for a traced scalar, real or complex, as NumPy sees it."""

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


class TracedWhole:
    """An array that is traced whole; see `compiler/arrays`."""

    shape: tuple[int, ...]
    ndim: int

    def times(self, matrix: Any) -> Any:
        """Multiply this array by a fixed matrix from the left."""


def _part(name: str) -> Any:
    def set_part(array: "Symbols", value: Any) -> None:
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
        return elementwise(lambda x: FUNCTIONS["cast"](x, dtype), self)

    def mean(self, axis: Any = None, **keywords: Any) -> Any:  # type: ignore[override]
        total = self.sum(axis, **keywords)
        return total / (self.size // np.size(total))


def _is_mask(index: Any) -> bool:
    if is_traced(index) and not all(map(is_truth, index.flat)):
        raise Untraceable("it uses a value as an index; for a table use np.interp")
    return is_traced(index)


def _as_method(function: Callable[..., Any]) -> Any:
    return lambda array, *arguments, **keywords: function(array, *arguments, **keywords)


for _function_of_arrays in (np.var, np.std, np.dot, np.any, np.all, np.conj, np.conjugate):
    setattr(Symbols, _function_of_arrays.__name__, _as_method(_function_of_arrays))


def is_truth(x: Any) -> bool:
    return getattr(x, "truth", False) if isinstance(x, Traced) else isinstance(x, bool | np.bool_)


def is_traced(x: Any) -> bool:
    """Tell whether a scalar, an array or a nested list holds anything traced."""
    if isinstance(x, np.ndarray):
        return x.dtype == object and any(isinstance(item, Traced) for item in x.flat)
    if type(x) in (list, tuple):
        return any(map(is_traced, x))
    return isinstance(x, Traced | TracedWhole)


def wrap(x: Any) -> Any:
    """Mark NumPy's object arrays as traced."""
    if isinstance(x, np.ndarray) and x.dtype == object:
        return x.view(Symbols) if x.ndim else x.item()
    return type(x)(map(wrap, x)) if type(x) in (list, tuple) else x


def plain(x: Any) -> Any:
    """View the same data in a form that NumPy will not hand back to the tracer."""
    if isinstance(x, Traced | Symbols):
        return np.asarray(x, dtype=object)
    return type(x)(map(plain, x)) if type(x) in (list, tuple) else x


def objects(x: Any) -> Any:
    """Convert any scalar, array or nested list to a plain object array."""
    return np.asarray(x, dtype=object)


def concrete(x: Any) -> Any:
    """Convert an object array that holds nothing traced back to ordinary numbers."""
    if isinstance(x, Symbols):
        return np.array(x.tolist()).reshape(x.shape)
    return type(x)(map(concrete, x)) if type(x) in (list, tuple) else x


def elementwise(function: Callable[..., Any], *operands: Any) -> Any:
    return wrap(np.frompyfunc(function, len(operands), 1)(*map(plain, operands)))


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
        inputs = (elementwise(FUNCTIONS["as_number"], inputs[0]),)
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
