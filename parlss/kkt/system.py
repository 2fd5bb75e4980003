"""The KKT system of   minimise |v|² + |η|² + γ |w|²   subject to   C (v, η) − γ w = b,

where row j of C is  F_j v_j + G_j v_{j+1} − d_j η_j.  The schemes scale v and η so that the cost
has this plain form. In the order (w, η, v),

    K = [[−γI, C], [Cᵀ, I]],    and the Schur complement is  S = C Cᵀ + γI.

A rank's part of a vector is flat: its w, then its η, then the v that start its blocks. The last
rank also has the final v.
"""

from dataclasses import dataclass

import numpy as np

from parlss.arrays import Array
from parlss.kkt import plain, tridiagonal
from parlss.kkt.schur import Chain, NotDefinite, is_reversed
from parlss.native.builder import Builder
from parlss.native.compiler import kernel_or
from parlss.native.dense import Dense
from parlss.native.sparse import Sparse
from parlss.native.values import Buffer, Value
from parlss.runtime.team import Team


@dataclass(frozen=True)
class Blocks:
    """This rank's rows of C."""

    F: Array  # (blocks, m, m), or (blocks, entries) with a pattern
    G: Array | None  # like F; None stands for the identity
    d: Array  # (blocks, m)
    pattern: Array | None = None  # (m, m) booleans: the entries that F and G store


@dataclass(frozen=True)
class _Shape:
    """What the kernels are specialised for."""

    m: int
    identity: bool
    pattern: bytes | None

    def declare(self, k: Builder) -> tuple[Dense, Value, Buffer, Buffer, Buffer]:
        """The block operations, and the arguments: the count of blocks, F, G and d."""
        operations = Dense(k, self.m)
        inner = (self.m, self.m)
        if self.pattern is None:
            return operations, k.integer(), k.array(*inner), k.array(*inner), k.array(self.m)
        mask = np.frombuffer(self.pattern, dtype=bool).reshape(inner)
        entries = int(mask.sum())
        return Sparse(k, mask), k.integer(), k.array(entries), k.array(entries), k.array(self.m)


@kernel_or(plain.product)
def _product(k: Builder, shape: _Shape, transpose: bool) -> None:
    """w += C (v, η), or (v, η) += Cᵀ w."""
    m = shape.m
    (dense, count, F, G, d) = shape.declare(k)
    w = k.array(m)
    eta = k.array()
    v = k.array(m)
    for j in k.range(count):
        for block, node in ((F[j], v[j]), (None if shape.identity else G[j], v[j + 1])):
            target, source = (node, w[j]) if transpose else (w[j], node)
            if block is None:
                for i in dense.range(m):
                    target[i] += source[i]
            else:
                dense.add_product(target, 1.0, block, source, transpose)
        for i in dense.range(m):
            if transpose:
                eta[j] -= d[j, i] * w[j, i]
            else:
                w[j, i] -= d[j, i] * eta[j]


@kernel_or(plain.schur)
def _schur(k: Builder, shape: _Shape, reverse: bool) -> None:
    """The chain of S. Node 0 is the previous rank's last w, and node j + 1 this rank's w_j."""
    m = shape.m
    identity = shape.identity
    (dense, count, F, G, d) = shape.declare(k)
    gamma = k.real()
    before = k.array(*G.inner[1:])
    D = k.array(m, m)
    E = k.array(m, m)
    for j in k.range(count):
        diagonal, link = (D[count - 1 - j], E[count - 1 - j]) if reverse else (D[j + 1], E[j])
        for r in dense.range(m):
            for c in dense.range(m):
                diagonal[r, c] = d[j, r] * d[j, c]
                link[r, c] = 0.0 if not identity else F[j, r, c] if reverse else F[j, c, r]
            diagonal[r, r] += gamma + float(identity)
        dense.add_outer(diagonal, 1.0, F[j])
        if not identity:
            previous = k.either(j > 0, G[j - 1], before)
            dense.add_outer(diagonal, 1.0, G[j])
            dense.add_outer(link, 1.0, *((F[j], previous) if reverse else (previous, F[j])))


class KKT:
    """Every method is collective."""

    def __init__(self, blocks: Blocks, team: Team) -> None:
        self.blocks = blocks
        self.team = team
        self.count, self.m = blocks.d.shape
        self.size = self.count * (2 * self.m + 1) + team.is_last * self.m
        self.gamma: float | None = None
        G = np.eye(self.m)[None] if blocks.G is None else blocks.G
        self.before = team.shift(G[-1], by=1)  # the previous rank's last G
        pattern = None if blocks.pattern is None else blocks.pattern.tobytes()
        self._shape = _Shape(self.m, blocks.G is None, pattern)
        self.arrays = (self.count, blocks.F, G, blocks.d)
        with team.together():
            self._D = np.empty((self.count + 1, self.m, self.m))
            self._E = np.empty_like(self._D[1:])

    def factor(self, gamma: float) -> None:
        """Factor S for this γ, which the other methods then use."""
        if gamma == self.gamma:
            return
        self.team.pause()
        D = self._D
        E = self._E
        reverse = is_reversed(self.team)
        _schur(self._shape, reverse)(*self.arrays, gamma, self.before, D, E)
        D[-1 if reverse else 0] = np.eye(self.m) * self.team.is_first
        if self.team.is_first:
            E[0] = 0.0
        self._chain = Chain(D, E, self.team)
        self.gamma = None
        if self.team.max(self._chain.failed):
            raise NotDefinite(
                f"the Schur complement is singular to rounding at γ = {gamma:g}; try a larger "
                "--regularization, a shorter --block, or --scheme shooting for a badly scaled model"
            )
        self.gamma = gamma

    def inverse_blocks(self) -> tuple[Array, Array]:
        """The blocks (j, j) and (j, j + 1) of S⁻¹, from the previous rank's last w on."""
        assert self.gamma is not None
        n = self.count
        outside = self._chain.outside()
        with self.team.together():
            D = np.empty((n + 2, self.m, self.m))
            E = np.empty_like(D[1:])
            _schur(self._shape, False)(*self.arrays, self.gamma, self.before, D, E)
            D[0] = np.eye(self.m) if self.team.is_first else outside[0]
            D[n] += outside[1]
            D[n + 1] = np.eye(self.m)  # a dummy, against which the last node is eliminated
            E[n] = 0.0
            E[0] *= not self.team.is_first
            is_singular = tridiagonal.factor(self.m)(n + 1, D, E)
        if self.team.max(is_singular):
            raise NotDefinite("the Schur complement is singular to rounding; try a shorter --block")
        tridiagonal.invert(self.m)(n + 1, D, E)
        return D[:-1], E[:-1]

    def pack(
        self, w: Array | float = 0.0, eta: Array | float = 0.0, v: Array | None = None
    ) -> Array:
        """A vector from its parts. v has both end nodes; the ranks' shares of a node are added."""
        x = np.zeros(self.size)
        n = self.count
        m = self.m
        x[: n * m].reshape(n, m)[:] = w
        x[n * m : n * (m + 1)] = eta
        if v is not None:
            own = x[n * (m + 1) :].reshape(-1, m)
            own[:] = v[: len(own)]
            own[0] += self.team.shift(v[-1], by=1)
        return x

    def unpack(self, x: Array) -> tuple[Array, Array, Array]:
        """w, η, and v with both end nodes."""
        n = self.count
        m = self.m
        v = x[n * (m + 1) :].reshape(-1, m)
        following = self.team.shift(v[0], by=-1)
        v = v if self.team.is_last else np.vstack([v, following])
        return x[: n * m].reshape(n, m), x[n * m : n * (m + 1)], v

    def multiply(self, x: Array) -> Array:
        """K x."""
        assert self.gamma is not None
        w, eta, v = self.unpack(x)
        constraint = -self.gamma * w
        self._product(False, constraint, eta, v)
        return self._with_transpose(constraint, eta, v, w)

    def constraints(self, v: Array) -> Array:
        """Not collective. C (v, 0), for a v with both end nodes."""
        rows = np.zeros((self.count, self.m))
        self._product(False, rows, np.zeros(self.count), v)
        return rows

    def invert(self, right: Array, definite: bool = False) -> Array:
        """K⁻¹ right, from K = L diag(−S, I) Lᵀ.

        `definite` drops that minus sign, which gives MINRES its positive definite preconditioner.
        The preconditioned matrix has the eigenvalues ±1 alone, whatever γ is.
        """
        b, eta, v = self.unpack(right)
        nodes = np.zeros((self.count + 1, self.m))
        nodes[1:] = -b
        if self.team.max(eta.any() or v.any()):
            self._product(False, nodes[1:], eta, v)
        solution = self._chain.solve(nodes)[1:]
        w = -solution if definite else solution
        return self._with_transpose(w, eta, v, -w)

    def norm(self, x: Array) -> float:
        return float(np.sqrt(self.team.sum(x @ x)))

    def _with_transpose(self, first: Array, eta: Array, v: Array, w: Array) -> Array:
        """The vector (first, (η, v) + Cᵀ w)."""
        eta = eta.copy()
        v = v.copy()
        if not self.team.is_last:
            v[-1] = 0.0
        self._product(True, np.ascontiguousarray(w), eta, v)
        return self.pack(first, eta, v)

    def _product(self, transpose: bool, w: Array, eta: Array, v: Array) -> None:
        _product(self._shape, transpose)(*self.arrays, w, eta, v)
