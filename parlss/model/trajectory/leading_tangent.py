"""How a chain of matrices stretches one tangent, across the flow."""

import numpy as np

from parlss.compiler.llvm.builder import Builder
from parlss.compiler.llvm.compiler import kernel_or
from parlss.compiler.llvm.dense import Dense
from parlss.core.arrays import TINY, Array

AT_REST = 1e-20  # a |d|² below this is rounding, and no direction that the flow carries


def _carry_plainly(m: int, count: int, F: Array, d: Array, v: Array, squares: Array) -> int:
    for j in range(count):
        moved = F[j] @ v
        moved -= d[j] @ moved / (d[j] @ d[j] + AT_REST) * d[j]
        squares[j] = moved @ moved + TINY
        v[:] = moved / np.sqrt(squares[j])
    return 0


@kernel_or(_carry_plainly)
def _carry(k: Builder, m: int) -> None:
    """Replace v by the part of F v across d, scaled to length 1, and store each growth's square."""
    count = k.integer()
    F = k.array(m, m)
    d = k.array(m)
    v = k.array()
    squares = k.array()
    dense = Dense(k, m)
    moved = k.scratch(m)
    sums = k.scratch(3)
    for j in k.range(count):
        for i in dense.range(m):
            moved[i] = 0.0
        dense.add_product(moved, 1.0, F[j], v)
        sums[0] = 0.0
        sums[1] = AT_REST
        sums[2] = TINY
        for i in dense.range(m):
            sums[0] += d[j, i] * moved[i]
            sums[1] += d[j, i] * d[j, i]
        along = sums[0] * (1.0 / sums[1])
        for i in dense.range(m):
            moved[i] -= along * d[j, i]
            sums[2] += moved[i] * moved[i]
        squares[j] = sums[2]
        inverse = 1.0 / k.intrinsic("sqrt", sums[2])
        for i in dense.range(m):
            v[i] = moved[i] * inverse


def leading_growth(F: Array, d: Array, v: Array) -> tuple[Array, Array]:
    """Carry v through the blocks, and give the logarithm of its growth in each, and the last v."""
    count, m = d.shape
    v = v.copy()
    squares = np.empty(count)
    _carry(m)(count, F, d, v, squares)
    return np.log(squares) / 2, v
