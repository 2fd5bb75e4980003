"""NumPy's functions of whole arrays that would go wrong on arrays of objects."""

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from parlss.compiler.front import meanings
from parlss.compiler.front.dispatch import (
    REPLACED,
    Untraceable,
    concrete,
    elementwise,
    is_traced,
    objects,
    wrap,
)
from parlss.compiler.front.library.elementary import where
from parlss.compiler.front.symbols import Symbol, as_number

STENCIL_PROBES = 5  # np.gradient reaches two points at most, so every fifth is independent


def _where(condition: Any, *choices: Any) -> Any:
    if not choices:
        raise Untraceable("it lists the places where a condition holds; give np.where two values")
    return elementwise(where, condition, *choices)


def _select(conditions: Any, choices: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(conditions, choices, strict=True))):
        default = _where(condition, choice, default)
    return default


def _clip(a: Any, a_min: Any = None, a_max: Any = None, out: Any = None, **bounds: Any) -> Any:
    clipped = meanings.clip(a, bounds.get("min", a_min), bounds.get("max", a_max))
    if out is not None:
        out[...] = clipped
    return clipped


def _nan_to_num(
    x: Any, copy: bool = True, nan: Any = 0.0, posinf: Any = None, neginf: Any = None
) -> Any:
    high = sys.float_info.max if posinf is None else posinf
    low = -sys.float_info.max if neginf is None else neginf
    cleaned = _select([x != x, x == math.inf, x == -math.inf], [nan, high, low], x)
    if not copy:
        x[...] = cleaned
    return cleaned


def _squared_size(x: Any) -> Any:
    return elementwise(lambda z: z * z if type(z) is Symbol else z.real**2 + z.imag**2, x)


def _reduction(ufunc: np.ufunc, prepare: Callable[[Any], Any] = lambda x: x) -> Any:
    def reduce(x: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
        found = ufunc.reduce(prepare(np.atleast_1d(x)), axis=axis)
        if not keepdims:
            return found
        return np.expand_dims(found, tuple(range(np.ndim(x))) if axis is None else axis)

    return reduce


def _average(a: Any, axis: Any = None, weights: Any = None) -> Any:
    weights = np.ones(np.shape(a)) if weights is None else weights
    if axis is not None and np.ndim(weights) == 1 < np.ndim(a):  # they run along that axis
        weights = np.moveaxis(np.reshape(weights, (-1,) + (1,) * (np.ndim(a) - 1)), 0, axis)
    return np.sum(a * weights, axis=axis) / np.sum(weights * np.ones(np.shape(a)), axis=axis)


def interpolate(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    """Trace np.interp. A fixed table is searched, and a traced one is tried piece by piece."""
    xp, fp = (
        objects(table) if is_traced(table) else np.asarray(concrete(table)) for table in (xp, fp)
    )
    if period is not None:
        order = np.argsort(xp % period)
        around = [order[-1], *order, order[0]]
        xp = (xp % period)[around] + period * np.r_[-1, np.zeros(len(order)), 1]
        return interpolate(np.mod(x, period), xp, fp[around])
    # Piece i lies between the points i − 1 and i, and the outer two are flat.
    starts = np.append(xp[:1], xp)
    levels = np.concatenate([objects([fp[0] if left is None else left]), fp[:-1]])
    levels = np.append(levels, objects([fp[-1] if right is None else right]))
    slopes = np.concatenate([[0.0], np.diff(fp) / np.diff(xp), [0.0]])

    def at(point: Any) -> Any:
        if type(point) is Symbol and not is_traced([xp, levels, slopes]):
            graph = point.graph
            piece = graph.table_node("search", xp, point.node)
            start, level, slope = (
                Symbol(graph, graph.table_node("lookup", table, piece))
                for table in (starts, levels, slopes)
            )
            value = level + slope * (point - start)
        else:
            value = levels[0]
            for start, level, slope in zip(xp, levels[1:], slopes[1:], strict=True):
                value = where(point >= start, level + slope * (point - start), value)
        return value if right is None else where(point == xp[-1], fp[-1], value)

    return elementwise(at, x)


def _gradient(f: Any, *spacings: Any, axis: Any = None, edge_order: int = 1) -> Any:
    axes = range(np.ndim(f)) if axis is None else np.atleast_1d(axis).tolist()
    spacings = spacings if len(spacings) == len(axes) else (spacings or (1.0,)) * len(axes)
    found = [_gradient_along(f, *pair, edge_order) for pair in zip(axes, spacings, strict=True)]
    return found[0] if len(found) == 1 else tuple(found)


def _gradient_along(f: Any, axis: int, spacing: Any, edge_order: Any) -> Any:
    """Trace np.gradient along one axis, with the weights that NumPy gives to combs of ones."""
    if is_traced(spacing):
        if np.ndim(spacing):
            raise Untraceable("the coordinates of np.gradient vary")
        return _gradient_along(f, axis, 1.0, edge_order) / spacing
    values = wrap(np.moveaxis(objects(f), axis, -1))
    points = np.arange(values.shape[-1])
    combs = points % STENCIL_PROBES == np.arange(STENCIL_PROBES)[:, None]
    responses = np.gradient(1.0 * combs, concrete(spacing), axis=1, edge_order=edge_order)
    total: Any = 0.0
    for offset in range(-2, 3):
        weights = responses[(points + offset) % STENCIL_PROBES, points]
        total = total + weights * np.roll(values, -offset, axis=-1)
    return np.moveaxis(total, -1, axis)


def _sinc(x: Any) -> Any:
    angle = np.pi * x
    return _where(abs(angle) < 1e-4, 1 - angle * angle / 6, np.sin(angle) / angle)


def _round(x: Any, decimals: int = 0) -> Any:
    return np.rint(x * 10.0**decimals) / 10.0**decimals


def _angle(z: Any, deg: bool = False) -> Any:
    return np.arctan2(z.imag, z.real) * (180 / math.pi if deg else 1.0)


_SQUARES = meanings.SumsOfSquares(_squared_size)
REPLACED.update(
    {
        np.where: _where,
        np.select: _select,
        np.clip: _clip,
        np.nan_to_num: _nan_to_num,
        np.linalg.norm: _SQUARES.norm,
        np.sum: lambda x, *rest, **keywords: np.atleast_1d(x).sum(*rest, **keywords),
        np.cumsum: lambda x, *rest, **keywords: elementwise(as_number, x).cumsum(*rest, **keywords),
        np.mean: lambda x, *rest, **keywords: x.mean(*rest, **keywords),
        np.average: _average,
        np.var: _SQUARES.variance,
        np.std: _SQUARES.standard_deviation,
        **dict.fromkeys((np.max, np.amax), _reduction(np.maximum)),
        **dict.fromkeys((np.min, np.amin), _reduction(np.minimum)),
        np.ptp: lambda x, axis=None: np.max(x, axis) - np.min(x, axis),
        np.any: _reduction(np.logical_or, lambda x: x != 0),
        np.all: _reduction(np.logical_and, lambda x: x != 0),
        np.count_nonzero: lambda x, axis=None: np.sum(x != 0, axis=axis),
        np.nansum: lambda x, axis=None: np.sum(_where(x != x, 0.0, x), axis=axis),
        np.interp: interpolate,
        np.gradient: _gradient,
        np.sinc: _sinc,
        **dict.fromkeys((np.round, np.around), _round),
        np.real: lambda z: z.real,
        np.imag: lambda z: z.imag,
        np.angle: _angle,
    }
)
