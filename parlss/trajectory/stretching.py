"""How a chain of matrices stretches one tangent, across the flow."""

import math

import numpy as np

from parlss.arrays import TINY, Array
from parlss.native.builder import Builder
from parlss.native.compiler import kernel_or
from parlss.native.dense import Dense

AT_REST = 1e-20  # a |d|² below this is rounding, and no direction that the flow carries


def _carry_plainly(
    m: int, lanes: int, count: int, F: Array, d: Array, v: Array, squares: Array
) -> int:
    for j in range(count):
        moved = F[j] @ v
        moved -= d[j] @ moved / (d[j] @ d[j] + AT_REST) * d[j]
        squares[j] = moved @ moved + TINY
        v[:] = moved / np.sqrt(squares[j])
    return 0


@kernel_or(_carry_plainly)
def _carry(k: Builder, m: int, lanes: int) -> None:
    """v ← F v across d, scaled to length 1, with the square of each growth."""
    count = k.integer()
    F = k.array(m, m, lanes=lanes)
    d = k.array(m, lanes=lanes)
    v = k.array(lanes=lanes)
    squares = k.array(lanes=lanes)
    dense = Dense(k, m)
    moved = k.scratch(m, lanes=lanes)
    sums = k.scratch(3, lanes=lanes)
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


def stretching(F: Array, d: Array, v: Array) -> tuple[Array, Array]:
    """The logarithm of the growth in each block, and the last v. d is (blocks, m), or in lanes."""
    count, m, *lanes = d.shape
    v = np.multiply.outer(v, np.ones(lanes))
    squares = np.empty((count, *lanes))
    _carry(m, math.prod(lanes))(count, F, d, v, squares)
    return np.log(squares) / 2, v
