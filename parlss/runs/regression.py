"""The one regression behind every slope and every search. It knows nothing but arrays.

A run misses the fitted curve by its own noise, which its bins measure, and by the bend, which
grows with its distance r from the point of interest. So its variance is

    noise + c × reach,

where `reach` is r⁴ for a plane. c is the value under which the runs are most likely.
"""

from dataclasses import dataclass

import numpy as np

from parlss.core.arrays import TINY, Array

ITERATIONS, SETTLED = 12, 0.1  # c is improved until it changes by less than this share
WIDEST_RANGE = 1e-12  # a variance is at least this share of the median, for the sake of rounding


@dataclass(frozen=True)
class Regression:
    """Holds several regressions that share one design. Each array's first axis runs over them."""

    weights: Array  # (…, terms, runs): the coefficients are these times the values
    variances: Array  # (…, runs)
    bend: Array  # (…,): c
    misses: Array  # (…, runs): the squared distance of each value from the curve
    leverages: Array  # (…, runs): the share of each value that the curve follows

    @property
    def errors(self) -> Array:
        """The coefficients' standard errors (…, terms)."""
        return np.sqrt((self.weights**2 * self.variances[:, None]).sum(axis=-1))


def regress(
    design: Array,
    values: Array,
    noise: Array,
    reach: Array,
    prior: Array | float = 0.0,
    evidence: float = 1.0,
) -> Regression:
    """Fit `values` (…, runs, components) by the columns of `design` (runs, terms).

    `noise` is (…, runs), summed over the components. `prior` is the precision with which each
    term is drawn towards zero. There is no bend unless the misses exceed the noise by the factor
    `evidence`.
    """
    fit = weighted(design, values, noise, np.zeros(len(noise)), prior)
    freedom = (1 - fit.leverages).sum(axis=-1)
    is_bent = ((fit.misses / fit.variances).sum(axis=-1) > evidence * freedom) & (freedom > 0.5)
    if not is_bent.any() or not reach.any():
        return fit
    bend = np.where(is_bent, fit.misses.max(axis=-1) / np.median(reach[reach > 0]), 0.0)
    for _ in range(ITERATIONS):
        fit = weighted(design, values, noise + bend[:, None] * reach, bend, prior)
        # Where the restricted likelihood is greatest, these two sums are equal (MacKay, 1992).
        shares = reach / fit.variances
        seen = (shares * fit.misses / fit.variances).sum(axis=-1)
        expected = (shares * np.maximum(1 - fit.leverages, 0.0)).sum(axis=-1)
        factor = np.where(is_bent & (expected > 0), seen / (expected + TINY), 1.0)
        if (abs(factor - 1) < SETTLED).all():
            break
        bend = bend * factor
    return fit


def weighted(
    design: Array, values: Array, variances: Array, bend: Array, prior: Array | float = 0.0
) -> Regression:
    """Solve the least squares for these variances (…, runs)."""
    runs, terms = design.shape
    typical = np.sort(variances)[:, [runs // 2]] + 1e-200
    variances = np.maximum(variances, WIDEST_RANGE * typical)
    roots = np.sqrt(typical / variances)
    rows = design * roots[..., None]
    # A term that the runs leave open stays at zero.
    pulls = np.sqrt(prior * typical) + WIDEST_RANGE * (abs(design).max(axis=0) + WIDEST_RANGE)
    Q, R = np.linalg.qr(np.concatenate([rows, pulls[..., None] * np.eye(terms)], axis=1))
    Q = Q[:, :runs]
    weights = np.linalg.solve(R, Q.swapaxes(1, 2)) * roots[:, None]
    misses = ((values - design @ (weights @ values)) ** 2).sum(axis=-1)
    return Regression(weights, variances, bend, misses, (Q**2).sum(axis=-1))
