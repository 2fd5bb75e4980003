"""Turns what a `Simulation`'s run returns into the means of equal blocks of its time."""

import math
import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from parlss.core.arrays import Array
from parlss.core.errors import InputError
from parlss.core.values import real_array

BLOCKS = 128
TIME_NAMES = ("t", "time", "times", "step", "steps", "timestep")
UNEVEN, UNEVEN_DATES = 0.02, 0.1  # of their spacing, by which printed times and months may vary


def arrays_of(answer: Any, averaged: bool) -> dict[str, Array]:
    """Check a run's answer, and give its arrays by name, without any that only tell the time."""
    found = {}
    for name, value in _by_name(answer, averaged).items():
        array = real_array(f"the run's {name!r}", value, finite=False)
        if not averaged and not array.ndim:
            raise InputError(
                f"the run's {name!r} is one number, not a series in time; return the series, or "
                "pass averaged=True"
            )
        if averaged or not _is_clock(name, array):
            found[name] = array
    if not found:
        raise InputError("the run returned nothing to average; return at least one series by name")
    return found


def _by_name(answer: Any, averaged: bool) -> dict[str, Any]:
    if hasattr(answer, "data_vars"):  # of xarray
        axis = next((x for x in answer.dims if str(x).lower() in TIME_NAMES), None)
        if axis is None or averaged:
            return {str(name): x.values for name, x in answer.data_vars.items()}
        _require_even(axis, answer[axis].values)
        timed = {name: x for name, x in answer.data_vars.items() if axis in x.dims}
        return {str(name): x.transpose(axis, ...).values for name, x in timed.items()}
    if hasattr(answer, "columns"):  # a data frame
        index = getattr(answer, "index", None)
        if not averaged and str(getattr(index, "name", "")).lower() in TIME_NAMES:
            _require_even("index", np.asarray(index))
        return {str(name): answer[name] for name in answer.columns}
    if names := getattr(getattr(answer, "dtype", None), "names", None):  # from np.genfromtxt
        return {name: answer[name] for name in names}
    if not isinstance(answer, Mapping):
        raise InputError(
            "the run must return its series by name, as a dictionary, a data frame or an xarray "
            f"Dataset, not {reprlib.repr(answer)}"
        )
    return {str(name): value for name, value in answer.items()}


def _is_clock(name: str, series: Array) -> bool:
    if series.ndim > 1 or len(series) < 3 or not (np.diff(series) > 0).all():
        return False
    if name.lower() in TIME_NAMES:
        _require_even(name, series)
        return True
    return bool(np.ptp(np.diff(series)) <= 1e-6 * np.diff(series).mean())


def _require_even(name: Any, times: Array) -> None:
    """Refuse uneven times. The last may come early, as a run's last line often does."""
    if len(times) < 3 or times.dtype.kind not in "iufmM":
        return
    gaps = np.diff(times)[:-1].astype(float)
    slack = UNEVEN_DATES if times.dtype.kind == "M" else UNEVEN
    if abs(gaps - gaps.mean()).max() > slack * gaps.mean():
        raise InputError(
            f"the run's {name!r} is not evenly spaced, so a plain mean would be wrong; interpolate "
            "the series onto even times"
        )


def regrouped(rows: Array, count: int = BLOCKS) -> Array:
    """Average the rows over so many equal parts. A row that an edge cuts counts for both sides."""
    with np.errstate(invalid="ignore", over="ignore"):
        changes = rows - rows[-1]
        edges = np.linspace(0, len(rows), count + 1)
        whole = np.minimum(edges.astype(int), len(rows) - 1)
        rest = (edges - whole).reshape(-1, *[1] * (rows.ndim - 1))
        # The sums run from the end, so that a huge start costs the later rows no digits.
        sums = np.cumsum(changes[::-1], axis=0)[::-1][whole] - rest * changes[whole]
        return np.asarray(rows[-1] - np.diff(sums, axis=0) * count / len(rows))


def block_means(arrays: Mapping[str, Array], skipped: float, count: int) -> Array:
    """Give (count, entries), from all but the first share of each series."""
    tables = [x.reshape(len(x), -1) for x in arrays.values()]
    kept = (x[min(math.ceil(skipped * len(x)), len(x) - 1) :] for x in tables)
    return np.hstack([regrouped(x, count) for x in kept])
