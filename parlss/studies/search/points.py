"""A point of a search: its parameters, its means, and the values that derive from them."""

from dataclasses import dataclass

import numpy as np

from parlss.core.arrays import Array, all_finite
from parlss.core.errors import InputError
from parlss.model.derived import Derived
from parlss.studies.search.surface import Surface


@dataclass(frozen=True)
class Point:
    p: Array  # all the parameters
    means: Array
    noise: Array  # (rows, means): rows e such that eᵀe is the means' covariance
    values: Array  # the means, then the derived values
    chain: Array  # (derived values, means): the Jacobian between those
    is_moving: bool

    @property
    def errors(self) -> Array:
        return np.linalg.norm(self.chained(self.noise.T), axis=1)

    def chained(self, changes: Array) -> Array:
        """Give the changes of all the values, for these changes (means, columns) of the means."""
        return np.vstack([changes, self.chain @ changes])

    def slopes_of(self, index: int) -> Array:
        """Give the slopes of one of the values in the means."""
        count = len(self.means)
        return np.eye(1, count, index)[0] if index < count else self.chain[index - count]


def point_of(
    p: Array, means: Array, noise: Array, derived: Derived, is_moving: bool
) -> Point | None:
    """Make a point, or give None if a needed derived value or its slope is not finite there."""
    derived.note_gaps(means, p)
    values = np.append(means, derived.values(means, p))
    if not all_finite(values):
        return None
    try:
        chain = derived.in_means(means, p, 10 * np.linalg.norm(noise, axis=0))
    except InputError:
        return None
    return Point(p, means, noise, values, chain, is_moving)


@dataclass(frozen=True)
class Local:
    """Holds all that a search knows at its centre."""

    point: Point
    surface: Surface
    route: str  # where the slopes come from
    units: Array  # (unknowns,)
    duals: Array  # (directions, unknowns): turns a move of the unknowns into the surface's offsets
    slopes: Array  # (means, unknowns)
    direct: Array  # (derived values, unknowns): their slopes at fixed means
    spread: float  # of the latest runs about the centre, in units

    @property
    def jacobian(self) -> Array:
        """The slopes (values, unknowns)."""
        jacobian = self.point.chained(self.slopes)
        jacobian[len(self.slopes) :] += self.direct
        return jacobian
