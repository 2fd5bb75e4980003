"""Products with matrices, dense or sparse, and small linear systems."""

import functools
import operator
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from parlss.compiler.front.dispatch import (
    FUNCTIONS,
    REPLACED,
    TracedWhole,
    Untraceable,
    concrete,
    elementwise,
    is_traced,
    objects,
    plain,
    wrap,
)
from parlss.compiler.front.library.complexes import Complex, is_complex
from parlss.compiler.front.library.elementary import where
from parlss.compiler.front.symbols import Symbol, node_of
from parlss.compiler.llvm.linear import LinearMap, Matrix
from parlss.core.arrays import Array

# A product with more entries stays one operation. One with fewer is written out, so that its
# rows merge with those around them.
LARGEST_WRITTEN_OUT = 4096
# The most rows of a determinant that is expanded, as its minors take n 2ⁿ nodes.
LARGEST_EXPANDED = 7
LARGEST_SOLVED = 24  # the most unknowns of a traced matrix, as its elimination takes n³ nodes


def apply_map(linear: LinearMap, x: Array) -> Array:
    """Apply a linear map to a flat array of real scalars, some of which are traced."""
    graph = next(item.graph for item in x if type(item) is Symbol)
    nodes = graph.linear(linear, [node_of(graph, item) for item in x])
    found = np.empty(len(nodes), dtype=object)
    found[:] = [Symbol(graph, node) for node in nodes]
    return found


def is_sparse(x: Any) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(x)


def fixed_product(matrix: Any, x: Any) -> Any:
    """Multiply a vector or a matrix by a plain matrix, which may be sparse."""
    from scipy.sparse import csr_array

    if isinstance(x, TracedWhole):
        return x.times(matrix)
    x = wrap(objects(x))
    if not is_traced(x):
        return matrix @ concrete(x)
    if matrix.shape[1] != len(x):
        raise ValueError(f"a matrix of shape {matrix.shape} cannot multiply {len(x)} rows")
    if matrix.dtype.kind == "c":
        return fixed_product(matrix.real, x) + 1j * fixed_product(matrix.imag, x)
    if any(map(is_complex, x.flat)):
        return elementwise(Complex, fixed_product(matrix, x.real), fixed_product(matrix, x.imag))
    csr = csr_array(matrix, dtype=float, copy=True)
    vectors = plain(x).reshape(len(x), -1).T
    if csr.nnz * len(vectors) > LARGEST_WRITTEN_OUT:
        rows = apply_map(Matrix(csr, len(vectors)), vectors.ravel()).reshape(len(vectors), -1).T
    else:
        spans = map(slice, csr.indptr, csr.indptr[1:])
        rows = objects([[sum(v[csr.indices[at]] * csr.data[at]) for v in vectors] for at in spans])
    return wrap(rows.reshape(matrix.shape[0], *x.shape[1:]))


class Combination:
    """A sum of sparse matrices with traced factors, as in `(p.nu * L + A) @ u`."""

    __array_ufunc__ = None

    def __init__(self, terms: list[tuple[Any, Any]]) -> None:
        self.terms = terms

    def __add__(self, other: Any) -> "Combination":
        return Combination(
            self.terms + (other.terms if type(other) is Combination else [(1, other)])
        )

    def __mul__(self, factor: Any) -> Any:
        if np.ndim(factor):
            return self @ factor if hasattr(self.terms[0][1], "getH") else NotImplemented
        return Combination([(factor * own, matrix) for own, matrix in self.terms])

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Combination":
        return self * -1

    def __sub__(self, other: Any) -> "Combination":
        return self + -other

    def __rsub__(self, other: Any) -> "Combination":
        return -self + other

    def __truediv__(self, divisor: Any) -> "Combination":
        return self * (1 / divisor)

    def __matmul__(self, x: Any) -> Any:
        return sum(factor * (matrix @ x) for factor, matrix in self.terms)

    dot = __matmul__


def _scaled(name: str, a: Any, b: Any) -> Any:
    """Apply an operator to a traced number and a sparse matrix."""
    matrix, factor = (a, b) if type(b) is Symbol else (b, a)
    if is_sparse(matrix):
        matrix = Combination([(1, matrix)])
    if type(matrix) is Combination and (name == "mul" or (name == "truediv" and factor is b)):
        return getattr(operator, name)(matrix, factor)
    return NotImplemented


def _is_fixed(matrix: Any, other: Any) -> bool:
    """Tell whether this matrix is plain, and large or sparse enough for `fixed_product`."""
    if is_sparse(matrix):
        return True
    if np.ndim(matrix) != 2 or np.ndim(other) not in (1, 2) or is_traced(matrix):
        return False
    vectors = np.size(other) // max(np.shape(matrix))
    return np.size(matrix) * max(1, vectors) > LARGEST_WRITTEN_OUT


def _product(usual: Callable[..., Any]) -> Callable[..., Any]:
    def product(a: Any, b: Any, out: Any = None) -> Any:
        if _is_fixed(a, b):
            found = fixed_product(a if is_sparse(a) else np.asarray(concrete(a)), b)
        elif _is_fixed(b, a):
            turned = b.T if is_sparse(b) else np.asarray(concrete(b)).T
            found = fixed_product(turned, objects(a).T).T
        else:
            found = wrap(usual(plain(a), plain(b)))
        if out is not None:
            (out[0] if isinstance(out, tuple) else out)[...] = found
        return found

    return product


def _eliminate(a: Any, right: Any) -> tuple[list[Any], Any]:
    """Bring the rows of a and right to triangular form, by pivoting. Also give the swaps' sign."""
    n = len(a)
    if np.shape(a) != (n, n) or n > LARGEST_SOLVED:
        raise Untraceable(f"a traced matrix must be square, with at most {LARGEST_SOLVED} rows")
    rows = list(wrap(np.column_stack([objects(a), objects(right)])))
    sign = 1.0
    for i in range(n):
        for j in range(i + 1, n):
            swap = abs(rows[j][i]) > abs(rows[i][i])
            rows[i], rows[j] = np.where(swap, rows[j], rows[i]), np.where(swap, rows[i], rows[j])
            sign = where(swap, -sign, sign)
        for j in range(i + 1, n):
            rows[j] = rows[j] - rows[i] * (rows[j][i] / rows[i][i])
    return rows, sign


def solve(a: Any, b: Any, **hints: Any) -> Any:
    if hints.get("transposed"):
        a = objects(a).T
    if not is_traced(a):
        return np.linalg.inv(concrete(a)) @ wrap(objects(b))
    if is_traced(b) and _is_steady(a):  # its inverse is then computed once, before the steps
        return inverse(a) @ wrap(objects(b))
    rows, _ = _eliminate(a, b)
    n = len(rows)
    x = [row[n:] for row in rows]
    for i in reversed(range(n)):
        x[i] = (x[i] - sum(rows[i][j] * x[j] for j in range(i + 1, n))) / rows[i][i]
    return wrap(objects(x).reshape(np.shape(b)))


def _is_steady(a: Any) -> bool:
    """Tell whether a real matrix depends on the parameters alone."""
    entries = objects(a).ravel()
    if any(map(is_complex, entries)):
        return False
    symbols = [x for x in entries if type(x) is Symbol]
    leaves = symbols[0].graph.leaves([x.node for x in symbols])
    return all(kind in ("parameter", "constant") for kind, _ in leaves)


def inverse(a: Any) -> Any:
    return solve(a, np.eye(len(a)))


def _expanded(a: Any) -> Any:
    """Expand a determinant by minors, which has a slope even where the matrix is singular."""

    @functools.cache
    def minor(columns: tuple[int, ...]) -> Any:
        row = a[len(a) - len(columns)]
        if len(columns) == 1:
            return row[columns[0]]
        return sum(
            (-1) ** i * row[column] * minor(columns[:i] + columns[i + 1 :])
            for i, column in enumerate(columns)
        )

    return minor(tuple(range(len(a))))


def determinant(a: Any) -> Any:
    if np.shape(a) == (len(a), len(a)) and len(a) <= LARGEST_EXPANDED:
        return _expanded(objects(a))
    rows, product = _eliminate(a, np.zeros((len(a), 0)))
    for i, row in enumerate(rows):
        product = product * row[i]
    return product


FUNCTIONS["scaled"] = _scaled
REPLACED.update(
    {
        np.matmul: _product(np.matmul),
        np.dot: _product(np.dot),
        np.linalg.solve: solve,
        np.linalg.inv: inverse,
        np.linalg.det: determinant,
    }
)
