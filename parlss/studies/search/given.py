"""The data, noise, prior and bounds as the user gives them, checked and made flat."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from parlss.core.arrays import Array, rms
from parlss.core.errors import InputError, require_known
from parlss.core.findings import Finding, Kind
from parlss.core.layout import Layout
from parlss.core.values import real_array
from parlss.inputs.data.statistics import sorted_out
from parlss.inputs.files.containers import arrays_by_name, numbers_of
from parlss.model.system import System
from parlss.model.wrt import listed
from parlss.studies.search.gaussian import Gaussian, gaussian_of

DEFAULT_NOISE = 0.01  # of each objective's data, by their root mean square


def observed_in(data: Any, noise: Any, names: list[str]) -> tuple[Any, Any, list[Finding]]:
    """The data and the noise as dictionaries, from data frames and datasets too.

    Such a table may also hold the noise, and columns that the model lacks, as a file may.
    """
    findings = []
    if _is_table(data):
        observed = sorted_out("the table of data", arrays_by_name(data) or {}, names)
        findings = [Finding(Kind.DATA, x, subject="unused") for x in observed.warnings("the table")]
        data = observed.data
        if noise is None:
            noise = observed.noise or observed.covariance
    if _is_table(noise) and isinstance(data, Mapping):
        noise = _noise_in_table(noise, list(data))
    return data, noise, findings


def _noise_in_table(table: Any, names: list[str]) -> Any:
    """Deviations by name, or a covariance in the order of the data, where the table names those."""
    by_name = arrays_by_name(table) or {}
    if not by_name.keys() >= set(names):
        return table
    is_covariance = hasattr(table, "columns") and set(table.index) == set(table.columns)
    return table.loc[names, names] if is_covariance else by_name


def _is_table(value: Any) -> bool:
    return any(hasattr(value, name) for name in ("isna", "data_vars", "variables"))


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
        findings.append(Finding(Kind.DATA, message, subject="missing"))
    if noise is None:
        noise = {n: DEFAULT_NOISE * (rms(np.nan_to_num(x)) or 1.0) for n, x in values.items()}
        message = (
            f"no noise was given, so it is taken as {DEFAULT_NOISE:.0%} of each objective's data; "
            "the errors and the misfit rest on that guess, so give --noise"
        )
        findings.append(Finding(Kind.DATA, message, subject="noise"))
    spreads, doubts = _noise(noise, data, outputs.subset(data))
    gaussian = gaussian_of("the noise", outputs.entries(data), mean, spreads, is_known)
    if gaussian.rank < is_known.sum():
        message = (
            f"the covariance is singular, so the fit uses the {gaussian.rank} combinations of the "
            f"{is_known.sum()} data that vary under it. That is right for bins that add up to one; "
            "if it comes from too few samples, add something to its diagonal"
        )
        findings.append(Finding(Kind.DATA, message, subject="singular"))
    return gaussian, findings + doubts


def require_names(what: str, kind: str, given: Any, valid: list[str]) -> None:
    if not isinstance(given, Mapping):
        raise InputError(f"{what} must be a dictionary by {kind}, as in {{{valid[0]!r}: …}}")
    require_known(kind, given, valid, f", in {what}")


def _noise(noise: Any, data: Any, layout: Layout) -> tuple[list[Array], list[Finding]]:
    """The deviations or the covariance of each name, or of all the data together."""
    is_named = isinstance(noise, Mapping)
    if not is_named:
        spreads = [_spread("the noise", noise, Layout({"all": (layout.size,)}), "all")]
    elif missing := [name for name in layout.shapes if name not in noise]:
        raise InputError(f"the noise of {missing[0]!r} is missing; give one for each of the data")
    else:
        spreads = [_spread(f"the noise of {x!r}", noise[x], layout, x) for x in layout.shapes]
    if not any(x.shape == (1, 1) for x in spreads):
        return spreads, []
    # MATLAB's files give every number as a 1 × 1 matrix, and so does the covariance of one datum.
    if all(np.ndim(x) == 2 for x in data.values()) and is_named:
        return [x.ravel() if x.shape == (1, 1) else x for x in spreads], []
    is_variance = not is_named or any(x.ndim == 2 and x.size > 1 for x in spreads)
    message = (
        f"a 1 × 1 matrix in the noise is taken as a {'variance' if is_variance else 'deviation'}; "
        "to leave no doubt, give the standard deviation as a plain number"
    )
    if not is_variance:
        spreads = [x.ravel() for x in spreads]
    return spreads, [Finding(Kind.DATA, message, subject="1 × 1")]


def varied_of(wrt: Any, model: System) -> tuple[Layout, Array]:
    """Give the parameters that `wrt` names, and mark those of their entries that it leaves out."""
    names, entries = zip(*map(model.entries_named, listed(model, wrt)), strict=True)
    varied = model.layout.subset(dict.fromkeys(names))
    return varied, ~np.isin(model.layout.entries(varied.shapes), np.concatenate(entries))


def priors_of(prior: Any, varied: Layout, start: Array) -> list[Gaussian]:
    found = []
    for name, mean, spread in _pairs("the prior", prior, varied, "(mean, deviation)"):
        what = f"the prior of {name!r}"
        entries = varied.entries([name])
        mean = start[entries] if mean is None else _numbers(what, mean, varied, name)
        spreads = [_spread(what, spread, varied, name)]
        gaussian = gaussian_of(what, entries, real_array(what, mean), spreads, entries >= 0)
        if gaussian.rank < len(entries):
            raise InputError(
                f"the covariance in {what} must be positive definite; one from fewer samples than "
                "entries is not, until something is added to its diagonal"
            )
        found.append(gaussian)
    return found


def bounds_of(bounds: Any, varied: Layout, start: Array) -> Array:
    """Give the lowest and the highest value (2, entries)."""
    found = np.outer([-np.inf, np.inf], np.ones(varied.size))
    for name, *pair in _pairs("the bounds", bounds, varied, "(lowest, highest)"):
        at = varied.slices[name]
        for side, bound in enumerate(pair):
            if bound is not None:
                found[side, at] = _numbers(f"the bounds of {name!r}", bound, varied, name)
        if not (found[0, at] <= found[1, at]).all():
            raise InputError(
                f"the lower bound of {name!r} must be below its upper one, or equal it to hold "
                "an entry"
            )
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
    array = _array(what, value).squeeze()
    if array.ndim == 1 and len(array) > size and np.isnan(array[size:]).all():
        array = array[:size]  # a column that is shorter than the others of its table
    is_filling = fills and not array.ndim
    if not is_filling and array.shape not in ((size,), np.empty(shape).squeeze().shape):
        raise InputError(f"{what} must have the shape {shape}, not {np.shape(value)}")
    return np.resize(array, size)


def _array(what: str, value: Any) -> Array:
    with contextlib.suppress(TypeError, ValueError):  # `real_array` says what is wrong with it
        value = numbers_of(value)
    return real_array(what, value, finite=False)


def _spread(what: str, value: Any, layout: Layout, name: str) -> Array:
    """Deviations, or a covariance."""
    size = layout.subset([name]).size
    is_nested = name in layout.plans and not isinstance(value, np.ndarray)
    if not is_nested and (array := _array(what, value)).shape == (size, size):
        return array
    return _numbers(what, value, layout, name)
