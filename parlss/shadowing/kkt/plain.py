"""The solver's kernels in NumPy, for hosts that forbid compiling.

Each takes its kernel's sizes, and then its arguments. Only dense blocks occur, because such a host
cannot trace a model either.
"""

from typing import Any

import numpy as np

from parlss.core.arrays import Array


def product(shape: Any, transpose: bool, count: int, *arguments: Any) -> int:
    F, G, d, factor, w, eta, v = arguments
    G = np.broadcast_to(G, F.shape)
    if transpose:
        v[:-1] += factor * np.einsum("jab,ja->jb", F, w)
        v[1:] += factor * np.einsum("jab,ja->jb", G, w)
        eta -= factor * np.einsum("ja,ja->j", d, w)
    else:
        w += factor * np.einsum("jab,jb->ja", F, v[:-1])
        w += factor * np.einsum("jab,jb->ja", G, v[1:])
        w -= factor * d * eta[:, None]
    return 0


def schur(shape: Any, reverse: bool, count: int, *arguments: Any) -> int:
    F, G, d, gamma, before, D, E = arguments
    G = np.broadcast_to(G, F.shape)
    previous = G if shape.identity else np.concatenate([before[None], G[:-1]])
    diagonal = F @ F.swapaxes(1, 2) + G @ G.swapaxes(1, 2) + d[:, :, None] * d[:, None]
    diagonal += gamma * np.eye(shape.m)
    links = previous @ F.swapaxes(1, 2)
    if reverse:
        D[:count] = diagonal[::-1]
        E[:count] = links[::-1].swapaxes(1, 2)
    else:
        D[1 : count + 1] = diagonal
        E[:count] = links
    return 0


def _solve(U: Array, right: Array, transpose: bool) -> Array:
    from scipy.linalg import solve_triangular

    return solve_triangular(U, right, trans=int(transpose), check_finite=False)


def factor(m: int, count: int, D: Array, E: Array) -> int:
    for j in range(count):
        try:
            D[j] = np.linalg.cholesky(D[j].T).T
        except np.linalg.LinAlgError:
            return j + 1
        E[j] = _solve(D[j], E[j], transpose=True)
        D[j + 1] -= E[j].T @ E[j]
    return 0


def fill_in(m: int, count: int, U: Array, C: Array, A: Array, Z: Array) -> int:
    for j in range(count):
        spike = _solve(U[j], Z.T, transpose=True).T
        A -= spike @ spike.T
        Z[:] = -spike @ C[j]
    return 0


def forward(m: int, count: int, U: Array, C: Array, x: Array) -> int:
    for j in range(count):
        x[j] = _solve(U[j], x[j], transpose=True)
        x[j + 1] -= x[j] @ C[j]
    return 0


def backward(m: int, count: int, U: Array, C: Array, x: Array) -> int:
    for j in reversed(range(count)):
        x[j] = _solve(U[j], x[j] - C[j] @ x[j + 1], transpose=False)
    return 0
