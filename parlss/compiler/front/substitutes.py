"""Lets traced numbers through the functions that NumPy cannot hand over to them.

Such are `math.sin`, `max`, `scipy.fft`, sparse products and `np.zeros`. A substitute takes the
place of each in the model's private copy, and nowhere else.
"""

import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from parlss.compiler.front.dispatch import FUNCTIONS, Traced, is_traced, objects, wrap
from parlss.compiler.front.library import algebra, arrays, fourier, operators, sparse, special
from parlss.compiler.front.library.complexes import is_complex
from parlss.compiler.front.library.elementary import where
from parlss.compiler.front.symbols import as_number, cast

_MATH_AS_IN_NUMPY = (
    *("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "exp2", "expm1", "log1p", "log2"),
    *("log10", "sqrt", "cbrt", "floor", "ceil", "trunc", "fabs", "fmod", "copysign", "erf"),
    *("erfc", "gamma", "degrees", "radians", "isnan", "isinf", "isfinite"),
)
MATH: dict[str, Any] = {
    **{name: FUNCTIONS[name] for name in _MATH_AS_IN_NUMPY},
    **{
        f"a{x}": FUNCTIONS[f"arc{x}"] for x in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
    },
    "lgamma": FUNCTIONS["gammaln"],
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "pow": lambda x, y: x**y,
    "hypot": lambda *sides: np.sqrt(sum(x * x for x in sides)),
}
_CMATH = {name: MATH[name] for name in ("sin", "cos", "sinh", "cosh", "tanh", "exp")}
_SCIPY: dict[str, dict[str, Callable[..., Any]]] = {
    "scipy.fft": fourier.TRANSFORMS,
    "scipy.fftpack": {name: fourier.TRANSFORMS[name] for name in ("fft", "ifft", "fft2", "ifft2")},
    "scipy.linalg": {"solve": algebra.solve, "inv": algebra.inverse, "det": algebra.determinant},
    "scipy.special": {"logsumexp": special.log_sum_exp, "softmax": special.softmax},
}


def on_traced(original: Any, traced: Callable[..., Any]) -> Callable[..., Any]:
    def substitute(*arguments: Any, **keywords: Any) -> Any:
        return (traced if is_traced(arguments) else original)(*arguments, **keywords)

    return substitute


def _extreme(original: Any, is_better: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def substitute(*arguments: Any, **keywords: Any) -> Any:
        if keywords or not arguments:
            return original(*arguments, **keywords)
        items = list(arguments[0] if len(arguments) == 1 else arguments)
        if not any(isinstance(x, Traced) for x in items):
            return original(items)
        return functools.reduce(lambda best, x: where(is_better(x, best), x, best), items)

    return substitute


def _converting(original: Any) -> Callable[..., Any]:
    """Wrap np.array and its like, so that they keep traced numbers whatever the dtype."""

    def substitute(*arguments: Any, **keywords: Any) -> Any:
        if not arguments or not is_traced(arguments[0]):
            return original(*arguments, **keywords)
        dtype = keywords.pop("dtype", arguments[1] if len(arguments) > 1 else None)
        array = original(arguments[0], dtype=object, **keywords)
        if dtype is not None and np.dtype(dtype) != object:
            typed = np.frompyfunc(lambda x: cast(x, dtype), 1, 1)(array)
            array[...] = typed
        return wrap(array)

    return substitute


def _creating(original: Any) -> Callable[..., Any]:
    """Wrap np.zeros and its like, so that their arrays can be filled with traced numbers."""

    def substitute(*arguments: Any, **keywords: Any) -> Any:
        if original.__name__.startswith("full") and is_traced([*arguments, *keywords.values()]):
            shape = np.shape(arguments[0]) if "like" in original.__name__ else arguments[0]
            value = arguments[1] if len(arguments) > 1 else keywords["fill_value"]
            return wrap(np.broadcast_to(objects(value), shape).copy())
        array = original(*arguments, **keywords)
        if "empty" in original.__name__:
            array[...] = 0
        return wrap(array.astype(object)) if array.dtype in (float, complex) else array

    return substitute


def _number_type(kind: type, of_traced: Callable[..., Any]) -> type:
    """Make a `float` or `complex` that takes traced numbers, and still serves as a dtype."""

    class Like(type):
        def __instancecheck__(cls, x: Any) -> bool:
            is_ours = isinstance(x, Traced) and is_complex(x) == (kind is complex)
            return is_ours or isinstance(x, kind)

        def __eq__(cls, other: object) -> bool:
            return other is cls or other is kind

        def __hash__(cls) -> int:
            return hash(kind)

        def __call__(cls, *arguments: Any, **keywords: Any) -> Any:
            is_ours = is_traced([*arguments, *keywords.values()])
            return (of_traced if is_ours else kind)(*arguments, **keywords)

    return Like(kind.__name__, (), {"dtype": np.dtype(kind)})


BUILTINS = {
    "max": _extreme(max, lambda x, best: x > best),
    "min": _extreme(min, lambda x, best: x < best),
    "float": _number_type(float, lambda x: as_number(objects(x).item())),
    "complex": _number_type(complex, lambda real=0.0, imag=0.0: real + 1j * imag),
    "round": on_traced(round, np.round),
}
CONVERTING = (np.array, np.asarray, np.asanyarray, np.ascontiguousarray)
_CREATING = (
    *(np.zeros, np.ones, np.empty, np.full, np.eye, np.identity),
    *(np.zeros_like, np.ones_like, np.empty_like, np.full_like),
)


def substitution(thorough: bool, buffers: Sequence[Any]) -> Callable[[Any], Any]:
    """Make the function that gives what takes each object's place.

    `thorough` adds the substitutes that change what code does even before it meets a traced number,
    and copies of the arrays that it writes into.
    """
    modules = {"math": MATH, "cmath": _CMATH, "numpy": {"interp": arrays.interpolate}, **_SCIPY}
    by_id = {
        id(original): on_traced(original, traced)
        for module, functions in modules.items()
        for name, traced in functions.items()
        if (original := getattr(sys.modules.get(module), name, None))
    }
    by_id |= {id(original): _converting(original) for original in CONVERTING}
    if thorough:
        by_id |= {id(original): _creating(original) for original in _CREATING}
        by_id |= {id(buffer): wrap(buffer.astype(object)) for buffer in buffers}
    return lambda x: by_id[id(x)] if id(x) in by_id else sparse.substitute(operators.substitute(x))
