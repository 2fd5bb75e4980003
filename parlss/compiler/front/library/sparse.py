"""SciPy's sparse matrices, as subclasses that can multiply traced vectors."""

import copy
import functools
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from parlss.compiler.front.dispatch import is_traced
from parlss.compiler.front.library.algebra import fixed_product, is_sparse

_OPERATORS = ("add", "sub", "mul", "matmul", "truediv", "pow", "neg", "abs", "getitem")
_SPECIAL = {f"__{side}{name}__" for name in _OPERATORS for side in ("", "r")}


def substitute(x: Any) -> Any:
    """Let a sparse matrix, or what makes one, multiply traced vectors. Leave other objects."""
    if isinstance(x, type):
        return _subclass(x) if _is_scipys(x) and hasattr(x, "tocsr") else x
    if isinstance(x, types.FunctionType) and _is_scipys(x):
        return _substituting(x)
    if not _is_scipys(type(x)) or not is_sparse(x):
        return x
    matrix = copy.copy(x)
    matrix.__class__ = _subclass(x.__class__)
    return matrix


def _is_scipys(x: Any) -> bool:
    return str(x.__module__).startswith("scipy.sparse")


def _substituting(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments, **keywords: substitute(function(*arguments, **keywords))


@functools.cache
def _subclass(kind: type) -> type:
    """Make the subclass of a sparse class.

    Every matrix that its methods give is of such a class too.
    """
    methods = {
        name: _substituting(method)
        for name in dir(kind)
        if name in _SPECIAL or not name.startswith("_")
        if isinstance(method := getattr(kind, name), types.FunctionType)
    }

    def product(name: str) -> Callable[[Any, Any], Any]:
        usual = methods[name]

        def method(matrix: Any, x: Any) -> Any:
            if not is_traced(x):
                return usual(matrix, x)
            if not np.ndim(x):
                return x * matrix
            is_elementwise = name == "__mul__" and kind.__name__.endswith("array")
            return NotImplemented if is_elementwise else fixed_product(matrix, x)

        return method

    products = {name: product(name) for name in ("__matmul__", "dot", "__mul__")}
    return type(kind.__name__, (kind,), {**methods, **products, "__module__": __name__})
