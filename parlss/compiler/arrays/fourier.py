"""The transforms of numpy.fft and scipy.fft, for arrays that are traced whole."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from parlss.compiler.arrays.array import RULES, TracedArray
from parlss.compiler.arrays.transforms import Transform
from parlss.compiler.llvm.linear import radices


def _sums(x: Any, axis: int, length: int, is_real: bool, is_inverse: bool) -> Any:
    """Unscaled, along one axis. The inverse is the transpose."""
    if is_real and (length % 2 or length < 4):
        whole = _sums(_resized(x, axis, length), axis, length, False, is_inverse)
        return whole.real if is_inverse else _resized(whole, axis, length // 2 + 1)
    if length == 1:
        return x + 0j
    if not radices(length):
        turns = np.outer(range(length), range(length)) % length / length
        matrix = np.exp((2j if is_inverse else -2j) * np.pi * turns)
        return np.moveaxis(RULES["matrix"](matrix, np.moveaxis(x, axis, 0)), 0, axis)
    tracer = x.tracer
    graph = tracer.graph
    before, after = x.shape[:axis], x.shape[axis + 1 :]
    planes = tracer.nodes(x.whole(), as_complex=True)[: 1 if is_real and not is_inverse else 2]
    transform = Transform(math.prod(before), length, math.prod(after), is_real)
    y = graph.product(transform, _joined(x, planes), is_inverse)
    shape = (*before, length // 2 + 1 if is_real and not is_inverse else length, *after)
    places = np.arange(transform.shape[is_inverse]).reshape(-1, math.prod(shape))
    return tracer.of_item(tracer.item([graph.gather(y, at) for at in places]), shape)


def _joined(x: TracedArray, planes: list[int]) -> int:
    """The last transform's own array, if these are its planes."""
    graph = x.tracer.graph
    source = next(iter(graph.operands(planes[0])), graph.zero)
    if graph.lengths[source] == 2 * x.size:
        halves = np.arange(2 * x.size).reshape(2, -1)
        if [graph.gather(source, at) for at in halves] == planes:
            return source
    return graph.join(planes, [x.size] * len(planes))


def _resized(x: Any, axis: int, length: int) -> Any:
    widths = [(0, max(0, length - n) * (i == axis)) for i, n in enumerate(x.shape)]
    return np.pad(x, widths)[(slice(None),) * axis + (slice(length),)]


def _transform(kind: str, x: Any, sizes: Any, axes: Any, norm: Any) -> Any:
    is_inverse = kind.startswith("i")
    axes = [axis % x.ndim for axis in axes]
    real_axis = axes[-1] if "r" in kind else None
    lengths = {}
    for axis, size in zip(axes, sizes or [None] * len(axes), strict=True):
        is_half = is_inverse and axis == real_axis
        lengths[axis] = size or (2 * (x.shape[axis] - 1) if is_half else x.shape[axis])
        x = _resized(x, axis, lengths[axis] // 2 + 1 if is_half else lengths[axis])
    power = {"ortho": 0.5, "forward": not is_inverse}.get(norm, is_inverse)
    weights: Any = 1 / math.prod(lengths.values()) ** power
    if is_inverse and real_axis is not None:  # each coefficient that has a mirror counts twice
        doubled = 2 * np.arange(x.shape[real_axis]) % lengths[real_axis] > 0
        weights = weights * (1.0 + doubled).reshape(-1, *[1] * (x.ndim - 1 - real_axis))
    x = x * weights
    for axis in axes if is_inverse else axes[::-1]:
        x = _sums(x, axis, lengths[axis], axis == real_axis, is_inverse)
    return x


def _along(kind: str) -> Callable[..., Any]:
    def transform(x: Any, n: Any = None, axis: int = -1, norm: Any = None, **_: Any) -> Any:
        return _transform(kind, x, [n], [axis], norm)

    return transform


def _over_axes(kind: str, count: int | None) -> Callable[..., Any]:
    def transform(x: Any, s: Any = None, axes: Any = None, norm: Any = None, **_: Any) -> Any:
        axes = range(-(count or (len(s) if s else x.ndim)), 0) if axes is None else axes
        return _transform(kind, x, s, axes, norm)

    return transform


TRANSFORMS: dict[str, Callable[..., Any]] = {}
for _kind in ("fft", "ifft", "rfft", "irfft"):
    TRANSFORMS[_kind] = _along(_kind)
    TRANSFORMS[f"{_kind}2"] = _over_axes(_kind, 2)
    TRANSFORMS[f"{_kind}n"] = _over_axes(_kind, None)
for _name in TRANSFORMS:
    RULES[getattr(np.fft, _name)] = lambda f, *x, **named: TRANSFORMS[f.__name__](*x, **named)
