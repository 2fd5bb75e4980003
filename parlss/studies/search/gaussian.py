"""A normal distribution over some entries of a vector, as the data or a prior give one.

Whitening turns a difference from its mean into independent numbers of unit variance. Each part with
a covariance of its own is whitened by itself, so independent data need no square matrix.
"""

from dataclasses import dataclass

import numpy as np

from parlss.core.arrays import Array
from parlss.core.errors import InputError

# Of a correlation matrix's largest eigenvalue. One that is smaller than the first is zero. A matrix
# that was saved with few digits may have negative ones, down to the second.
SINGULAR, ROUNDED = 1e-10, 1e-3


@dataclass(frozen=True)
class _Part:
    """Successive entries that are independent of all the others."""

    deviations: Array
    root: Array | None = None  # (rank, entries), with rootᵀ root the covariance's inverse

    @property
    def rank(self) -> int:
        return len(self.deviations if self.root is None else self.root)


@dataclass(frozen=True)
class Gaussian:
    entries: Array
    mean: Array
    parts: list[_Part]

    @property
    def deviations(self) -> Array:
        return np.concatenate([part.deviations for part in self.parts])

    @property
    def rank(self) -> int:
        """The length of a whitened vector, which is less than the entries' if it is singular."""
        return sum(part.rank for part in self.parts)

    def whitened(self, rows: Array) -> Array:
        """A vector or a matrix, which has a row for each of the entries, in units of the noise."""
        pieces = np.split(rows, np.cumsum([len(part.deviations) for part in self.parts])[:-1])
        found = [
            (own.T / part.deviations).T if part.root is None else part.root @ own
            for part, own in zip(self.parts, pieces, strict=True)
        ]
        return found[0] if len(found) == 1 else np.concatenate(found)

    def residual(self, vector: Array) -> Array:
        return self.whitened(vector[self.entries] - self.mean)

    def gradient(self, residual: Array) -> Array:
        """The gradient of half the residual's square, in the entries."""
        pieces = np.split(residual, np.cumsum([part.rank for part in self.parts])[:-1])
        return np.concatenate(
            [
                own / part.deviations if part.root is None else own @ part.root
                for part, own in zip(self.parts, pieces, strict=True)
            ]
        )


def gaussian_of(
    what: str, entries: Array, mean: Array, spreads: list[Array], kept: Array
) -> Gaussian:
    """`spreads` are the deviations or the covariance of successive entries."""
    kept = kept.copy()
    parts = []
    first = 0
    for spread in spreads:
        own = kept[first : first + len(spread)]
        first += len(spread)
        if spread.ndim == 2:
            own &= ~_never_varies(spread, own)
        if own.any():
            parts.append(_part(what, spread[own][:, own] if spread.ndim == 2 else spread[own]))
    if not parts:
        raise InputError(f"{what} must have deviations that are finite and above zero")
    if all(part.root is None for part in parts):
        parts = [_Part(np.concatenate([part.deviations for part in parts]))]
    return Gaussian(entries[kept], mean[kept], parts)


def _never_varies(covariance: Array, kept: Array) -> Array:
    """The entries with no variance, such as a histogram's bins that are always empty."""
    return ~covariance[:, kept].any(axis=1)


def _part(what: str, spread: Array) -> _Part:
    from scipy.linalg import solve_triangular

    with np.errstate(invalid="ignore"):
        deviations = np.sqrt(spread.diagonal()) if spread.ndim == 2 else spread
    if not ((deviations > 0) & np.isfinite(deviations)).all():
        raise InputError(f"{what} must have deviations that are finite and above zero")
    if spread.ndim == 1:
        return _Part(deviations)
    correlation = spread / np.outer(deviations, deviations)
    is_symmetric = np.allclose(correlation, correlation.T, atol=1e-4)
    values, vectors = np.linalg.eigh(correlation) if is_symmetric else (np.array([-1.0]), spread)
    if not values[0] > -ROUNDED * abs(values[-1]):
        raise InputError(
            f"the covariance in {what} must be symmetric and positive definite or semidefinite; "
            "check that it is a covariance, with a row and a column for each entry in order"
        )
    # A negative eigenvalue shows how large the rounding is.
    in_range = values > max(SINGULAR * values[-1], -10 * values[0])
    if in_range.all():
        factor = np.linalg.cholesky(correlation)
        return _Part(deviations, solve_triangular(factor, np.diag(1 / deviations), lower=True))
    root = (vectors[:, in_range] / np.sqrt(values[in_range])).T / deviations
    return _Part(deviations, root)
