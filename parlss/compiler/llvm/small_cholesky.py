"""The three steps of `cholesky.py`, entry by entry, for tiny blocks."""

from typing import Any

from parlss.compiler.llvm.builder import Builder
from parlss.compiler.llvm.dense import Dense
from parlss.compiler.llvm.values import Buffer


def eliminate(
    k: Builder, m: int, D: Buffer, E: Buffer, following: Buffer | None, status: Any
) -> None:
    """Write one step of the factorisation. The kernel returns `status` if D is not definite."""
    each = Dense(k, m).range
    for r in each(m):
        for block, first in ((D, r), (E, 0)):
            for c in each(first, m):
                for i in each(r):
                    block[r, c] -= D[i, r] * block[i, c]
        with k.when(D[r, r] <= 0.0):
            k.leave(status)
        inverse = 1.0 / k.intrinsic("sqrt", D[r, r])
        for block, first in ((D, r), (E, 0)):
            for c in each(first, m):
                block[r, c] *= inverse
    if following is None:
        return
    for r in each(m):
        for c in each(r, m):
            for i in each(m):
                following[r, c] -= E[i, r] * E[i, c]


def substitute(k: Builder, m: int, U: Buffer, C: Buffer, x: Buffer, following: Buffer) -> None:
    dense = Dense(k, m)
    for r in dense.range(m):
        for i in dense.range(r):
            x[r] -= U[i, r] * x[i]
        x[r] *= 1.0 / U[r, r]  # the division then waits for nothing
    dense.add_product(following, -1.0, C, x, transpose=True)


def substitute_back(k: Builder, m: int, U: Buffer, C: Buffer, x: Buffer, following: Buffer) -> None:
    dense = Dense(k, m)
    dense.add_product(x, -1.0, C, following)
    for done in dense.range(m):
        r = m - 1 - done
        for c in dense.range(r + 1, m):
            x[r] -= U[r, c] * x[c]
        x[r] *= 1.0 / U[r, r]
