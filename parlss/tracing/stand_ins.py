"""Lets traced numbers through the functions that NumPy cannot hand over to them.

Such are `math.sin`, `max`, `scipy.fft`, sparse products and `np.zeros`. While a model is traced,
each is replaced, in its module and wherever the model imported it, by a stand-in. That acts as the
original for everybody but the user's code in this thread.
"""

import cmath
import contextlib
import functools
import inspect
import math
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from parlss.tracing.library import algebra, arrays, fourier, special
from parlss.tracing.library.elementary import where
from parlss.tracing.surroundings import Surroundings, is_users
from parlss.tracing.symbols import FUNCTIONS, Traced, as_number, cast, is_traced, objects, wrap

Replacement = tuple[Any, str, Callable[..., Any]]  # a module or class, a name, and the stand-in
_ABSENT = object()
_MATH_AS_IN_NUMPY = (
    *("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "exp2", "expm1", "log1p", "log2"),
    *("log10", "sqrt", "cbrt", "floor", "ceil", "trunc", "fabs", "fmod", "copysign", "erf"),
    *("erfc", "gamma", "degrees", "radians", "isnan", "isinf", "isfinite"),
)
_MATH: dict[str, Any] = {
    **{name: FUNCTIONS[name] for name in _MATH_AS_IN_NUMPY},
    **{
        f"a{x}": FUNCTIONS[f"arc{x}"] for x in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
    },
    "lgamma": FUNCTIONS["gammaln"],
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "pow": lambda x, y: x**y,
    "hypot": lambda *sides: np.sqrt(sum(x * x for x in sides)),
}
_CMATH = {name: _MATH[name] for name in ("sin", "cos", "sinh", "cosh", "tanh", "exp")}
_SCIPY: dict[str, dict[str, Callable[..., Any]]] = {
    "scipy.fft": fourier.TRANSFORMS,
    "scipy.fftpack": {name: fourier.TRANSFORMS[name] for name in ("fft", "ifft", "fft2", "ifft2")},
    "scipy.linalg": {"solve": algebra.solve, "inv": algebra.inverse, "det": algebra.determinant},
    "scipy.special": {"logsumexp": special.log_sum_exp, "softmax": special.softmax},
}
_SPARSE_FORMATS = ("csr", "csc", "coo", "dia", "bsr", "lil", "dok")


@functools.cache
def _on_traced(original: Any, traced: Callable[..., Any]) -> Callable[..., Any]:
    def stand_in(*arguments: Any, **keywords: Any) -> Any:
        return (traced if is_traced(arguments) else original)(*arguments, **keywords)

    return stand_in


def _extreme(original: Any, is_better: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def stand_in(*arguments: Any, **keywords: Any) -> Any:
        if keywords or not arguments:
            return original(*arguments, **keywords)
        items = list(arguments[0] if len(arguments) == 1 else arguments)
        if not any(isinstance(x, Traced) for x in items):
            return original(items)
        return functools.reduce(lambda best, x: where(is_better(x, best), x, best), items)

    return stand_in


def _converting(original: Any) -> Callable[..., Any]:
    """np.array and its kin, which keep traced numbers as objects whatever the dtype."""

    def stand_in(*arguments: Any, **keywords: Any) -> Any:
        if not arguments or not _is_the_users_call() or not is_traced(arguments[0]):
            return original(*arguments, **keywords)
        dtype = keywords.pop("dtype", arguments[1] if len(arguments) > 1 else None)
        array = original(arguments[0], dtype=object, **keywords)
        if dtype is not None and np.dtype(dtype) != object:
            typed = np.frompyfunc(lambda x: cast(x, dtype), 1, 1)(array)
            array[...] = typed
        return wrap(array)

    return stand_in


def _creating(original: Any) -> Callable[..., Any]:
    """np.zeros and its kin, whose float arrays can then be filled with traced numbers."""

    def stand_in(*arguments: Any, **keywords: Any) -> Any:
        if not _is_the_users_call():
            return original(*arguments, **keywords)
        if original.__name__.startswith("full") and is_traced([*arguments, *keywords.values()]):
            shape = np.shape(arguments[0]) if "like" in original.__name__ else arguments[0]
            value = arguments[1] if len(arguments) > 1 else keywords["fill_value"]
            return wrap(np.broadcast_to(objects(value), shape).copy())
        array = original(*arguments, **keywords)
        if "empty" in original.__name__:
            array[...] = 0
        return wrap(array.astype(object)) if array.dtype in (float, complex) else array

    return stand_in


_TRACING = threading.local()


def _is_the_users_call() -> bool:
    frame: Any = inspect.currentframe()
    caller = frame.f_back.f_back.f_globals.get("__name__")
    del frame  # or it would hold itself, and with it the whole call's arrays and open files
    return getattr(_TRACING, "active", False) and is_users(caller)


class _AsFloat(type):
    def __instancecheck__(cls, x: Any) -> bool:
        return isinstance(x, float | Traced)


class _Float(metaclass=_AsFloat):
    """`float` for the user's code: it leaves a traced number as it is, and serves as a dtype."""

    dtype = np.dtype(float)

    def __new__(cls, x: Any = 0.0) -> Any:
        return as_number(objects(x).item()) if is_traced(x) else float(x)


_ALWAYS: list[Replacement] = [
    *((math, n, _on_traced(getattr(math, n), f)) for n, f in _MATH.items() if hasattr(math, n)),
    *((cmath, name, _on_traced(getattr(cmath, name), f)) for name, f in _CMATH.items()),
    *((np, n, _converting(getattr(np, n))) for n in ("array", "asarray", "asanyarray")),
    (np, "ascontiguousarray", _converting(np.ascontiguousarray)),
    (np, "interp", _on_traced(np.interp, arrays.interpolate)),
]
_THOROUGH: list[Replacement] = [
    (np, name, _creating(getattr(np, name)))
    for stem in ("zeros", "ones", "empty", "full")
    for name in (stem, f"{stem}_like")
]
_THOROUGH += [(np, name, _creating(getattr(np, name))) for name in ("eye", "identity")]
_BUILTINS = {
    "max": _extreme(max, lambda x, best: x > best),
    "min": _extreme(min, lambda x, best: x < best),
    "float": _Float,
    "complex": _on_traced(complex, lambda real, imag=0.0: real + 1j * imag),
    "round": _on_traced(round, np.round),
}


def _of_scipy() -> Iterator[Replacement]:
    """Only for the parts of SciPy that the model has imported."""
    for name, functions in _SCIPY.items():
        if module := sys.modules.get(name):
            yield from (
                (module, n, _on_traced(getattr(module, n), f)) for n, f in functions.items()
            )
    if sparse := sys.modules.get("scipy.sparse"):
        for name in (f"{form}_{kind}" for form in _SPARSE_FORMATS for kind in ("array", "matrix")):
            kind = getattr(sparse, name)
            for method in ("__matmul__", "dot", "__mul__"):
                yield kind, method, _on_traced(getattr(kind, method), _sparse_product(method, name))


@functools.cache
def _sparse_product(method: str, kind: str) -> Callable[[Any, Any], Any]:
    def product(matrix: Any, x: Any) -> Any:
        if isinstance(x, Traced):
            return x * matrix
        if method == "__mul__" and kind.endswith("array"):
            return NotImplemented
        return algebra.fixed_product(matrix, x)

    return product


@contextlib.contextmanager
def standing_in(surroundings: Surroundings, thorough: bool) -> Iterator[None]:
    """`thorough` adds those that change what code does even before it meets a traced number.

    The caller restores the surroundings.
    """
    replacements = [*_ALWAYS, *_of_scipy(), *(_THOROUGH if thorough else ())]
    by_original = {id(getattr(home, name)): stand_in for home, name, stand_in in replacements}
    earlier = [(home, name, vars(home).get(name, _ABSENT)) for home, name, _ in replacements]
    scopes = {id(f.__globals__): f.__globals__ for f in surroundings.functions if thorough}
    added = [(scope, name) for scope in scopes.values() for name in _BUILTINS if name not in scope]
    try:
        _TRACING.active = True
        for home, name, stand_in in replacements:
            setattr(home, name, stand_in)
        for place in surroundings.places:
            if id(place.value) in by_original:
                place.set(by_original[id(place.value)])
            elif type(place.value).__module__.startswith("numba"):
                place.set(getattr(place.value, "py_func", place.value))
        for scope, name in added:
            scope[name] = _BUILTINS[name]
        yield
    finally:
        _TRACING.active = False
        for scope, name in added:
            scope.pop(name, None)
        for home, name, value in earlier:
            if value is not _ABSENT:
                setattr(home, name, value)
            elif name in vars(home):
                delattr(home, name)
