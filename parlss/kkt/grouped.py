"""The KKT system of very many tiny blocks, condensed exactly to one block for each group of them.

PETSc's matrix and MINRES's vectors would take four times the memory of such blocks themselves.
Each node between two groups gives half of its cost to the one before it. For a start v_a and a
force λ on its end v_b, a group's own w then follows from its own Schur complement S_g:

    S_g w = ρ + F v_a − 2 G λ,        v_b = −2 (Gᵀ w + λ) = Φ v_a − W λ + g,

where F is of its first block and G of its last. That is a constraint with the multiplier λ, the
slack W in place of γ, and a cost v_aᵀ H v_a, which a change of variables makes |v|² again.
"""

from functools import partial

import numpy as np

from parlss.arrays import Array, times, turned
from parlss.kkt.blocks import Blocks, schur
from parlss.kkt.elimination import InPlace
from parlss.kkt.schur import Chain, NotDefinite
from parlss.kkt.system import KKT, Solve
from parlss.runtime.team import Team

GROUP = 16  # blocks
LARGEST_BLOCK, FEWEST_BLOCKS = 4, 200_000  # otherwise the memory saved does not pay for the work
LARGEST_GROWTH = 1e3  # in a group; its square is the condition of S_g


def kkt_of(blocks: Blocks, team: Team) -> KKT:
    """Collective. The form that suits these blocks."""
    count, m = blocks.d.shape[:2]
    if blocks.G is None or m > LARGEST_BLOCK or team.min(count) < FEWEST_BLOCKS:
        return KKT(blocks, team)
    return GroupedKKT(blocks, team)


class GroupedKKT(KKT):
    """At a γ where a group is too ill-conditioned, it is solved block by block, like any other."""

    def __init__(self, blocks: Blocks, team: Team) -> None:
        super().__init__(blocks, team)
        assert blocks.G is not None
        self._firsts = np.arange(0, self.count, GROUP)
        self._lasts = np.minimum(self._firsts + GROUP, self.count) - 1
        self._F = blocks.F[self._firsts]
        self._G = blocks.G[self._lasts]
        self._condensed: KKT | None = None

    @property
    def assembled(self) -> KKT:
        return self._condensed or self

    def through(self, solve: Solve, right: Array) -> Array:
        if self._condensed is None:
            return solve(right)
        return self.invert_with(right, False, partial(self._by_groups, solve))

    def factor_chain(self) -> bool:
        self._condensed = None
        D, E = self.store
        schur(self.shape, False)(*self.arrays, self.gammas, self.before, D, E)
        D[0] = np.eye(self.m)
        D[1:][self._firsts] -= self._F @ turned(self._F)
        D[1:][self._lasts] += self._G @ turned(self._G)
        E[self._firsts] = 0.0
        self._groups = Chain(InPlace(D, E, False), Team())
        if self.team.max(self._groups.failed):
            return super().factor_chain()
        X = self._at_ends(self._firsts, self._F)
        Y = self._at_ends(self._lasts, self._G)
        phi = -2 * turned(self._G) @ X[1]
        if not self.team.max(np.nan_to_num(abs(phi).max(), nan=np.inf)) < LARGEST_GROWTH:
            return super().factor_chain()
        W = 2 * np.eye(self.m) - 4 * turned(self._G) @ Y[1]
        self._T = T = self._changes(turned(self._F) @ X[0])
        blocks = Blocks(phi @ T[:-1], -T[1:], np.zeros(W.shape[:2]), slack=(W + turned(W)) / 2)
        condensed = KKT(blocks, self.team)
        try:
            condensed.factor(0.0)
        except NotDefinite:
            return super().factor_chain()
        self._condensed = condensed
        return False

    def _at_ends(self, rows: Array, blocks: Array) -> Array:
        """S_g⁻¹ times these blocks in those rows, at each group's first and last row."""
        found = np.empty((2, *blocks.shape))
        for column in range(self.m):
            nodes = np.zeros((self.count + 1, self.m))
            nodes[1:][rows] = blocks[..., column]
            w = self._groups.solve(nodes)[1:]
            found[..., column] = w[self._firsts], w[self._lasts]
        return found

    def _changes(self, costs: Array) -> Array:
        """T with Tᵀ H T = I, at both ends of each group. `costs` is what the groups add to H."""
        H = np.concatenate([costs, self.team.shift(costs[0], by=-1)[None]]) + np.eye(self.m) / 2
        H[0] += np.eye(self.m) / 2 * self.team.is_first
        return np.ascontiguousarray(turned(np.linalg.inv(np.linalg.cholesky(H))))

    def solve_chain(self, nodes: Array) -> Array:
        if self._condensed is None:
            return super().solve_chain(nodes)
        return self._by_groups(self._condensed.invert, nodes)

    def _by_groups(self, solve: Solve, nodes: Array) -> Array:
        """S⁻¹ nodes, where `solve` solves the condensed system."""
        condensed = self.assembled
        w = self._groups.solve(nodes.copy())[1:]
        in_v = np.zeros(self._T.shape[:2])
        in_v[:-1] = -times(turned(self._F @ self._T[:-1]), w[self._firsts])
        right = condensed.pack(w=2 * times(turned(self._G), w[self._lasts]), v=in_v)
        size = condensed.norm(right) or 1.0  # as `solve` expects a unit vector
        force, _, v = condensed.unpack(size * solve(right / size))
        nodes[1:][self._firsts] += times(self._F, times(self._T[:-1], v[:-1]))
        nodes[1:][self._lasts] -= 2 * times(self._G, force)
        return self._groups.solve(nodes)
