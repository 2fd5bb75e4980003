"""What a search lowers: a misfit to data, or one mean."""

import itertools
from abc import ABC, abstractmethod

import numpy as np

from parlss.core.arrays import TINY, Array
from parlss.model.derived import Derived
from parlss.runs.looks import CLEAR
from parlss.studies.search.gaussian import Gaussian
from parlss.studies.search.points import Local, Point
from parlss.studies.search.surface import Metric
from parlss.studies.search.trust_region import Quadratic
from parlss.studies.search.unknowns import Unknowns

REMEMBERED = 32  # the centres from which the curvature in very many directions is learnt
MOST_DIRECTIONS = 20  # that runs take from an adjoint, or that get a whole matrix of curvatures
# A fit's slopes are measured as if the squares of its residual came to this, which leaves about a
# tenth of error in the parameters' standard errors.
LEAST_SQUARES = 16.0
UNMATCHED_SHARE = 0.01
OUTSIDE = 0.2  # the weight of the slopes' errors in directions that no step takes


class Goal(ABC):
    clear_fall = 0.0  # a fall of the cost by this much is reason to change the regime
    damping = 0.0  # what its model adds to the curvature, for an entry that has no prior

    def __init__(self, unknowns: Unknowns, derived: Derived, tolerance: float) -> None:
        self.unknowns = unknowns
        self.derived = derived
        self.tolerance = tolerance

    @abstractmethod
    def cost(self, point: Point) -> tuple[float, float]:
        """Give the cost and its standard error."""

    @abstractmethod
    def metric(self, point: Point, spreads: Array) -> Metric:
        """Say which changes of the means matter, for changes of about these sizes."""

    @abstractmethod
    def gradient(self, local: Local) -> Array: ...

    @abstractmethod
    def leading(self, local: Local) -> Array:
        """Give the directions (unknowns, count) in which a step is most worth making."""

    @abstractmethod
    def quadratic(self, local: Local, basis: Array) -> Quadratic:
        """Model the cost along these moves (unknowns, count), which are orthonormal in units."""

    @abstractmethod
    def negligible(self, point: Point, model: Quadratic, gain: float) -> float:
        """Give the loss of cost that the tolerance allows."""

    @abstractmethod
    def tolerable(self, negligible: float) -> float:
        """Give the squared error of the means, in the metric, that such a loss stands for."""

    def pairs(self, size: int) -> Array:
        """Give the quadratic forms that the surface needs, in so many directions."""
        # The bend shifts a whole ring, even where the noise hides it, and |d|² takes that out.
        return np.eye(size)[None][: min(size, 1)]

    def fall(self, first: Point, last: Point) -> tuple[float, float]:
        """Give the fall of the cost from one point to another, and its standard error."""
        before, first_error = self.cost(first)
        after, last_error = self.cost(last)
        return before - after, float(np.hypot(first_error, last_error))

    def distance(self, point: Point, means: Array, noise: Array) -> tuple[float, float]:
        """Give the squared distance of a point's means from these, and the part that is noise."""
        gap = point.means - means
        noise = np.vstack([point.noise, noise])
        metric = self.metric(point, np.linalg.norm(np.vstack([gap, noise]), axis=0))
        return float((metric(gap[None]) ** 2).sum()), float((metric(noise) ** 2).sum())

    def is_met(self, point: Point) -> bool:
        """Tell whether no other point could be of more use."""
        return False


class Misfit(Goal):
    """Half the squares of the whitened residuals, of the data and of the priors."""

    clear_fall = 2.0  # a smaller one may be the data's own noise
    damping = 1.0
    data: Gaussian
    priors: list[Gaussian]

    def whitened(self, point: Point, changes: Array) -> Array:
        """Turn rows of changes of the means into rows of changes of the residual."""
        return self.data.whitened(point.chained(changes.T)[self.data.entries]).T

    def metric(self, point: Point, spreads: Array) -> Metric:
        return lambda changes: self.whitened(point, changes)

    def cost(self, point: Point) -> tuple[float, float]:
        residual = self.data.residual(point.values)
        noise = self.whitened(point, point.noise)
        squares = residual @ residual - (noise**2).sum()
        squares += sum((x.residual(point.p[self.unknowns.entries]) ** 2).sum() for x in self.priors)
        return squares / 2, float(np.linalg.norm(noise @ residual))

    def data_jacobian(self, local: Local) -> Array:
        return self.data.whitened(local.jacobian[self.data.entries])

    def gradient(self, local: Local) -> Array:
        point = local.point
        gradient = self.data.residual(point.values) @ self.data_jacobian(local)
        for prior in self.priors:
            residual = prior.residual(point.p[self.unknowns.entries])
            gradient[prior.entries] += prior.gradient(residual)
        return gradient

    def leading(self, local: Local) -> Array:
        units = local.units
        rows = np.linalg.svd(self.data_jacobian(local) * units, full_matrices=False)[2]
        return (np.vstack([self.gradient(local) * units, rows[:MOST_DIRECTIONS]]) * units).T

    def roots(self, local: Local, basis: Array) -> tuple[Array, Array]:
        """Give roots of the priors' precision, and of a unit deviation for entries with none."""
        weights = np.where(self.unknowns.has_prior, 0.0, 1 / local.units)
        priors = [prior.whitened(basis[prior.entries]) for prior in self.priors]
        return np.vstack([basis[:0], *priors]), weights[:, None] * basis

    def errors(self, local: Local, basis: Array) -> list[tuple[Array, Array]]:
        """Give rows of the gradient's error and of the Jacobian's, for each kind of error."""
        point = local.point
        residual = self.data.residual(point.values)
        jacobian = self.data_jacobian(local) @ basis
        onto = local.duals @ basis
        found = []
        for draws in local.surface.errors:
            whitened = self.whitened(point, draws.reshape(-1, draws.shape[-1]))
            whitened = whitened.reshape(*draws.shape[:2], -1)
            of_gradient = whitened[:, 0] @ jacobian + whitened[:, 1:] @ residual @ onto
            rows = whitened[:, 1:].swapaxes(1, 2).reshape(len(draws) * len(residual), len(onto))
            # Only the rows' products matter, so a triangle can stand for them all.
            triangle = np.linalg.qr(rows, mode="r") if len(onto) else rows[:0]
            found.append((of_gradient, triangle @ onto))
        return found

    def quadratic(self, local: Local, basis: Array) -> Quadratic:
        jacobian = self.data_jacobian(local) @ basis
        priors, own = self.roots(local, basis)
        rows = np.vstack([jacobian, priors, own])
        weights = np.eye(basis.shape[1])
        if len(jacobian) + len(priors) < basis.shape[1]:  # no step leaves the span of those rows
            span = np.linalg.qr(np.vstack([jacobian, priors]).T)[0]
            weights = OUTSIDE * weights + (1 - OUTSIDE) * span @ span.T
        kinds = self.errors(local, basis)
        size = np.sqrt(LEAST_SQUARES / len(jacobian))
        return Quadratic(
            gradient=self.gradient(local) @ basis,
            hessian=rows.T @ rows,
            errors=[of_gradient @ weights for of_gradient, _ in kinds],
            vagueness=[size * of_jacobian @ weights for _, of_jacobian in kinds],
            bend=local.surface.bend,
        )

    def negligible(self, point: Point, model: Quadratic, gain: float) -> float:
        """Allow an error of the tolerance times its standard error in each parameter.

        Data that cannot be matched are as good as noisier ones, so they allow more. That is capped
        at a small share of the cost, or a search could rest on a plateau, and blame the data.
        """
        count = self.data.rank
        left = self.cost(point)[0] - gain
        if_matched = self.tolerance**2 * min(count, self.unknowns.is_free.sum()) / 2
        return max(if_matched, min(if_matched * 2 / count, UNMATCHED_SHARE) * left)

    def tolerable(self, negligible: float) -> float:
        return 2 * negligible

    def is_met(self, point: Point) -> bool:
        """Accept any match if there are far more unknowns than data, as none is then the best."""
        rows = self.data.rank + sum(len(prior.entries) for prior in self.priors)
        is_open = self.unknowns.is_free.sum() > 4 * rows
        return is_open and sum(self.cost(point)) < self.data.rank / 2


class Least(Goal):
    """One of the values. The runs give the means' curvature, and a derived value adds its own."""

    def __init__(self, unknowns: Unknowns, derived: Derived, tolerance: float, index: int) -> None:
        super().__init__(unknowns, derived, tolerance)
        self.index = index
        self._first = np.nan  # the cost at the start
        # Each centre so far, with its gradient and rows of that gradient's error.
        self._visited: dict[bytes, tuple[Array, Array, Array]] = {}

    def cost(self, point: Point) -> tuple[float, float]:
        return float(point.values[self.index]), float(point.errors[self.index])

    def metric(self, point: Point, spreads: Array) -> Metric:
        """Weigh each mean by a secant, as the slopes of a derived value vanish at its least."""
        weights = abs(point.slopes_of(self.index))
        if self.index < len(spreads):  # a mean, and not a derived value
            return lambda changes: changes * weights
        for k in np.flatnonzero(spreads):
            moved = point.means + np.eye(1, len(spreads), k)[0] * spreads[k]
            secant = (self._value(moved, point.p) - point.values[self.index]) / spreads[k]
            weights[k] = np.fmax(weights[k], abs(secant))
        return lambda changes: changes * weights

    def gradient(self, local: Local) -> Array:
        return local.jacobian[self.index]

    def leading(self, local: Local) -> Array:
        units = local.units
        strongest = np.argsort(-abs(local.point.slopes_of(self.index)))[:2]
        return (np.vstack([self.gradient(local), local.slopes[strongest]]) * units**2).T

    def pairs(self, size: int) -> Array:
        """Take all products of two directions, or only |d|² if there are too many."""
        if size > MOST_DIRECTIONS:
            return super().pairs(size)
        axes = np.eye(size)
        first, second = np.triu_indices(size)
        products = axes[first, :, None] * axes[second, None]
        return (products + products.swapaxes(1, 2)) / 2

    def quadratic(self, local: Local, basis: Array) -> Quadratic:
        point = local.point
        chain = point.slopes_of(self.index)
        onto = local.duals @ basis
        hessian = onto.T @ local.surface.hessian(chain) @ onto
        errors = [draws[:, 1:] @ chain @ onto for draws in local.surface.errors]
        if self.index >= len(chain):
            hessian += self._own_hessian(local, basis)
            for rows, draws in zip(errors, local.surface.errors, strict=True):
                rows += self._chain_errors(point, draws[:, 0]) @ local.slopes @ basis
        gradient = self.gradient(local) @ basis
        if len(local.surface.pairs) <= 1 < basis.shape[1]:
            hessian = self._with_secants(hessian, local, basis)
        # On a ridge the gradient may be zero, and only the curvature leads away.
        curvatures, vectors = np.linalg.eigh(hessian)
        push = curvatures[0] * local.spread
        if -push > CLEAR * np.linalg.norm(np.vstack(errors)) + abs(gradient @ vectors[:, 0]):
            gradient = gradient + np.copysign(push, gradient @ vectors[:, 0]) * vectors[:, 0]
        return Quadratic(gradient, hessian, errors, [rows[:0] for rows in errors])

    def _with_secants(self, hessian: Array, local: Local, basis: Array) -> Array:
        """Add what the gradient's clear changes between centres show, by the BFGS formula."""
        point = local.point
        draws = local.surface.errors[:, :, 1:] @ point.slopes_of(self.index) @ local.duals
        x = point.p[self.unknowns.entries]
        self._visited[x.tobytes()] = x, self.gradient(local), draws.reshape(-1, len(x))
        curvatures, vectors = np.linalg.eigh(hessian)
        hessian = vectors * np.maximum(curvatures, 0.0) @ vectors.T
        for before, after in itertools.pairwise([*self._visited.values()][-REMEMBERED:]):
            move, turn = after[0] - before[0], after[1] - before[1]
            error = np.linalg.norm(np.vstack([before[2], after[2]]) @ move)
            step, turn = move / local.units**2 @ basis, turn @ basis
            if step @ turn > CLEAR * error:
                pushed = hessian @ step
                hessian += np.outer(turn, turn) / (step @ turn)
                hessian -= np.outer(pushed, pushed) / (step @ pushed + TINY)
        return hessian

    def _value(self, means: Array, p: Array) -> float:
        return float(self.derived.values(means, p)[self.index - len(means)])

    def _own_hessian(self, local: Local, basis: Array) -> Array:
        """Difference a derived value twice, along the plane of the means.

        Where a move leaves its domain, the curvature counts as unknown, which is zero.
        """
        point = local.point
        moves = local.spread * basis.T
        changes = moves @ local.slopes.T

        def value(*terms: tuple[int, int]) -> float:
            p = point.p.copy()
            p[self.unknowns.entries] += sum(sign * moves[i] for sign, i in terms)
            return self._value(point.means + sum(sign * changes[i] for sign, i in terms), p)

        here = point.values[self.index]
        ups = [value((1, i)) for i in range(len(moves))]
        hessian = np.diag([up + value((-1, i)) - 2 * here for i, up in enumerate(ups)])
        for i, j in zip(*np.triu_indices(len(moves), 1), strict=True):
            hessian[i, j] = hessian[j, i] = value((1, i), (1, j)) - ups[i] - ups[j] + here
        return np.where(np.isfinite(hessian), hessian, 0.0) / local.spread**2

    def _chain_errors(self, point: Point, draws: Array) -> Array:
        """Give the changes of a derived value's slopes in the means, for these errors of those."""
        spreads = 10 * np.linalg.norm(point.noise, axis=0)
        chains = [self.derived.in_means(point.means + x / 10, point.p, spreads) for x in draws]
        own = np.array(chains)[:, self.index - len(point.means)]
        return 10 * (own - point.slopes_of(self.index))

    def negligible(self, point: Point, model: Quadratic, gain: float) -> float:
        """Set the loss against the fall so far, or the least rise across a tenth of a unit."""
        cost = self.cost(point)[0]
        self._first = cost if np.isnan(self._first) else self._first
        rise = np.linalg.eigvalsh(model.hessian)[0] / 200 if len(model.gradient) else 0.0
        return self.tolerance**2 * max(self._first - cost, rise, 0.0)

    def tolerable(self, negligible: float) -> float:
        return negligible**2
