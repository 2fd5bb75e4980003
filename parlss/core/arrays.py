"""The array types of the package."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Arrays: TypeAlias = dict[str, Array]
TINY = 1e-300  # keeps a divisor or a logarithm's argument off zero


def rms(x: Array, axis: int | None = None) -> Any:
    return np.sqrt(np.mean(x * x, axis=axis))


def clamped(x: float, least: float, most: float) -> int:
    """Within these bounds, and rounded down. `np.clip` takes forty times as long on a number."""
    return int(min(max(x, least), most))


def all_finite(x: Array) -> bool:
    return np.count_nonzero(np.isfinite(x)) == x.size


def leading(x: Array, like: Array) -> Array:
    """x with axes of length 1 appended, so that it broadcasts along the first axes of `like`."""
    return x.reshape(x.shape + (1,) * (like.ndim - x.ndim))


def dots(a: Array, b: Array) -> Array:
    """The dot product along the second axis."""
    return np.einsum("ji...,ji...->j...", a, b)


def times(matrices: Array, vectors: Array) -> Array:
    """Each matrix times its vector."""
    return np.einsum("jab,jb->ja", matrices, vectors)


def turned(matrices: Array) -> Array:
    """Each matrix transposed."""
    return matrices.swapaxes(1, 2)


def as_last_columns(matrix: Array, columns: int) -> Array:
    """With zeros before it, to make so many."""
    return np.hstack([np.zeros((len(matrix), columns - matrix.shape[1])), matrix])
