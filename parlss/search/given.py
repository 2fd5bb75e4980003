"""The data, noise, prior and bounds as the user gives them, checked and made flat."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from parlss.arrays import Array, rms
from parlss.errors import InputError, unknown
from parlss.findings import Finding
from parlss.model.parameters import Layout
from parlss.values import real_array

DEFAULT_NOISE = 0.01  # of each objective's data, by their root mean square


@dataclass(frozen=True)
class Gaussian:
    """Over some entries of a vector."""

    entries: Array
    mean: Array
    deviations: Array
    root: Array | None  # the inverse of the covariance's Cholesky factor, unless it is diagonal

    def whitened(self, rows: Array) -> Array:
        """Of a vector or a matrix, which has a row for each of the entries."""
        return (rows.T / self.deviations).T if self.root is None else self.root @ rows

    def residual(self, vector: Array) -> Array:
        return self.whitened(vector[self.entries] - self.mean)

    def gradient(self, residual: Array) -> Array:
        """Of half its square, in the entries."""
        return residual / self.deviations if self.root is None else residual @ self.root


def data_of(data: Any, noise: Any, outputs: Layout) -> tuple[Gaussian, list[Finding]]:
    values = {
        n: _numbers(f"the data of {n!r}", x, outputs, n, fills=False) for n, x in data.items()
    }
    mean = np.concatenate([*values.values()])
    is_known = ~np.isnan(mean)
    if np.isinf(mean).any() or not is_known.any():
        raise InputError("the data must be finite numbers, with NaN only where one is missing")
    findings = []
    if not is_known.all():
        message = f"{np.count_nonzero(~is_known)} of the data are missing, and were left out"
        findings.append(Finding("missing", message))
    if noise is None:
        noise = {n: DEFAULT_NOISE * (rms(np.nan_to_num(x)) or 1.0) for n, x in values.items()}
        message = (
            f"no noise was given, so it is taken as {DEFAULT_NOISE:.0%} of each objective's data; "
            "the errors and the misfit rest on that guess, so give --noise"
        )
        findings.append(Finding("noise", message))
    spreads = _noise(noise, outputs.subset(data))
    return _gaussian("the noise", outputs.entries(data), mean, spreads, is_known), findings


def require_names(what: str, kind: str, given: Any, valid: list[str]) -> None:
    if not isinstance(given, Mapping):
        raise InputError(f"{what} must be a dictionary by {kind}, as in {{{valid[0]!r}: …}}")
    for name in given.keys() - set(valid):
        raise unknown(kind, name, valid, f", in {what}")


def _noise(noise: Any, layout: Layout) -> list[Array]:
    if not isinstance(noise, Mapping):
        return [_spread("the noise", noise, Layout({"all": (layout.size,)}), "all")]
    if missing := [name for name in layout.shapes if name not in noise]:
        raise InputError(f"the noise of {missing[0]!r} is missing; give one for each of the data")
    return [_spread(f"the noise of {name!r}", noise[name], layout, name) for name in layout.shapes]


def priors_of(prior: Any, varied: Layout, start: Array) -> list[Gaussian]:
    found = []
    for name, mean, spread in _pairs("the prior", prior, varied, "(mean, deviation)"):
        what = f"the prior of {name!r}"
        entries = varied.entries([name])
        mean = start[entries] if mean is None else _numbers(what, mean, varied, name)
        spreads = [_spread(what, spread, varied, name)]
        found.append(_gaussian(what, entries, real_array(what, mean), spreads, entries >= 0))
    return found


def bounds_of(bounds: Any, varied: Layout, start: Array) -> Array:
    """(2, entries)"""
    found = np.outer([-np.inf, np.inf], np.ones(varied.size))
    for name, *pair in _pairs("the bounds", bounds, varied, "(lowest, highest)"):
        at = varied.slices[name]
        for side, bound in enumerate(pair):
            if bound is not None:
                found[side, at] = _numbers(f"the bounds of {name!r}", bound, varied, name)
        if not (found[0, at] < found[1, at]).all():
            raise InputError(f"the lower bound of {name!r} must be below its upper one")
        if (start[at] < found[0, at]).any() or (start[at] > found[1, at]).any():
            raise InputError(f"{name} starts outside its bounds; move it inside them with --set")
    return found


def _pairs(what: str, given: Any, varied: Layout, form: str) -> Iterator[tuple[str, Any, Any]]:
    given = {} if given is None else given
    require_names(what, "varied parameter", given, list(varied.shapes))
    for name, pair in given.items():
        if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
            raise InputError(f"{what} of {name!r} must be a pair {form}, not {pair!r}")
        yield name, pair[0], pair[1]


def _numbers(what: str, value: Any, layout: Layout, name: str, fills: bool = True) -> Array:
    """One for each of the name's entries. If it `fills`, one number stands for all."""
    shape = layout.shapes[name]
    size = int(np.prod(shape))
    if name in layout.plans and isinstance(value, Mapping | list | tuple):
        try:
            value = layout.flat(name, value)
        except (LookupError, TypeError, ValueError):
            raise InputError(f"{what} must be one number, or be nested as {name} is") from None
    array = real_array(what, value, finite=False).squeeze()
    if array.shape not in ((size,), np.empty(shape).squeeze().shape, *[()] * fills):
        raise InputError(f"{what} must have the shape {shape}, not {np.shape(value)}")
    return np.resize(array, size)


def _spread(what: str, value: Any, layout: Layout, name: str) -> Array:
    """Deviations, or a covariance."""
    size = layout.subset([name]).size
    is_nested = name in layout.plans and not isinstance(value, np.ndarray)
    if not is_nested and (array := real_array(what, value, finite=False)).shape == (size, size):
        return array
    return _numbers(what, value, layout, name)


def _gaussian(
    what: str, entries: Array, mean: Array, spreads: list[Array], kept: Array
) -> Gaussian:
    from scipy.linalg import block_diag, solve_triangular

    with np.errstate(invalid="ignore"):
        deviations = np.concatenate([np.sqrt(x.diagonal()) if x.ndim > 1 else x for x in spreads])
    if not ((deviations > 0) & np.isfinite(deviations))[kept].all():
        raise InputError(f"{what} must have deviations that are finite and above zero")
    if all(x.ndim == 1 for x in spreads):
        return Gaussian(entries[kept], mean[kept], deviations[kept], None)
    covariance = block_diag(*(x if x.ndim > 1 else np.diag(x**2) for x in spreads))[kept][:, kept]
    correlation = covariance / np.outer(deviations[kept], deviations[kept])
    try:
        if not np.allclose(correlation, correlation.T, atol=1e-4):
            raise np.linalg.LinAlgError
        factor = np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        raise InputError(
            f"the covariance in {what} must be symmetric and positive definite; one from fewer "
            "samples than entries is not, until something is added to its diagonal"
        ) from None
    root = solve_triangular(factor, np.diag(1 / deviations[kept]), lower=True)
    return Gaussian(entries[kept], mean[kept], deviations[kept], root)
