"""Stable variables that the chaos drives far harder than they drive it.

Such is a bulk temperature. It hardly fluctuates, so on its own scale any real change of it is
huge, and the least-norm shadow would rather distort the chaos than move it. Its scale is raised to
the one on which both couplings are equal.
"""

import numpy as np

from parlss.core.arrays import TINY, Array
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.trajectory.tangents import scaled_tangents
from parlss.survey.scales.passive import with_passive_variables

LARGEST_STATE = 256  # the most variables that are examined, as every direction is carried
STRETCHES = 8  # the stretches of the sample over which couplings are measured
# A group's scale is raised only by at least LEAST_FACTOR, and only if that factor times the
# stretches for which the group remembers is at least LEAST_REMEMBERED. Among variables that need no
# raising, Lorenz 96 gave factors up to 2.3, and the points of Kuramoto–Sivashinsky beside its
# walls, which forget at once, gave 4.3.
LEAST_FACTOR, LEAST_REMEMBERED = 3.0, 6.0
# The weakest coupling that is assumed, which limits the factor of a passive variable.
FAINTEST = 2e-4
GROUPS = 4  # the most groups that get a factor of their own
SQUARINGS = 6


def with_driven_variables(dynamics: Dynamics, states: Array, edges: Array, spreads: Array) -> Array:
    """Raise the scales of a chaotic system's driven variables.

    `spreads` are the scales as they were before `spreads.balanced` raised any.
    """
    m = dynamics.size
    fewest_in_chaos = 3 if dynamics.dilates else 1
    if not dynamics.traits.is_compiled or m <= fewest_in_chaos:
        return dynamics.scale
    if m > LARGEST_STATE:
        return with_passive_variables(dynamics, states, edges)
    stretch = states[: STRETCHES + 1], edges[: STRETCHES + 1]
    maps = scaled_tangents(dynamics, *stretch, np.eye(m), dynamics.unforced, None)[0]
    squares = _rescaled((maps**2).mean(axis=0), spreads / dynamics.scale)
    factors = np.ones(m)
    for _ in range(GROUPS):
        group, factor = _most_one_sided(_rescaled(squares + FAINTEST**2 / m, factors))
        if not LEAST_FACTOR <= factor < np.inf:
            break
        kept = _kept(maps[:, group[:, None], group])
        if kept >= 1 or factor < LEAST_REMEMBERED * (1 - kept):
            break
        factors[group] *= factor
    raised = factors * spreads
    # Only one that acts on the lively variables can be harmed by too large a scale.
    is_lively = (factors == 1) & (spreads == dynamics.scale)
    feeds_back = (factors > 1) & (squares[is_lively].sum(axis=0) > FAINTEST**2)
    scale = np.where(feeds_back, raised, np.maximum(raised, dynamics.scale))
    if np.count_nonzero(np.linalg.multi_dot(maps[::-1]), axis=1).min() >= m / 2:
        return scale  # most variables act on each, so too few are passive to outweigh the rest
    passive = with_passive_variables(dynamics, states, edges)
    return np.where(passive > dynamics.scale, np.maximum(scale, passive), scale)


def _rescaled(squares: Array, factors: Array) -> Array:
    return squares * (factors / factors[:, None]) ** 2


def _most_one_sided(squares: Array) -> tuple[Array, float]:
    """Find the most driven group of variables, and the factor on its scale that balances it.

    `squares[i, j]` is the mean square of j's effect on i.
    """
    lasting = squares
    for _ in range(SQUARINGS):
        lasting = lasting @ lasting
        lasting = lasting / lasting.max()
    order = np.argsort(lasting.sum(axis=0) / (lasting.sum(axis=1) + TINY))  # the most driven first
    ordered = squares[order[:, None], order]
    driven, driving = (_across_cuts(x) for x in (ordered, ordered.T))
    last = int(np.argmax(driven / driving))
    return order[: last + 1], float((driven[last] / driving[last]) ** 0.25)


def _across_cuts(matrix: Array) -> Array:
    """Sum the block above and to the right of each cut between two rows of the matrix."""
    return np.triu(matrix.cumsum(axis=0), 1).sum(axis=1)[:-1]


def _kept(maps: Array) -> float:
    """Give the share of a change that the slowest mode keeps over an average map of these."""
    product = np.linalg.multi_dot(maps[::-1])
    return float(abs(np.linalg.eigvals(product)).max() ** (1 / len(maps)))
