"""What a search lowers: a misfit to data, or one mean."""

from abc import ABC, abstractmethod

import numpy as np

from parlss.core.arrays import TINY, Array
from parlss.model.derived import Derived
from parlss.studies.search.gaussian import Gaussian
from parlss.studies.search.simulator import Point, Slopes
from parlss.studies.search.trust_region import Quadratic
from parlss.studies.search.unknowns import Unknowns

MOST_LEADING = 20  # directions that an ensemble takes from an adjoint
# A fit's slopes are measured as if the squares of its residual came to at least this, which leaves
# about a tenth of error in the parameters' standard errors.
LEAST_SQUARES = 8.0
OUTSIDE = 0.2  # of the noise in directions that no step takes: they are still reported
REMEMBERED = 24  # steps, from which the curvature of a mean is estimated
CLEAR = 3.0  # standard errors of a curvature that counts


class Goal(ABC):
    clear_fall = 0.0  # of the cost, beyond its noise, that is reason to change the regime
    nearness = 0.0  # of an ensemble's spread: how far from its centre its slopes still serve

    def __init__(self, unknowns: Unknowns, derived: Derived, tolerance: float) -> None:
        self.unknowns = unknowns
        self.tolerance = tolerance
        self._derived = derived
        self._direct: tuple[Point, Array] | None = None

    def jacobian(self, point: Point, slopes: Slopes) -> Array:
        """(values, unknowns)"""
        if self._direct is None or self._direct[0] is not point:
            self._direct = point, self._derived.in_parameters(point.means, point.p)
        jacobian = point.chained(slopes.matrix)
        jacobian[len(point.means) :] += self._direct[1][:, self.unknowns.entries]
        return jacobian

    @abstractmethod
    def cost(self, point: Point) -> tuple[float, float]:
        """With its standard error."""

    @abstractmethod
    def gradient(self, point: Point, slopes: Slopes) -> Array: ...

    @abstractmethod
    def leading(self, point: Point, slopes: Slopes) -> Array:
        """(unknowns, directions) in which a step is worth making."""

    @abstractmethod
    def quadratic(self, point: Point, slopes: Slopes, basis: Array) -> Quadratic:
        """Over `reach`, the basis is orthonormal."""

    @abstractmethod
    def negligible(self, point: Point, gain: float) -> float:
        """A loss of cost that the tolerance allows; infinite while there is no telling."""

    def is_met(self, point: Point) -> bool:
        """Whether no other point could be of more use."""
        return False

    def learn_rise(self, change: Array, excess: float, error: float) -> None:
        """After this change, the cost was higher by `excess` than its slope had said."""
        return


class Misfit(Goal):
    """Half the squares of the whitened residuals, of the data and of the priors."""

    clear_fall = 2.0  # a smaller one may be the data's own noise
    nearness = 0.5
    data: Gaussian
    priors: list[Gaussian]

    def whitened(self, point: Point, noise: Array) -> Array:
        """Rows of the means' noise, as rows of the residual's."""
        return self.data.whitened(point.chained(noise.T)[self.data.entries]).T

    def cost(self, point: Point) -> tuple[float, float]:
        residual = self.data.residual(point.values)
        noise = self.whitened(point, point.noise)
        squares = residual @ residual - (noise**2).sum()
        squares += sum((x.residual(point.p[self.unknowns.entries]) ** 2).sum() for x in self.priors)
        return squares / 2, float(np.linalg.norm(noise @ residual))

    def data_jacobian(self, point: Point, slopes: Slopes) -> Array:
        return self.data.whitened(self.jacobian(point, slopes)[self.data.entries])

    def gradient(self, point: Point, slopes: Slopes) -> Array:
        gradient = self.data.residual(point.values) @ self.data_jacobian(point, slopes)
        for prior in self.priors:
            gradient[prior.entries] += prior.gradient(
                prior.residual(point.p[self.unknowns.entries])
            )
        return gradient

    def leading(self, point: Point, slopes: Slopes) -> Array:
        reach = self.unknowns.reach
        rows = np.linalg.svd(self.data_jacobian(point, slopes) * reach, full_matrices=False)[2]
        rows = rows[:MOST_LEADING]
        return (np.vstack([self.gradient(point, slopes) * reach, rows]) * reach).T

    def roots(self, point: Point, basis: Array) -> tuple[Array, Array]:
        """Of the priors' precision; and of a unit deviation, for the entries that have none."""
        weights = 1 / self.unknowns.units(point.p)
        for prior in self.priors:
            weights[prior.entries] = 0.0
        priors = [prior.whitened(basis[prior.entries]) for prior in self.priors]
        return np.vstack([basis[:0], *priors]), weights[:, None] * basis

    def quadratic(self, point: Point, slopes: Slopes, basis: Array) -> Quadratic:
        jacobian = self.data_jacobian(point, slopes) @ basis
        priors, own = self.roots(point, basis)
        rows = np.vstack([jacobian, priors, own])
        residual = self.data.residual(point.values)
        noise = self.whitened(point, slopes.noise)
        least = (noise**2).sum() * LEAST_SQUARES / len(residual)
        size = np.sqrt(max(((noise @ residual) ** 2).sum(), least))
        of_slopes = size * slopes.duals @ basis
        if len(jacobian) + len(priors) < basis.shape[1]:  # no step leaves the span of those rows
            span = np.linalg.qr(np.vstack([jacobian, priors]).T)[0]
            of_slopes = OUTSIDE * of_slopes + (1 - OUTSIDE) * of_slopes @ span @ span.T
        noises = self.whitened(point, point.noise) @ jacobian, of_slopes
        return Quadratic(self.gradient(point, slopes) @ basis, rows.T @ rows, noises)

    def negligible(self, point: Point, gain: float) -> float:
        """Data that cannot be matched are as good as noisier ones."""
        count = self.data.rank
        excess = max(1.0, 2 * (self.cost(point)[0] - gain) / count)
        return self.tolerance**2 * min(count, len(self.unknowns.entries)) / 2 * excess

    def is_met(self, point: Point) -> bool:
        """With far more unknowns than data, any match is as good as another."""
        rows = self.data.rank + sum(len(prior.entries) for prior in self.priors)
        is_open = len(self.unknowns.entries) > 4 * rows
        return is_open and sum(self.cost(point)) < self.data.rank / 2


class Least(Goal):
    """One of the values. Its curvature comes from the steps so far, by the BFGS formula."""

    def __init__(self, unknowns: Unknowns, derived: Derived, tolerance: float, index: int) -> None:
        super().__init__(unknowns, derived, tolerance)
        self.index = index
        self._first = np.nan
        # Steps over `reach`, the gradient's changes, and whether only the cost showed those.
        self._pairs: list[tuple[Array, Array, bool]] = []
        self._here: tuple[Array, Array, Array] | None = None  # a place, its gradient and its noise

    def cost(self, point: Point) -> tuple[float, float]:
        return float(point.values[self.index]), float(point.errors[self.index])

    def gradient(self, point: Point, slopes: Slopes) -> Array:
        return self.jacobian(point, slopes)[self.index]

    def leading(self, point: Point, slopes: Slopes) -> Array:
        reach = self.unknowns.reach
        own = (slopes.matrix * reach)[np.argsort(-abs(point.slopes_of(self.index)))[:2]]
        steps = [step for step, *_ in self._pairs[-4:]]
        return (np.vstack([self.gradient(point, slopes) * reach, own, *steps]) * reach).T

    def quadratic(self, point: Point, slopes: Slopes, basis: Array) -> Quadratic:
        gradient = self.gradient(point, slopes)
        noise = np.linalg.norm(slopes.noise @ point.slopes_of(self.index)) * slopes.duals
        self._learn_turn(point.p[self.unknowns.entries], gradient, noise)
        axes = basis / self.unknowns.reach[:, None]
        hessian = self._curvature() * np.eye(basis.shape[1])
        for whole_step, whole_turn, is_rise in self._pairs[-REMEMBERED:]:
            step, turn = whole_step @ axes, whole_turn @ axes
            pushed = hessian @ step
            if is_rise:  # which tells of the curvature along the step, and of nothing else
                turn = turn + pushed - step * (step @ pushed) / (step @ step + TINY)
            if step @ turn > 0:
                hessian += np.outer(turn, turn) / (step @ turn)
                hessian -= np.outer(pushed, pushed) / (step @ pushed + TINY)
        from_means = self._chain_noise(point, slopes) @ basis
        return Quadratic(gradient @ basis, hessian, (from_means, noise @ basis))

    def _chain_noise(self, point: Point, slopes: Slopes) -> Array:
        """The gradient of a derived value changes with the means."""
        index = self.index - len(point.means)
        if index < 0:
            return slopes.matrix[:0]
        spreads = 10 * np.linalg.norm(point.noise, axis=0)
        rows = point.noise[-REMEMBERED:] * np.sqrt(max(1.0, len(point.noise) / REMEMBERED))
        chains = [self._derived.in_means(point.means + x / 10, point.p, spreads) for x in rows]
        return 10 * (np.array(chains)[:, index] - point.slopes_of(self.index)) @ slopes.matrix

    def _curvature(self) -> float:
        """That which is assumed where no step has gone."""
        recent = [np.linalg.norm(y) / np.linalg.norm(s) for s, y, _ in self._pairs[-4:]]
        return float(np.exp(np.mean(np.log(recent)))) if recent else 0.0

    def _learn_turn(self, x: Array, gradient: Array, noise: Array) -> None:
        if self._here is not None and np.array_equal(self._here[0], x):
            self._here = x, gradient, noise
            return
        before, self._here = self._here, (x, gradient, noise)
        if before is not None:
            step, turn = x - before[0], gradient - before[1]
            if step @ turn > CLEAR * np.linalg.norm(np.vstack([noise, before[2]]) @ step):
                self._pairs.append((step / self.unknowns.reach, turn * self.unknowns.reach, False))

    def learn_rise(self, change: Array, excess: float, error: float) -> None:
        step = change / self.unknowns.reach
        if excess > CLEAR * error:
            self._pairs.append((step, 2 * excess / (step @ step) * step, True))

    def negligible(self, point: Point, gain: float) -> float:
        """Relative to the fall so far, or to the rise across a third of the first radius."""
        cost = self.cost(point)[0]
        self._first = cost if np.isnan(self._first) else self._first
        if not self._pairs:
            return np.inf
        return self.tolerance**2 * max(self._first - cost, self._curvature() / 18)
