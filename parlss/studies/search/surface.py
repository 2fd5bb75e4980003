"""What the ledger says of the means near one point: their values, slopes and curvature there.

Each comes with draws of its error, of two kinds: from the runs' noise, and from the bend that the
regression leaves out. Like the regression, this knows nothing but arrays.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from parlss.core.arrays import TINY, Array
from parlss.runs.regression import Regression, regress, weighted
from parlss.runs.run import DRAWS

EXACT = 1e-10  # a variance under this share of the squared curvature hides no bend
OUTLIER = 3.0  # a run that misses by more than this many times its variance counts for less

Metric = Callable[[Array], Array]  # turns rows of changes of the means into those that matter


@dataclass(frozen=True)
class Sample:
    """Holds the runs near a point, with a row for each set of parameters."""

    offsets: Array  # (rows, directions) from the point, in units
    distances: Array  # (rows,), in all directions
    means: Array  # (rows, means)
    noise: list[Array]  # (rows, draws, means) for each round
    counts: list[Array]  # the runs in each row, for each round
    # Whether rare events make the means. A run that stands out is then no outlier, but the signal.
    has_bursts: bool = False


@dataclass(frozen=True)
class Surface:
    means: Array  # (means,)
    slopes: Array  # (means, directions)
    # (2, draws, 1 + directions, means): errors of both, by kind. Their squares sum to a variance.
    errors: Array
    bend: float  # c, in the metric
    pairs: Array  # (terms, directions, directions): the quadratic forms that were fitted, if any
    curvatures: Array  # (terms, means): their coefficients

    def hessian(self, weights: Array) -> Array:
        """Give the second derivatives of this weighted sum of the means."""
        return 2 * np.tensordot(self.curvatures @ weights, self.pairs, 1)


def surface_of(sample: Sample, metric: Metric, rounding: Array, pairs: Array) -> Surface | None:
    """Regress the sample on a plane and on the quadratic forms `pairs`.

    It gives None if the runs do not span all the directions.
    """
    count, size = sample.offsets.shape
    design = np.column_stack([np.ones(count), sample.offsets])
    if count <= size or np.linalg.matrix_rank(design / (abs(design).max(axis=0) + TINY)) <= size:
        return None
    origin = sample.means[sample.distances.argmin()]
    changes = sample.means - origin
    values = metric(changes)
    if values.shape[1] > count:  # only the distances between the rows matter
        values = np.asarray(np.linalg.qr(values.T, mode="r")).T
    noise = _variances(sample, metric) + (metric(rounding[None]) ** 2).sum()
    reach = sample.distances**4
    fit = regress(design, values[None], noise[None], reach)
    prior: Array | float = 0.0
    has_every_form = False
    if len(pairs):  # the plane's bend says how large a curvature to expect
        forms = ((sample.offsets @ pairs) * sample.offsets).sum(axis=2).T
        design = np.hstack([design, forms])
        expected = 4 * fit.bend[0] + 4 * noise.min() / reach.max()
        prior = np.append(np.zeros(1 + size), np.full(len(pairs), 1 / (expected + 1e-200)))
        has_every_form = 2 * len(pairs) >= size * (size + 1)
        reach = sample.distances ** (6 if has_every_form else 4)
        fit = regress(design, values[None], noise[None], reach, prior)
        curvatures = fit.weights[0, 1 + size :] @ values
        seen = (curvatures**2).sum() - (fit.errors[0, 1 + size :] ** 2).sum()
        # What the forms leave out is of about their own size, unless exact runs show otherwise.
        if not has_every_form or noise.max() > EXACT * seen:
            fit = replace(fit, bend=np.maximum(fit.bend, seen / size / len(pairs)))
    # Noise averages out as runs are added, and the bend only over so many of them. What all the
    # forms leave out is odd, so that even the two sides of a ring agree on it.
    independent = size if has_every_form else 2 * design.shape[1]
    bends = _bends(fit, reach, independent)
    fit = weighted(design, values[None], (noise + bends)[None], fit.bend, prior)
    if not sample.has_bursts:
        fit = _robust(fit, design, values, noise + bends, reach, prior)
    bent = np.sqrt(bends) / (np.sqrt(fit.misses[0]) + 1e-100)  # each miss gives only a direction
    weights = fit.weights[0]
    coefficients = weights @ changes
    of_plane = weights[: 1 + size]
    signs = np.random.default_rng(count).choice([-1.0, 1.0], (DRAWS, 1, count))
    errors = np.zeros((2, DRAWS, 1 + size, len(origin)))
    errors[1] = (of_plane * signs * bent) @ (changes - design @ coefficients)
    first = 0
    for draws in sample.noise:
        errors[0] += of_plane[:, first : first + len(draws)] @ draws.swapaxes(0, 1)
        first += len(draws)
    errors /= np.sqrt(DRAWS)
    slopes = coefficients[1 : 1 + size].T
    bend = float(fit.bend[0])
    return Surface(origin + coefficients[0], slopes, errors, bend, pairs, coefficients[1 + size :])


def _variances(sample: Sample, metric: Metric) -> Array:
    """Give each row's noise in the metric. One run tells its own poorly, so a round pools them."""
    rounds = []
    for draws in sample.noise:
        squares = metric(draws.reshape(-1, draws.shape[-1])) ** 2
        rounds.append(squares.reshape(len(draws), -1).sum(axis=1) / DRAWS)
    pairs = list(zip(rounds, sample.counts, strict=True))
    if sample.has_bursts:
        # A run's weight must not depend on its own events, nor a round's on having met none.
        totals = np.array([(own * n).sum() for own, n in pairs])
        totals += totals[totals > EXACT * totals.max()].min(initial=totals.max())
        pooled = [total / len(n) / n for total, n in zip(totals, sample.counts, strict=True)]
    else:
        pooled = [np.maximum(np.median(own * n) / n, own / OUTLIER) for own, n in pairs]
    return np.concatenate(pooled)


def _bends(fit: Regression, reach: Array, independent: int) -> Array:
    """Give the bend's variance in each run, raised as if only so many runs were independent."""
    weights = 1 / fit.variances[0, reach > 0]
    effective = weights.sum() ** 2 / (weights @ weights) if len(weights) else 0.0
    return np.asarray(fit.bend[0] * reach * max(1.0, effective / max(independent, 1)))


def _robust(
    fit: Regression,
    design: Array,
    values: Array,
    variances: Array,
    reach: Array,
    prior: Array | float,
) -> Regression:
    """Weigh the runs again, so that an outlier counts for little."""
    for _ in range(2):
        # The centre has no bend, so where it stands apart, it is the others that are off.
        robust = np.maximum(variances, (reach > 0) * fit.misses / OUTLIER)
        fit = weighted(design, values[None], robust, fit.bend, prior)
    return fit
