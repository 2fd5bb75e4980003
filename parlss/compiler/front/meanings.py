"""What NumPy's compound functions mean, stated once for both back ends.

Each is written in terms of arithmetic, `np.sum`, `np.maximum` and their like, which each back end
traces in its own way. A Fourier transform is reduced to a list of passes along single axes.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from parlss.compiler.front.dispatch import Untraceable


def clip(a: Any, a_min: Any = None, a_max: Any = None) -> Any:
    if a_min is not None:
        a = np.maximum(a, a_min)
    if a_max is not None:
        a = np.minimum(a, a_max)
    return a


@dataclass(frozen=True)
class SumsOfSquares:
    """Computes variances and norms from a back end's own |x|² of each entry."""

    squared_size: Callable[[Any], Any]

    def variance(self, x: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
        deviations = x - np.mean(x, axis, keepdims=True)
        total = np.sum(self.squared_size(deviations), axis, keepdims=keepdims)
        terms = x.size // np.size(total)
        return total / (terms - ddof)

    def standard_deviation(self, *arguments: Any, **keywords: Any) -> Any:
        return np.sqrt(self.variance(*arguments, **keywords))

    def euclidean_norm(self, x: Any, *, axis: Any = None, keepdims: bool = False) -> Any:
        return np.sqrt(np.sum(self.squared_size(x), axis, keepdims=keepdims))

    def norm(self, x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
        is_vector = isinstance(axis, int) or np.ndim(x) == 1
        if ord in (None, "fro") or (ord == 2 and is_vector):
            return self.euclidean_norm(x, axis=axis, keepdims=keepdims)
        if not is_vector or ord <= 0:
            raise Untraceable("of the norms of a matrix, only Frobenius's is traced")
        if ord == math.inf:
            return np.max(abs(x), axis=axis, keepdims=keepdims)
        return np.sum(abs(x) ** ord, axis=axis, keepdims=keepdims) ** (1 / ord)


@dataclass(frozen=True)
class FourierPass:
    """A transform of `length` points along one axis, with no scale factor."""

    axis: int
    length: int
    is_real: bool  # the points are real, so half of the coefficients determine the others
    is_inverse: bool

    @property
    def inputs(self) -> int:
        """The number of entries that the pass reads. NumPy crops the axis or pads it to this."""
        return self.length // 2 + 1 if self.is_real and self.is_inverse else self.length


# A back end's transform. It takes the array, the passes in the order of the caller's axes, and
# the power q for which the result is to be divided by (the number of points)^q.
Transform = Callable[[Any, list[FourierPass], float], Any]


def fourier_functions(transform: Transform) -> dict[str, Callable[..., Any]]:
    """Make the twelve transforms of numpy.fft and scipy.fft, by name, from a back end's own."""

    def along(kind: str, x: Any, n: Any = None, axis: int = -1, norm: Any = None, **_: Any) -> Any:
        return over(kind, 1, x, [n], [axis], norm)

    def over(
        kind: str, count: int, x: Any, s: Any = None, axes: Any = None, norm: Any = None, **_: Any
    ) -> Any:
        if axes is None:
            axes = range(-(count or len(s or np.shape(x))), 0)
        passes = _passes(kind, np.shape(x), s or [None] * len(axes), axes)
        return transform(x, passes, _scaling_power(norm, is_inverse=kind.startswith("i")))

    functions: dict[str, Callable[..., Any]] = {}
    for kind in ("fft", "ifft", "rfft", "irfft"):
        functions[kind] = functools.partial(along, kind)
        functions[f"{kind}2"] = functools.partial(over, kind, 2)
        functions[f"{kind}n"] = functools.partial(over, kind, 0)
    return functions


def _passes(kind: str, shape: tuple[int, ...], sizes: Any, axes: Any) -> list[FourierPass]:
    """One pass for each axis. In a real transform, only the last of them is real."""
    is_inverse = kind.startswith("i")
    passes = []
    for place, (axis, size) in enumerate(zip(axes, sizes, strict=True), start=1):
        is_real = "r" in kind and place == len(axes)
        usual = 2 * (shape[axis] - 1) if is_real and is_inverse else shape[axis]
        passes.append(FourierPass(axis % len(shape), size or usual, is_real, is_inverse))
    return passes


def _scaling_power(norm: str | None, is_inverse: bool) -> float:
    if norm == "ortho":
        return 0.5
    scales_the_inverse = norm != "forward"
    return 1 if is_inverse == scales_the_inverse else 0
