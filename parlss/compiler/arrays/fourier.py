"""The transforms of numpy.fft and scipy.fft, for arrays that are traced whole."""

import math
from typing import Any

import numpy as np

from parlss.compiler.arrays.array import RULES, TracedArray
from parlss.compiler.arrays.transforms import Transform
from parlss.compiler.front.meanings import FourierPass, fourier_functions
from parlss.compiler.llvm.linear import radices


def _sums(x: Any, axis: int, length: int, is_real: bool, is_inverse: bool) -> Any:
    """Transform along one axis with no scale factor, so that the inverse is the transpose."""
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
    is_from_real = is_real and not is_inverse
    planes = tracer.nodes(x.whole(), as_complex=True)
    if is_from_real:
        planes = planes[:1]
    transform = Transform(math.prod(before), length, math.prod(after), is_real)
    y = graph.product(transform, _joined(x, planes), is_inverse)
    shape = (*before, length // 2 + 1 if is_from_real else length, *after)
    rows, columns = transform.shape
    places = np.arange(columns if is_inverse else rows).reshape(-1, math.prod(shape))
    return tracer.of_item(tracer.item([graph.gather(y, at) for at in places]), shape)


def _joined(x: TracedArray, planes: list[int]) -> int:
    """Join real and imaginary planes in one node, or reuse the transform that gave them."""
    graph = x.tracer.graph
    source = next(iter(graph.operands(planes[0])), graph.zero)
    if graph.lengths[source] == 2 * x.size:
        halves = np.arange(2 * x.size).reshape(2, -1)
        if [graph.gather(source, at) for at in halves] == planes:
            return source
    return graph.join(planes, [x.size] * len(planes))


def _resized(x: Any, axis: int, length: int) -> Any:
    """Crop an axis to this length, or pad it with zeros."""
    widths = [(0, 0)] * x.ndim
    widths[axis] = 0, max(0, length - x.shape[axis])
    return np.pad(x, widths)[(slice(None),) * axis + (slice(length),)]


def _transform(x: Any, passes: list[FourierPass], power: float) -> Any:
    """Scale the array once, and make the passes."""
    for step in passes:
        x = _resized(x, step.axis, step.inputs)
    weights: Any = 1 / math.prod(step.length for step in passes) ** power
    last = passes[-1]
    if last.is_real and last.is_inverse:  # each coefficient that has a mirror counts twice
        has_mirror = 2 * np.arange(last.inputs) % last.length > 0
        later_axes = x.ndim - 1 - last.axis
        weights = weights * (1.0 + has_mirror).reshape(-1, *[1] * later_axes)
    x = x * weights
    for step in passes if last.is_inverse else reversed(passes):
        x = _sums(x, step.axis, step.length, step.is_real, step.is_inverse)
    return x


TRANSFORMS = fourier_functions(_transform)
for _name in TRANSFORMS:
    RULES[getattr(np.fft, _name)] = lambda f, *x, **named: TRANSFORMS[f.__name__](*x, **named)
