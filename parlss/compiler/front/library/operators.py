"""Library functions that are linear in their one traced argument: filters, transforms and solves.

None is known by name. Its matrix is read off its answers to unit vectors, and it must then give
what that matrix does on a random one.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from parlss.compiler.front.dispatch import TracedWhole, Untraceable, is_traced, objects, wrap
from parlss.compiler.front.library.algebra import fixed_product

_PACKAGES = ("scipy.ndimage", "scipy.signal", "scipy.fft", "scipy.linalg", "scipy.sparse.linalg")
# A matrix may have MOST_INPUTS columns, which take seconds of calls, and MOST_ENTRIES, or 400 MB.
MOST_INPUTS, MOST_ENTRIES = 2**15, 2**25
# Below this share of a column's largest entry is the rounding that a transform leaves in zeros.
NEGLIGIBLE = 1e-15
TOLERANCE = 1e-10


def substitute(x: Any) -> Any:
    """Let a function of those packages, or a factored matrix, take traced arrays.

    Leave other objects.
    """
    if type(x).__name__ == "SuperLU":
        return _Factored(x)
    module = getattr(x, "__module__", None)
    if not isinstance(module, str) or not module.startswith(_PACKAGES):
        return x
    return _taking_traced(x) if callable(x) and not isinstance(x, type) else x


def _taking_traced(function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any, **keywords: Any) -> Any:
        if is_traced(arguments):
            return applied(function, *arguments, **keywords)
        return substitute(function(*arguments, **keywords))

    return call


class _Factored:
    def __init__(self, factors: Any) -> None:
        self.shape = factors.shape
        self.solve = _taking_traced(factors.solve)


def applied(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    name = getattr(function, "__name__", "a library's function")
    places = [i for i, x in enumerate(arguments) if is_traced(x)]
    if len(places) != 1:
        raise Untraceable(f"it gives {name} a matrix or a kernel that is not fixed")
    (place,) = places
    x: Any = arguments[place]
    if not isinstance(arguments[place], TracedWhole):
        x = wrap(objects(x))
    if name in ("dstn", "idstn", "dctn", "idctn") and x.ndim > 1 and not keywords.get("axes"):
        along = functools.partial(applied, function, **keywords | {"s": None})  # each is sparse
        return functools.reduce(lambda y, i: along(y, *arguments[1:], axes=[i]), range(x.ndim), x)

    def plain(values: Any) -> Any:
        given = (*arguments[:place], values.reshape(x.shape), *arguments[place + 1 :])
        return np.asarray(function(*given, **keywords))

    matrix, offset = _matrix_of(plain, math.prod(x.shape), name)
    found = fixed_product(matrix, x.reshape(-1)) + offset.ravel()
    return found.reshape(offset.shape)[()]


def _matrix_of(function: Callable[[Any], Any], size: int, name: str) -> tuple[Any, Any]:
    """Find the matrix of a linear function, and give it with the function's value at zero."""
    from scipy.sparse import csc_array

    offset = function(np.zeros(size))
    trial = np.random.default_rng(0).normal(size=size)
    answer, doubled, turned = (np.ravel(function(x * trial) - offset) for x in (1, 2, -1))
    slack = TOLERANCE * (abs(answer).max() + abs(offset).max())
    if not max(abs(doubled - 2 * answer).max(), abs(turned + answer).max()) <= slack:
        raise Untraceable(f"it calls {name}, which is not linear")
    rows, values, starts = [], [], [0]
    for j in range(size):
        column = np.ravel(function(np.eye(1, size, j)[0]) - offset)
        rows.append(np.flatnonzero(abs(column) > NEGLIGIBLE * abs(column).max()))
        values.append(column[rows[-1]])
        starts.append(starts[-1] + len(rows[-1]))
        if size > MOST_INPUTS or starts[-1] > MOST_ENTRIES:
            raise Untraceable(f"the matrix of {name} is too large; write it as a sparse product")
    parts = np.concatenate(values), np.concatenate(rows), starts
    matrix = csc_array(parts, shape=(len(answer), size))
    if not abs(matrix @ trial - answer).max() <= slack:
        raise Untraceable(f"it calls {name}, which is not linear")
    return matrix, offset
