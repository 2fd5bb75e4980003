"""What a finished fit says of its parameters: their covariance, and what the data leave open."""

from dataclasses import dataclass

import numpy as np

from parlss.core.arrays import Array
from parlss.studies.search.goals import Misfit
from parlss.studies.search.simulator import Point, Slopes

MOST_UNKNOWNS = 2000  # for a covariance, which is dense
UNKNOWN = 1e-4  # information: a deviation of a hundred times an entry's size is as good as none
# An entry has no error bar if such combinations, across their own size, move it by this many times
# its variance, or by a tenth of its size. Noise alone gives about its variance.
INVOLVED = 9.0
IMPLAUSIBLE = 1e-3  # the chance of so large a misfit, if the model were right


@dataclass(frozen=True)
class Posterior:
    covariance: Array  # infinite on the diagonal for an entry that nothing determines
    undetermined: Array  # (combinations, unknowns), the weakest first
    determined: int  # combinations that the data fix, and no prior


def posterior_of(goal: Misfit, point: Point, slopes: Slopes) -> Posterior:
    """Gauss and Newton's, less what noise adds to JᵀJ, and with the simulation's own error."""
    from scipy.linalg import eigh

    units = goal.unknowns.units(point.p)
    basis = np.diag(units)
    jacobian = goal.data_jacobian(point, slopes) @ basis
    noise = np.linalg.norm(goal.whitened(point, slopes.noise)) * slopes.duals @ basis
    prior, own = (root.T @ root for root in goal.roots(point, basis))
    # Information is measured against the prior, or where there is none, an entry's own size.
    information, vectors = eigh(jacobian.T @ jacobian - noise.T @ noise, prior + own)
    is_lost = information < ((noise @ vectors) ** 2).sum(axis=0)
    is_open = information < 1
    combinations = (basis @ vectors[:, is_open | is_lost]).T
    rows = (prior + own) @ vectors * np.sqrt(np.maximum(information, 0.0))
    total, vectors = eigh(rows @ rows.T + prior, prior + own)
    is_free = ((own @ vectors) * vectors).sum(axis=0) > 0.5
    is_unknown = is_free & (total < np.maximum(UNKNOWN, ((noise @ vectors) ** 2).sum(axis=0)))
    known = vectors[:, ~is_unknown] / np.sqrt(total[~is_unknown])
    covariance = known @ known.T
    residual = goal.data.residual(point.values)
    of_slopes = np.linalg.norm(goal.whitened(point, slopes.noise) @ residual) * slopes.duals @ basis
    moved = np.vstack([goal.whitened(point, point.noise) @ jacobian, of_slopes]) @ covariance
    covariance += moved.T @ moved
    shares = (vectors[:, is_unknown] ** 2).sum(axis=1)
    involved = np.flatnonzero(shares > np.minimum(INVOLVED * covariance.diagonal(), 0.01))
    covariance[involved, involved] = np.inf
    covariance *= np.outer(units, units)
    combinations /= np.linalg.norm(combinations, axis=1, keepdims=True)
    return Posterior(covariance, combinations, int((is_free & ~is_unknown).sum()))


def is_implausible(goal: Misfit, point: Point, determined: int) -> bool:
    """By χ², once the simulation's own noise is allowed for."""
    from scipy.special import chdtrc

    cost, error = goal.cost(point)
    freedom = max(goal.data.rank - determined, 1)
    return bool(chdtrc(freedom, max(2 * (cost - 2 * error), 0.0)) < IMPLAUSIBLE)
