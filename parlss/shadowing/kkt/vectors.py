"""The vectors (w, η, v) of a KKT system, split among ranks.

A rank's part of a vector is flat: its w, then its η, then the v that start its blocks. The last
rank also has the final v.
"""

import numpy as np

from parlss.core.arrays import Array
from parlss.runtime.team import Team

Parts = tuple[Array, Array, Array]  # w, η, and v with both end nodes


class Vectors:
    """Packs and unpacks this rank's part. Only `joined`, `blank` and `views` are not collective."""

    def __init__(self, count: int, m: int, team: Team) -> None:
        self.team = team
        self.count = count
        self.m = m
        self.size = count * (2 * m + 1)
        if team.is_last:
            self.size += m

    def pack(
        self, w: Array | float = 0.0, eta: Array | float = 0.0, v: Array | None = None
    ) -> Array:
        """Make a vector from its parts. v has both end nodes, where the ranks' shares add."""
        x, parts = self.blank()
        for part, values in zip(parts, (w, eta, 0.0 if v is None else v), strict=True):
            part[:] = values
        if v is not None:
            self.hand_on(parts[2])
        return x

    def joined(self, parts: Parts) -> Array:
        """Make a vector from parts that `unpack` has given."""
        return np.concatenate([part.ravel() for part in parts])[: self.size]

    def unpack(self, x: Array) -> Parts:
        w, eta, v = self.views(x)
        if self.team.size == 1:
            return w, eta, v
        following = self.team.shift(v[0], by=-1)
        return w, eta, v if self.team.is_last else np.vstack([v, following])

    def norm(self, x: Array) -> float:
        return float(np.sqrt(self.team.sum(x @ x)))

    def blank(self) -> tuple[Array, Parts]:
        """Give an unfilled vector and its parts.

        Their v has room for a share of the next rank's node.
        """
        room = np.empty(self.size if self.team.is_last else self.size + self.m)
        room[self.size :] = 0.0
        return room[: self.size], self.views(room)

    def views(self, x: Array) -> Parts:
        first_eta = self.count * self.m
        first_v = first_eta + self.count
        w, v = (part.reshape(-1, self.m) for part in (x[:first_eta], x[first_v:]))
        return w, x[first_eta:first_v], v

    def hand_on(self, v: Array) -> None:
        """Add this rank's share of the last node to the next rank's first."""
        if self.team.size > 1:
            v[0] += self.team.shift(v[-1], by=1)
