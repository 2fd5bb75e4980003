"""Corrects a gradient that has too many entries to difference, along a few directions.

Those are where it is most in doubt. Random ones then show how much error is left in each entry.
"""

from collections.abc import Sequence

import numpy as np

from parlss.core.arrays import TINY, Array
from parlss.core.error_bars import widened_variance
from parlss.runs.moves import Moves

MOST_DOUBTED = 4
RANDOM = 3
INDEPENDENT = 1e-6  # of a direction's length, outside the earlier ones


def rounded(directions: Array) -> Array:
    """Round each column to two digits, as chaos would magnify those that vary with the ranks."""
    return np.round(directions / (abs(directions).max(axis=0) + TINY), 2)


def directions_of(
    moves: Moves, doubted: Array, random: int = RANDOM, patterns: Sequence[Array] | None = None
) -> list[Moves]:
    """Give moves that are orthogonal in the entries' units. `doubted` has gradients as columns.

    With `patterns`, those and a uniform change come first, and the gradients give what they leave.
    """
    scaled = rounded(np.nan_to_num(doubted[:, :MOST_DOUBTED]) * moves.units[:, None])
    size = len(moves.units)
    signs = np.random.default_rng(moves.seed).choice([-1.0, 1.0], (random, size))
    gradients = [(f"gradient {i}", x) for i, x in enumerate(scaled.T)]
    given = [("uniform", np.ones(size))]
    given += [(f"pattern {i}", rounded(x)) for i, x in enumerate(patterns or ())]
    wanted = gradients + given if patterns is None else given + gradients
    wanted += [(f"random {i}", x) for i, x in enumerate(signs)]
    basis = np.zeros((0, size))
    found = []
    for label, x in wanted:
        new = x - basis.T @ (basis @ x)
        if (length := np.linalg.norm(new)) > INDEPENDENT * np.linalg.norm(x):
            basis = np.vstack([basis, new / length])
            found.append(moves.along(new * moves.units, label))
    return found


def is_random(moves: Moves) -> bool:
    return moves.name.rpartition(" ")[0].endswith("random")


def is_gradient(moves: Moves, j: int) -> bool:
    """Tell whether a move is along the gradient of objective j."""
    return moves.name.endswith(f" gradient {j}")


def corrected(
    moves: Moves, gradient: Array, found: Sequence[tuple[Moves, Array, Array]]
) -> tuple[Array, Array]:
    """Correct a gradient (entries, objectives) by each direction's slopes, and give its error."""
    units = moves.units[:, None]
    shares = np.array([direction.units / moves.units for direction, *_ in found])
    lengths = np.linalg.norm(shares, axis=1, keepdims=True)
    basis = shares / lengths
    slopes, errors = (np.array([x[i] for x in found]) / lengths for i in (1, 2))
    misses = slopes - basis @ (gradient * units)
    random = [is_random(direction) for direction, *_ in found]
    count = sum(random)
    # A random direction's miss is that of a typical entry.
    left = widened_variance((misses[random] ** 2).sum(axis=0) / max(count, 1), count)
    unmeasured = np.maximum(1 - (basis**2).sum(axis=0), 0.0)
    variance = basis.T**2 @ errors**2 + np.outer(unmeasured, left)
    return gradient + basis.T @ misses / units, np.sqrt(variance) / units
