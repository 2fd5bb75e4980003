"""What NumPy's functions mean for arrays that are traced whole. Each rule gets the function first.

A function that has none is taken as a fixed linear operator, if it proves to be one.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from parlss.compiler.arrays.array import RULES, TracedArray, Tracer, tracer_of
from parlss.compiler.front import meanings
from parlss.compiler.front.dispatch import Untraceable, is_traced
from parlss.compiler.front.library import algebra, operators
from parlss.compiler.llvm.linear import Matrix

WIDEST_STENCIL = 9  # entries in a row


def _tracer(*operands: Any) -> Tracer:
    tracer = tracer_of(operands)
    if tracer is None:
        raise Untraceable("it passes an array by keyword")
    return tracer


def _each(function: Any, *operands: Any) -> Any:
    tracer = _tracer(*operands)
    if any(map(algebra.is_sparse, operands)) and function is np.multiply:
        factor, matrix = operands if is_traced(operands[0]) else operands[::-1]
        return algebra.Combination([(factor, matrix)])
    return tracer.each(function, *operands)


def _each_of_first(function: Any, x: TracedArray, *rest: Any, **keywords: Any) -> Any:
    return x.tracer.each(lambda item: function(item, *rest, **keywords), x)


def _shared(meaning: Callable[..., Any]) -> Callable[..., Any]:
    """Make the rule for a function whose meaning both back ends share."""
    return lambda function, *arguments, **keywords: meaning(*arguments, **keywords)


def _move(function: Any, x: TracedArray, *rest: Any, **keywords: Any) -> Any:
    return x.moved(lambda index: function(index, *rest, **keywords))


def _split(function: Any, x: TracedArray, *rest: Any, **keywords: Any) -> Any:
    def part(i: int) -> TracedArray:
        return x.moved(lambda index: function(index, *rest, **keywords)[i])

    return [part(i) for i in range(len(function(np.empty(x.shape), *rest, **keywords)))]


def _join(function: Any, parts: Any, *rest: Any, **keywords: Any) -> Any:
    tracer = _tracer(parts)
    arrays = [tracer.array(x) for x in parts]
    return tracer.rearranged(lambda indices: function(indices, *rest, **keywords), arrays)


def _append(function: Any, x: Any, more: Any, axis: Any = None) -> Any:
    return _join(lambda parts: function(*parts, axis), [x, more])


def _pad(function: Any, x: TracedArray, widths: Any, mode: str = "constant", **more: Any) -> Any:
    if more or mode not in ("constant", "wrap", "edge", "reflect", "symmetric"):
        return operators.applied(function, x, widths, mode, **more)
    return _join(lambda parts: function(parts[0], widths, mode), [x])


def _like(function: Any, x: TracedArray, *rest: Any, **keywords: Any) -> Any:
    function = np.zeros_like if function is np.empty_like else function
    return x.tracer.array(function(np.zeros(x.shape, x.dtype), *rest, **keywords))


def _reduce(ufunc: Any, x: Any, axis: Any = 0, keepdims: bool = False) -> Any:
    """Reduce along an axis by combining its halves again and again. A sum has a node of its own."""
    if ufunc is np.add:
        return x.summed(axis, keepdims)
    rows: Any = x.reshape(-1) if axis is None else np.moveaxis(x, axis, 0)
    while (half := len(rows) // 2) > 0:
        rows = np.concatenate([ufunc(rows[:half], rows[half : 2 * half]), rows[2 * half :]])
    kept = np.zeros(x.shape).sum(axis, keepdims=keepdims).shape
    return rows.reshape(kept)


def _reduction(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda function, x, axis=None, **keywords: _reduce(ufunc, x, axis, **keywords)


def _mean(function: Any, x: TracedArray, axis: Any = None, **keywords: Any) -> Any:
    total = x.summed(axis, **keywords)
    return total / (x.size // total.size)


def _difference(function: Any, x: Any, n: int = 1, axis: int = -1) -> Any:
    x = np.moveaxis(x, axis, 0)
    for _ in range(n):
        x = x[1:] - x[:-1]
    return np.moveaxis(x, 0, axis)


def _as_shifts(csr: Any, x: TracedArray) -> Any:
    """Write a stencil's matrix as a sum of shifted copies, which join the passes around them."""
    counts = np.diff(csr.indptr)
    diagonals = np.unique(csr.indices - np.repeat(np.arange(len(counts)), counts))
    if not counts.all() or counts.max() > WIDEST_STENCIL or len(diagonals) > 3 * WIDEST_STENCIL:
        return None
    csr.sort_indices()
    total = 0.0
    for k in range(counts.max()):  # a short row repeats its last entry, with no weight
        at = csr.indptr[:-1] + np.minimum(k, counts - 1)
        total = total + np.where(k < counts, csr.data[at], 0.0) * x[csr.indices[at]]
    return total


def _fixed_product(matrix: Any, x: TracedArray) -> Any:
    """Multiply a traced vector or matrix by a plain matrix, which may be sparse."""
    from scipy.sparse import csr_array

    if matrix.shape[1] != len(x):
        raise ValueError(f"a matrix of shape {matrix.shape} cannot multiply {len(x)} rows")
    if matrix.dtype.kind == "c":
        return _fixed_product(matrix.real, x) + 1j * _fixed_product(matrix.imag, x)
    tracer = x.tracer
    csr = csr_array(matrix, dtype=float, copy=True)
    if x.ndim == 1 and (found := _as_shifts(csr, x)) is not None:
        return found
    linear = Matrix(csr, math.prod(x.shape[1:]))
    nodes = [tracer.graph.product(linear, part) for part in tracer.nodes(x.T.whole())]
    return tracer.of_item(tracer.item(nodes), (matrix.shape[0], *x.shape[1:])[::-1]).T


def _product(function: Any, a: Any, b: Any) -> Any:
    a, b = (x if is_traced(x) or algebra.is_sparse(x) else np.asarray(x) for x in (a, b))
    if not 0 < min(a.ndim, b.ndim) <= max(a.ndim, b.ndim) <= 2:
        raise Untraceable("it multiplies stacks of matrices")
    if a.ndim == 2 and not is_traced(a):
        return _fixed_product(a, b)
    if b.ndim == 2 and not is_traced(b):
        return _fixed_product(b.T, a.T).T
    return np.sum(a * b if b.ndim == 1 else a[..., None, :] * b.T, axis=-1)


def _rules(rule: Callable[..., Any], names: str) -> dict[Any, Callable[..., Any]]:
    return {getattr(np, name): rule for name in names.split()}


_SQUARES = meanings.SumsOfSquares(lambda x: x.real**2 + x.imag**2)
_MOVES = "reshape ravel transpose swapaxes moveaxis roll flip fliplr flipud rot90 tile repeat take"
_MOVES += " squeeze expand_dims broadcast_to atleast_1d atleast_2d delete diagonal copy"
RULES.update(
    {
        "__call__": _each,
        "reduce": _reduce,
        "outer": lambda ufunc, a, b: ufunc(np.reshape(a, np.shape(a) + (1,) * np.ndim(b)), b),
        "other": operators.applied,
        "matrix": _fixed_product,
        **_rules(_each, "where"),
        **_rules(_each_of_first, "real imag angle sinc round nan_to_num interp"),
        **_rules(_move, _MOVES),
        **dict.fromkeys((np.fft.fftshift, np.fft.ifftshift), _move),
        **_rules(_split, "split array_split hsplit vsplit"),
        **_rules(_join, "concatenate stack hstack vstack dstack column_stack"),
        **_rules(_like, "zeros_like ones_like empty_like full_like"),
        **_rules(lambda function, x: function(np.zeros(x.shape, x.dtype)), "shape ndim size"),
        **_rules(lambda function, x: x.dtype == complex, "iscomplexobj"),
        **_rules(_product, "matmul dot"),
        **_rules(_reduction(np.maximum), "max amax"),
        **_rules(_reduction(np.minimum), "min amin"),
        np.sum: _reduction(np.add),
        np.prod: _reduction(np.multiply),
        np.mean: _mean,
        np.var: _shared(_SQUARES.variance),
        np.std: _shared(_SQUARES.standard_deviation),
        np.linalg.norm: _shared(_SQUARES.euclidean_norm),
        np.clip: _shared(meanings.clip),
        np.append: _append,
        np.pad: _pad,
        np.diff: _difference,
        np.outer: lambda function, a, b: np.ravel(a)[:, None] * np.ravel(b),
        np.vdot: lambda function, a, b: np.sum(np.conj(a) * b),
    }
)
