"""The best step that a quadratic model offers, within a radius and the bounds."""

from dataclasses import dataclass

import numpy as np

from parlss.core.arrays import TINY, Array


@dataclass(frozen=True)
class Quadratic:
    """Models the cost, in the coordinates of some basis.

    Each of the two lists has rows of errors from the noise, and then rows from the bend.
    """

    gradient: Array
    hessian: Array
    errors: list[Array]  # of the gradient
    vagueness: list[Array]  # further errors that the slopes must not have, for a sound covariance
    bend: float = 0.0  # a step d adds bend |d|⁴ / 2 to the cost, on average


@dataclass(frozen=True)
class Step:
    change: Array  # of the unknowns
    length: float
    is_limited: bool  # by the radius
    gain: float  # the fall of the cost that the model predicts
    loss: float  # what the gradient's errors cost of that, on average
    losses: Array  # that with the vagueness, from the noise and from the bend


def best_step(model: Quadratic, basis: Array, room: Array, radius: float) -> Step:
    """Minimise the model. `room` is (2, unknowns): the least and the most change of each."""
    from scipy.optimize import brentq

    curvatures, vectors = np.linalg.eigh(model.hessian)
    gradient = model.gradient @ vectors
    most = np.linalg.norm(gradient) / radius
    curvatures = np.maximum(curvatures, 0.0) + 1e-9 * most + TINY**0.25

    def length(damping: float) -> float:
        return float(np.linalg.norm(gradient / (curvatures + damping)))

    def excess(damping: float) -> float:
        """Tell by how much the step is too long for the radius, or for the bend."""
        allowed = min(radius, np.sqrt(damping / 2 / model.bend)) if model.bend else radius
        return length(damping) - allowed

    damping = 0.0
    if excess(0.0) > 0:
        highest = 2 * max(most, np.cbrt(2 * model.bend * (gradient @ gradient)))
        damping = brentq(excess, 0.0, highest, xtol=1e-13 * highest)
    damped = curvatures + damping
    y = -gradient / damped
    is_limited = bool(np.linalg.norm(y) > 0.99 * radius)
    turned = basis @ vectors
    if (turned @ y < room[0]).any() or (turned @ y > room[1]).any():
        y = _within(y, np.sqrt(damped), turned, room)
    errors, vagueness = (
        np.array([((rows @ vectors) ** 2 / damped).sum() / 2 for rows in kinds])
        for kinds in (model.errors, model.vagueness)
    )
    gain = -float(gradient @ y + curvatures @ y**2 / 2)
    size = float(np.linalg.norm(y))
    return Step(turned @ y, size, is_limited, gain, float(errors.sum()), errors + vagueness)


def _within(y: Array, roots: Array, basis: Array, room: Array) -> Array:
    """Find the nearest step within the bounds, by non-negative least squares."""
    from scipy.optimize import nnls

    # In z = roots (new − y) / size, it is the shortest z with  rows z ≥ limits.
    size = np.linalg.norm(roots * y)
    rows = np.vstack([basis, -basis]) / roots * size
    limits = np.concatenate([room[0] - basis @ y, basis @ y - room[1]])
    norms = np.linalg.norm(rows, axis=1)
    is_near = limits > -norms  # as the step 0 is allowed, no z is longer than 1
    matrix = np.vstack([rows[is_near].T, limits[is_near]]) / norms[is_near]
    last = np.eye(len(matrix))[-1]
    residual = matrix @ nnls(matrix, last, maxiter=30 * matrix.size)[0] - last
    return np.asarray(y - residual[:-1] / residual[-1] * size / roots)
