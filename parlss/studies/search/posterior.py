"""What a finished fit says of its parameters: their covariance, and what the data leave open."""

from dataclasses import dataclass

import numpy as np

from parlss.core.arrays import Array
from parlss.studies.search.goals import Misfit
from parlss.studies.search.points import Local, Point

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


def posterior_of(goal: Misfit, local: Local, unresolved: Array) -> Posterior:
    """Give the Gauss–Newton covariance, less what noise adds to JᵀJ, with the runs' own error.

    `unresolved` has rows of any further errors of the means. An entry that is held has no variance.
    """
    from scipy.linalg import eigh

    is_varied = goal.unknowns.is_free
    basis = np.diag(local.units)[:, is_varied]
    jacobian = goal.data_jacobian(local) @ basis
    of_gradient, of_jacobian = zip(*goal.errors(local, basis), strict=True)
    noise = of_jacobian[0]
    prior, own = (root.T @ root for root in goal.roots(local, basis))
    # Information is measured against the prior, or where there is none, an entry's own size.
    information, vectors = eigh(jacobian.T @ jacobian - noise.T @ noise, prior + own)
    is_lost = information < ((noise @ vectors) ** 2).sum(axis=0)
    combinations = (basis @ vectors[:, (information < 1) | is_lost]).T
    combinations /= np.linalg.norm(combinations, axis=1, keepdims=True)
    rows = (prior + own) @ vectors * np.sqrt(np.maximum(information, 0.0))
    total, vectors = eigh(rows @ rows.T + prior, prior + own)
    lacks_prior = ((own @ vectors) * vectors).sum(axis=0) > 0.5
    is_unknown = lacks_prior & (total < np.maximum(UNKNOWN, ((noise @ vectors) ** 2).sum(axis=0)))
    known = vectors[:, ~is_unknown] / np.sqrt(total[~is_unknown])
    covariance = known @ known.T
    errors = np.vstack([*of_gradient, goal.whitened(local.point, unresolved) @ jacobian])
    covariance += (errors @ covariance).T @ (errors @ covariance)
    shares = (vectors[:, is_unknown] ** 2).sum(axis=1)
    is_involved = shares > np.minimum(INVOLVED * covariance.diagonal(), 0.01)
    covariance = basis @ covariance @ basis.T
    involved = np.flatnonzero(is_varied)[is_involved]
    covariance[involved, involved] = np.inf
    return Posterior(covariance, combinations, int((lacks_prior & ~is_unknown).sum()))


def is_implausible(goal: Misfit, point: Point, determined: int) -> bool:
    """Tell by χ² whether the misfit is too large, once the runs' own noise is allowed for."""
    from scipy.special import chdtrc

    cost, error = goal.cost(point)
    freedom = max(goal.data.rank - determined, 1)
    return bool(chdtrc(freedom, max(2 * (cost - 2 * error), 0.0)) < IMPLAUSIBLE)
