"""An exact solver for a positive definite block tridiagonal matrix that is split among ranks.

Each rank holds a chain whose end nodes it shares with its neighbours; a shared node's block and
right-hand side are the sums of both ranks' parts. A rank eliminates its other nodes, which
leaves a link between its two ends. Up to FAN ranks hand their links to a leader, where they form
a chain again, and the leaders do the same: O(log ranks) rounds in all.

Eliminating away from a shared node costs twice as much as towards it, so the last rank works
backwards in time. On two ranks, then, the factorisation costs no more than on one.
"""

import math

import numpy as np

from parlss.arrays import Array
from parlss.errors import ComputationError
from parlss.kkt import tridiagonal
from parlss.runtime.team import Team

FAN = 8


class NotDefinite(ComputationError):
    """Rounding has made the matrix singular."""


class Chain:
    """Collective. Factors D (nodes, m, m) and E (nodes − 1, m, m) in place.

    The last of several ranks passes them reversed, as `is_reversed` tells. An end that no
    neighbour shares may be a dummy: the identity, coupled to nothing. On one rank, the arrays may
    have a last axis of lanes.
    """

    def __init__(self, D: Array, E: Array, team: Team) -> None:
        self._team = team
        m = D.shape[1]
        sizes = m, math.prod(D.shape[3:])
        self._middle = not team.is_first and not team.is_last
        self._forward = tridiagonal.forward(*sizes)
        self._backward = tridiagonal.backward(*sizes)
        self._entry = E[0]
        self._U = D[self._middle :]
        self._C = E[self._middle :]
        self._count = len(self._C)
        self.failed = bool(tridiagonal.factor(*sizes)(self._count, self._U, self._C))
        if team.size == 1:
            # The last node is eliminated against a dummy.
            self._last = np.array([D[-1], D[-1]]), np.zeros_like(D[:1])
            self.failed |= bool(tridiagonal.factor(*sizes)(1, *self._last))
            return
        link = np.stack([np.eye(m), np.zeros((m, m)), D[-1]])  # start, coupling, end
        if self._middle and not self.failed:
            link[0] = D[0]
            link[1] = E[0]
            tridiagonal.fill_in(m)(self._count, self._U, self._C, link[0], link[1])
        self._group = team.split("links", team.rank // FAN)
        leaders = team.split("leaders", None if team.rank % FAN else 0)
        assert self._group is not None
        links = self._group.gather(link[::-1] if is_reversed(team) else link)
        self._above: Chain | None = None
        self._links = links
        if leaders is not None:
            D = _assemble(links[:, ::2])
            E = np.array(links[:, 1])
            if is_reversed(leaders):
                D = D[::-1].copy()
                E = E[::-1].swapaxes(1, 2).copy()
            self._above = Chain(D, E, leaders)
            self.failed |= self._above.failed

    def solve(self, right: Array) -> Array:
        """Collective. The solution (nodes, m) for this rank's part of `right`, which it spoils."""
        factors = (self._count, self._U, self._C)
        if self._team.size > 1:
            return self._solve_shared(right, factors)
        self._forward(*factors, right)
        ends = np.array([right[-1], np.zeros_like(right[-1])])
        self._forward(1, *self._last, ends)
        self._backward(1, *self._last, ends)
        right[-1] = ends[0]
        self._backward(*factors, right)
        return right

    def _solve_shared(self, right: Array, factors: tuple[int, Array, Array]) -> Array:
        order = -1 if is_reversed(self._team) else 1
        x = right if self._team.is_first else np.array(right[::order], order="C")
        inner = x[self._middle :]
        self._forward(*factors, inner)
        ends = np.stack([np.zeros_like(x[0]), x[-1]])
        if self._middle:
            x[-1] = 0.0
            self._backward(*factors, inner)
            ends[0] = x[0] - self._entry @ x[1]
        ends = self._solve_ends(ends[::order])[::order]
        if self._middle:
            x[0] = ends[0]
            x[1:] = right[1:]
            x[1] -= x[0] @ self._entry
            self._forward(*factors, inner)
        x[-1] = ends[1]
        self._backward(*factors, inner)
        return np.ascontiguousarray(x[::order])

    def outside(self) -> Array:
        """Collective. What eliminating all other ranks' nodes adds to this rank's two ends.

        With that, (2, m, m), its own chain has the same inverse as the whole has there.
        """
        if self._team.size == 1:
            return np.zeros((2, *self._entry.shape))
        assert self._group is not None
        sides = np.zeros((len(self._links), 2, *self._entry.shape))
        if self._above is not None:
            starts, ends = (symmetric(self._links[:, side]) for side in (0, 2))
            couplings = self._links[:, 1]
            sides[0, 0], sides[-1, 1] = self._above.outside()
            for i, c in enumerate(couplings[:-1]):
                sides[i + 1, 0] = ends[i] - c.T @ np.linalg.solve(starts[i] + sides[i, 0], c)
            for i, c in reversed(list(enumerate(couplings))[1:]):
                sides[i - 1, 1] = starts[i] - c @ np.linalg.solve(ends[i] + sides[i, 1], c.T)
        return self._group.scatter(sides)

    def _solve_ends(self, ends: Array) -> Array:
        assert self._group is not None
        pairs = self._group.gather(ends)
        if self._above is not None:
            nodes = self._above.solve(_assemble(pairs))
            pairs = np.stack([nodes[:-1], nodes[1:]], axis=1)
        return self._group.scatter(pairs)


def symmetric(upper: Array) -> Array:
    """Blocks in full, of which only the upper triangles count."""
    return np.triu(upper) + np.triu(upper, 1).swapaxes(-1, -2)


def is_reversed(team: Team) -> bool:
    return team.is_last and team.size > 1


def _assemble(pairs: Array) -> Array:
    """Sum each link's (start, end) values onto the nodes of their chain."""
    nodes = np.zeros((len(pairs) + 1, *pairs.shape[2:]))
    nodes[:-1] += pairs[:, 0]
    nodes[1:] += pairs[:, 1]
    return nodes
