"""A bundle is several trajectories that go through the same code at once, in vector lanes.

Each array that depends on the trajectory then has one more axis, the last. Each lane has its own γ,
but otherwise a bundle takes only the usual way. A trajectory that needs another, or a warning of
its own, departs and is solved again alone. So no answer depends on the bundle it was in.
"""

from typing import Any

import numpy as np

from parlss.errors import ComputationError


class Lanes:
    """`shape` is () for a trajectory that is alone, or (count,) for a bundle."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.departed = np.zeros(shape, dtype=bool)

    def take(self, is_unusual: Any) -> bool:
        """Whether to take an unusual way, which any true entry asks for. A bundle never does."""
        if not self.shape:
            return bool(np.count_nonzero(is_unusual))
        self.departed |= (self.departed | is_unusual).reshape(-1, *self.shape).any(axis=0)
        if self.departed.all():
            raise ComputationError("no trajectory is left in the bundle")
        return False

    def disband(self) -> None:
        """Before a way that is unusual for the bundle as a whole."""
        self.take(True)


ALONE = Lanes(())
