"""An exact solver for a positive definite block tridiagonal matrix that is split among ranks.

Each rank holds a chain whose end nodes it shares with its neighbours; a shared node's block and
right-hand side are the sums of both ranks' parts. A rank eliminates its other nodes, which
leaves a link between its two ends. Up to FAN ranks hand their links to a leader, where they form
a chain again, and the leaders do the same: O(log ranks) rounds in all.

Eliminating away from a shared node costs twice as much as towards it, so the last rank works
backwards in time. On two ranks, then, the factorisation costs no more than on one.
"""

import numpy as np

from parlss.core.arrays import Array
from parlss.core.errors import ComputationError
from parlss.runtime.team import Team
from parlss.shadowing.kkt.elimination import Elimination, InPlace

FAN = 8


class NotDefinite(ComputationError):
    """Rounding has made the matrix singular."""


class Chain:
    """Collective. Joins the ranks' own parts, which `is_middle` and `is_reversed` describe.

    An end that no neighbour shares may be a dummy: the identity, coupled to nothing.
    """

    def __init__(self, own: Elimination, team: Team) -> None:
        self._team = team
        self._own = own
        self.failed = own.failed
        if team.size == 1:
            # The last node is eliminated against a dummy.
            self._last = InPlace(np.array([own.end, own.end]), np.zeros((1, *own.end.shape)), False)
            self.failed |= self._last.failed
            return
        link = np.stack([np.eye(len(own.end)), np.zeros_like(own.end), own.end])
        if is_middle(team):
            link[:2] = own.start, own.coupling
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
            self._above = Chain(InPlace(D, E, is_middle(leaders)), leaders)
            self.failed |= self._above.failed

    def solve(self, right: Array) -> Array:
        """Collective. Solve for this rank's right-hand side (nodes, m), and overwrite that."""
        if self._team.size > 1:
            return self._solve_shared(right)
        self._own.forward(right)
        ends = np.zeros((2, *right.shape[1:]))
        ends[0] = right[-1]
        self._last.forward(ends)
        self._last.backward(ends)
        right[-1] = ends[0]
        self._own.backward(right)
        return right

    def _solve_shared(self, right: Array) -> Array:
        own = self._own
        middle = is_middle(self._team)
        order = -1 if is_reversed(self._team) else 1
        x = right if self._team.is_first else np.array(right[::order], order="C")
        inner = x[1:] if middle else x
        own.forward(inner)
        ends = np.stack([np.zeros_like(x[0]), x[-1]])
        if middle:
            x[-1] = 0.0
            own.backward(inner)
            ends[0] = x[0] - own.entry @ x[1]
        ends = self._solve_ends(ends[::order])[::order]
        if middle:
            x[0] = ends[0]
            x[1:] = right[1:]
            x[1] -= x[0] @ own.entry
            own.forward(inner)
        x[-1] = ends[1]
        own.backward(inner)
        return np.ascontiguousarray(x[::order])

    def outside(self) -> Array:
        """Collective. Give the blocks (2, m, m) that eliminating the other ranks adds to its ends.

        With them added, the inverse of this rank's own chain equals its part of the whole inverse.
        """
        if self._team.size == 1:
            return np.zeros((2, *self._own.end.shape))
        assert self._group is not None
        sides = np.zeros((len(self._links), 2, *self._own.end.shape))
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
    """Fill in symmetric blocks from their upper triangles."""
    return np.triu(upper) + np.triu(upper, 1).swapaxes(-1, -2)


def is_middle(team: Team) -> bool:
    return not team.is_first and not team.is_last


def is_reversed(team: Team) -> bool:
    return team.is_last and team.size > 1


def _assemble(pairs: Array) -> Array:
    """Sum each link's (start, end) values onto the nodes of their chain."""
    nodes = np.zeros((len(pairs) + 1, *pairs.shape[2:]))
    nodes[:-1] += pairs[:, 0]
    nodes[1:] += pairs[:, 1]
    return nodes
