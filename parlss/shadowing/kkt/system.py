"""The KKT system of   minimise |v|² + |η|² + γ |w|²   subject to   C (v, η) − γ w = b,

where row j of C is  F_j v_j + G_j v_{j+1} − d_j η_j.  The schemes scale v and η so that the cost
has this plain form. In the order (w, η, v),

    K = [[−γI, C], [Cᵀ, I]],    and the Schur complement is  S = C Cᵀ + γI.
"""

from collections.abc import Iterator

import numpy as np

from parlss.core.arrays import Array
from parlss.runtime.team import Team
from parlss.shadowing.kkt import tridiagonal
from parlss.shadowing.kkt.blocks import Blocks, Shape, product, schur
from parlss.shadowing.kkt.elimination import Elimination, InPlace, Lean
from parlss.shadowing.kkt.schur import Chain, NotDefinite, is_middle, is_reversed
from parlss.shadowing.kkt.vectors import Parts, Vectors

CACHED_NUMBERS = 2**16  # the numbers in a piece of D, and of E, that still stays in cache


class KKT(Vectors):
    """Holds this rank's rows of K, and applies K and its inverse. Every method is collective."""

    def __init__(self, blocks: Blocks, team: Team) -> None:
        super().__init__(len(blocks.d), blocks.d.shape[1], team)
        self.blocks = blocks
        self.shape = Shape.of(blocks)
        self.gamma = np.nan  # the γ at which S is factored
        G = np.eye(self.m)[None] if blocks.G is None else blocks.G
        self.before = team.shift(G[-1], by=1)  # the previous rank's last G
        self.arrays = (self.count, blocks.F, G, blocks.d)
        with team.together():
            if blocks.pattern is None:
                self._store = self._chain_arrays(self.count)
            else:
                self._links = blocks.pattern.astype(float) @ blocks.pattern.T > 0
                self._store = Lean.store(self.count, self._links)

    def factor(self, gamma: float) -> None:
        """Factor S for this γ, which the other methods then use."""
        if gamma == self.gamma:
            return
        self.team.pause()
        self.gamma = gamma
        middle = is_middle(self.team)
        if self.blocks.pattern is None:
            own: Elimination = InPlace(*self._piece(range(self.count), *self._store), middle)
        else:
            own = Lean(self._pieces(), self._links, self._store, middle)
        self._chain = Chain(own, self.team)
        if self.team.max(self._chain.failed):
            self.gamma = np.nan
            raise NotDefinite(
                f"the Schur complement is singular to rounding at γ = {gamma:g}; try a larger "
                "--regularization, a shorter --block, or --scheme shooting for a badly scaled model"
            )

    def _chain_arrays(self, count: int) -> tuple[Array, Array]:
        D = np.empty((count + 1, self.m, self.m))
        return D, np.empty_like(D[1:])

    def _pieces(self) -> Iterator[tuple[Array, Array]]:
        """Give the blocks of S in pieces that stay in cache. Each piece overwrites the last."""
        count = max(2, CACHED_NUMBERS // self.m**2)
        D, E = self._chain_arrays(count)
        parts = [range(j, min(j + count, self.count)) for j in range(0, self.count, count)]
        for part in parts[::-1] if is_reversed(self.team) else parts:
            yield self._piece(part, D[: len(part) + 1], E[: len(part)])

    def _piece(self, part: range, D: Array, E: Array) -> tuple[Array, Array]:
        """Fill in these blocks' part of the chain of S."""
        _, F, G, d = self.arrays
        reverse = is_reversed(self.team)
        before = G[part.start - 1] if part.start else self.before
        rows = (x[part.start :] for x in (F, G, d))
        schur(self.shape, reverse)(len(part), *rows, self.gamma, before, D, E)
        D[-1 if reverse else 0] = 0.0
        if self.team.is_first and not part.start:
            D[0] = np.eye(self.m)
            E[0] = 0.0
        return D, E

    def inverse_blocks(self) -> tuple[Array, Array]:
        """Give the blocks (j, j) and (j, j + 1) of S⁻¹, from the previous rank's last w on."""
        n = self.count
        outside = self._chain.outside()
        with self.team.together():
            D, E = self._chain_arrays(n + 1)
            schur(self.shape, False)(*self.arrays, self.gamma, self.before, D, E)
            D[0] = np.eye(self.m) if self.team.is_first else outside[0]
            D[n] += outside[1]
            D[n + 1] = np.eye(self.m)  # a dummy, against which the last node is eliminated
            E[n] = 0.0
            if self.team.is_first:
                E[0] = 0.0
            is_singular = tridiagonal.factor(self.m)(n + 1, D, E)
        if self.team.max(is_singular):
            raise NotDefinite("the Schur complement is singular to rounding; try a shorter --block")
        tridiagonal.invert(self.m)(n + 1, D, E)
        return D[:-1], E[:-1]

    def residual(self, right: Array, x: Array) -> Array:
        """Compute right − K x."""
        w, eta, v = self.unpack(x)
        rest, parts = self.blank()
        np.subtract(right, x, out=rest)
        parts[0][:] = self.views(right)[0]
        if self.gamma:
            parts[0][:] += self.gamma * w
        self._product(False, -1.0, parts[0], eta, v)
        self._product(True, -1.0, w, *parts[1:])
        self.hand_on(parts[2])
        return rest

    def constraints(self, v: Array) -> Array:
        """Compute C (v, 0), for a v that has both end nodes. This is not collective."""
        rows = np.zeros(self.blocks.d.shape)
        self._product(False, 1.0, rows, np.zeros(self.count), v)
        return rows

    def invert(self, right: Array, definite: bool = False) -> Array:
        """Compute K⁻¹ right, from K = L diag(−S, I) Lᵀ.

        `definite` drops that minus sign, which gives MINRES its positive definite preconditioner.
        The preconditioned matrix has the eigenvalues ±1 alone, whatever γ is.
        """
        b, eta, v = self.unpack(right)
        nodes = self._nodes(b, 1.0 if definite else -1.0)
        if v.any() or eta.any():
            self._product(False, -1.0 if definite else 1.0, nodes[1:], eta, v)
        w = self._chain.solve(nodes)[1:]
        x, parts = self.blank()
        parts[0][:] = w
        x[b.size :] = right[b.size :]
        self._product(True, -1.0, *parts)
        self.hand_on(parts[2])
        return x

    def respond(self, b: Array) -> Parts:
        """Compute K⁻¹ (b, 0, 0), for a right-hand side that has only constraint rows."""
        w = self._chain.solve(self._nodes(b, -1.0))[1:]
        eta = np.zeros(self.count)
        v = np.full((self.count + 1, self.m), 0.0)  # `zeros` gets no huge pages
        self._product(True, -1.0, w, eta, v)
        if self.team.size > 1:
            self.hand_on(v)
            following = self.team.shift(v[0], by=-1)
            if not self.team.is_last:
                v[-1] = following
        return w, eta, v

    def _nodes(self, b: Array, factor: float) -> Array:
        """Make a right-hand side for S from factor × b.

        Its first node is the previous rank's last w.
        """
        nodes = np.empty((self.count + 1, self.m))
        nodes[0] = 0.0
        np.multiply(b, factor, out=nodes[1:])
        return nodes

    def _product(self, transpose: bool, factor: float, w: Array, eta: Array, v: Array) -> None:
        product(self.shape, transpose)(*self.arrays, factor, w, eta, v)
