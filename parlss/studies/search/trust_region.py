"""The best step that a quadratic model offers, within a radius and the bounds."""

from dataclasses import dataclass

import numpy as np

from parlss.core.arrays import TINY, Array


@dataclass(frozen=True)
class Quadratic:
    """Of the cost, in the coordinates of some basis."""

    gradient: Array
    hessian: Array  # with no negative eigenvalue
    noises: tuple[Array, Array]  # rows of the gradient's: from the means, and from their slopes


@dataclass(frozen=True)
class Step:
    change: Array  # of the unknowns
    length: float
    is_limited: bool  # by the radius
    gain: float  # the fall of the cost that the model predicts
    losses: Array  # what each noise costs of that, on average


def best_step(model: Quadratic, basis: Array, room: Array, radius: float) -> Step:
    """`room` is (2, unknowns): the least and the most change of each."""
    from scipy.optimize import brentq

    curvatures, vectors = np.linalg.eigh(model.hessian)
    gradient = model.gradient @ vectors
    most = np.linalg.norm(gradient) / radius
    curvatures = np.maximum(curvatures, 0.0) + 1e-9 * most + TINY**0.25

    def excess(damping: float) -> float:
        return float(np.linalg.norm(gradient / (curvatures + damping))) - radius

    damping = brentq(excess, 0.0, 2 * most, xtol=1e-12 * most) if excess(0.0) > 0 else 0.0
    damped = curvatures + damping
    y = -gradient / damped
    turned = basis @ vectors
    if (turned @ y < room[0]).any() or (turned @ y > room[1]).any():
        y = _within(y, np.sqrt(damped), turned, room)
    length = float(np.linalg.norm(y))
    losses = [((rows @ vectors) ** 2 / damped).sum() / 2 for rows in model.noises]
    gain = -float(gradient @ y + curvatures @ y**2 / 2)
    return Step(turned @ y, length, damping > 0, gain, np.array(losses))


def _within(y: Array, roots: Array, basis: Array, room: Array) -> Array:
    """The nearest in the damped model's norm, by non-negative least squares (Lawson and Hanson)."""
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
