"""The slope of a mean at a point, from central differences across three steps.

Where the mean is smooth, the difference across ±h is  slope + c h² + O(h⁴).  Three steps give the
slope and c, and leave one figure over, the misfit, which tells whether the mean is smooth.
"""

from dataclasses import dataclass

import numpy as np

from parlss.core.arrays import TINY, Array

STEPS = np.array([1.0, 0.5, 0.25])  # as shares of the widest
CLEAR_SIGMAS, CURVATURE_SIGMAS = 3.5, 2.5
# Of the slope: a smaller misfit only widens the error bar, and a smaller c h² is taken out.
MATERIAL = np.array([[0.01], [0.2]])
_MISFIT = np.array([0.25, -1.25, 1.0])  # the narrowest difference, less what the others predict


@dataclass(frozen=True)
class Slope:
    """Each array has an entry for each objective."""

    value: Array
    error: Array
    noise: Array  # the part of the error that longer runs would cut
    widest: Array  # the plain difference across the widest step, over its error
    departures: Array  # (2, objectives): the misfit, and c h² at the widest step
    departure_errors: Array

    @property
    def are_clear(self) -> Array:
        """Which of the departures are clear, and large enough to matter."""
        least = np.maximum(CLEAR_SIGMAS * self.departure_errors, MATERIAL * abs(self.value))
        return abs(self.departures) > least

    def eases(self, wider: "Slope") -> Array:
        """Which departures have clearly fallen since a wider step. Noise would hide them too."""
        return abs(self.departures) + 2 * self.departure_errors < abs(wider.departures) / 2


def fit(rises: list[Array], step: float, rounding: Array, trusts_step: bool) -> Slope:
    """`rises` are the replicas' differences of the means, (replicas, objectives), for each step.

    If it `trusts_step`, c is taken as zero unless the differences show otherwise.
    """
    counts = np.array([len(x) for x in rises])
    widths = 2 * step * STEPS
    slopes = np.array([x.mean(axis=0) for x in rises]) / widths[:, None]
    # The noise of a mean does not depend on the step, so the steps share its estimate.
    squares = sum(((x - x.mean(axis=0)) ** 2).sum(axis=0) for x in rises)
    spread = np.maximum(np.sqrt(squares / (counts.sum() - len(counts))), rounding + TINY)
    roots = widths * np.sqrt(counts)  # of the weights
    design = np.column_stack([np.ones(len(STEPS)), STEPS**2])
    to_slope, to_curvature = np.linalg.pinv(design * roots[:, None]) * roots

    def combined(shares: Array) -> Array:
        return np.stack([shares @ slopes, spread * np.linalg.norm(shares / roots)])

    value, noise = combined(to_slope)
    curvature, error = combined(to_curvature)
    if trusts_step:
        is_flat = abs(curvature) < CURVATURE_SIGMAS * error
        value, noise = np.where(is_flat, combined(roots**2 / (roots @ roots)), [value, noise])
    misfit, misfit_error = combined(_MISFIT)
    unexplained = np.maximum(abs(misfit) - CLEAR_SIGMAS * misfit_error, 0.0)  # beyond its own noise
    widest = combined(np.eye(len(STEPS))[0])
    departures = np.stack([misfit, curvature]), np.stack([misfit_error, error])
    return Slope(value, np.hypot(noise, unexplained), noise, widest, *departures)
