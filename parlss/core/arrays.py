"""The array types of the package, and small operations on stacks of vectors and matrices."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Arrays: TypeAlias = dict[str, Array]
TINY = 1e-300  # keeps a divisor or a logarithm's argument off zero


def rms(x: Array, axis: int | None = None) -> Any:
    return np.sqrt(np.mean(x * x, axis=axis))


def clamped(x: float, least: float, most: float) -> int:
    """Clip a number to the bounds and round it down. `np.clip` takes forty times as long."""
    return int(min(max(x, least), most))


def all_finite(x: Array) -> bool:
    return np.count_nonzero(np.isfinite(x)) == x.size


def leading(x: Array, like: Array) -> Array:
    """Append axes of length 1 to x, so that it broadcasts along the first axes of `like`."""
    return x.reshape(x.shape + (1,) * (like.ndim - x.ndim))


def dots(a: Array, b: Array) -> Array:
    """Take the dot products of two stacks of vectors, along their second axis."""
    return np.einsum("ji...,ji...->j...", a, b)


def times(matrices: Array, vectors: Array) -> Array:
    """Multiply each matrix of a stack by the matching vector."""
    return np.einsum("jab,jb->ja", matrices, vectors)


def transposed(matrices: Array) -> Array:
    """Transpose each matrix of a stack."""
    return matrices.swapaxes(1, 2)


def as_last_columns(matrix: Array, columns: int) -> Array:
    """Pad a matrix with zeros on the left, until it has this many columns."""
    return np.hstack([np.zeros((len(matrix), columns - matrix.shape[1])), matrix])
