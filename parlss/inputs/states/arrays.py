"""Finds the table that holds the user's own states, in an array, a solver's result or a file."""

import math
import os
from typing import Any

import numpy as np

from parlss.core.arrays import Array
from parlss.core.errors import InputError
from parlss.inputs.files.containers import arrays_by_name, numbers_of
from parlss.inputs.files.formats import File, Named, Text, datasets_in, reading, whole
from parlss.inputs.files.text import TextTable
from parlss.inputs.states.table import Part, StateTable
from parlss.runtime.resources import memory_per_rank

TIME_NAMES = ("t", "time", "times", "ts", "tout", "t_eval")


def open_table(trajectory: Any, size: int, limit: float) -> StateTable:
    """Find the states of `size` variables. A file may unpack to at most `limit` bytes."""
    if not isinstance(trajectory, str | os.PathLike):
        return _table("the trajectory", _arrays_of(trajectory), None, size)
    file = File.named(os.fspath(trajectory))
    with reading(f"the trajectory {file.path}"):
        contents = file.contents(limit)
        if isinstance(contents, Text):
            return _table(file.path, {"": TextTable(file.path, contents.opened, size)}, None, size)
        return _table(file.path, contents, file.part, size)


def read_array(name: str) -> Array:
    """Read all of a file's one array, or of FILE:NAME.

    MATLAB and text hold one number as a 1 × 1 matrix, which must not pass for a covariance.
    """
    file = File.named(name)
    with reading(file.path):
        contents = file.contents(memory_per_rank(1) / 2)
        if isinstance(contents, Text):
            array = whole(TextTable(file.path, contents.opened, 0))
        else:
            array = whole(_only_array(file, contents))
    return array.reshape(()) if array.size == 1 and file.part != "covariance" else array


def _only_array(file: File, arrays: Named) -> Any:
    keys = [key for key in arrays if file.part in (None, key)]
    keys = [key for key in keys if arrays[key].shape] or keys
    if len(keys) != 1:
        raise InputError(f"name an array as {file.path}:NAME; the file has {', '.join(arrays)}")
    return arrays[keys[0]]


def _arrays_of(trajectory: Any) -> Named:
    if hasattr(trajectory, "visititems"):
        return datasets_in(trajectory)
    try:
        if hasattr(trajectory, "columns") and hasattr(trajectory, "index"):  # of pandas
            numeric = trajectory.select_dtypes("number")
            return {"": numbers_of(numeric), "time": np.asarray(trajectory.index)}
        if not hasattr(trajectory, "isna") and (named := arrays_by_name(trajectory)) is not None:
            return {name: numbers_of(x) for name, x in named.items()}
        if hasattr(trajectory, "coords"):  # an array of xarray's
            times = {x: numbers_of(trajectory[x]) for x in TIME_NAMES if x in trajectory.coords}
            return {"": numbers_of(trajectory), **times}
        if hasattr(trajectory, "t") and hasattr(trajectory, "y"):  # of solve_ivp
            if not getattr(trajectory, "success", True):
                raise InputError(f"the solver failed ({trajectory.message}); integrate again")
            return {"": np.asarray(trajectory.y).T, "time": np.asarray(trajectory.t)}
        return {"": numbers_of(trajectory)}
    except InputError:
        raise
    except ValueError:
        raise InputError("the trajectory's rows differ in length; give a 2-D array") from None


def _table(name: str, arrays: Named, wanted: str | None, size: int) -> StateTable:
    numeric = {key: x for key, x in arrays.items() if x.shape and np.dtype(x.dtype).kind in "fiuc"}
    if len(arrays) == 1 and not numeric:
        (array,) = arrays.values()
        raise InputError(f"{name} must be a table of real numbers, not of {array.dtype}")
    vectors = {key: x for key, x in numeric.items() if max(x.shape) == math.prod(x.shape)}
    times = {key: x for key, x in vectors.items() if key.rpartition("/")[2].lower() in TIME_NAMES}
    lengths = [max(x.shape) for x in times.values()]
    tables = [key for key in numeric if key not in vectors]
    if wanted or "" in numeric:
        keys = [key for key in numeric if key == (wanted or "").strip("/")]
    elif any(_spare_columns(numeric[key], size) >= 0 for key in tables):
        keys = [key for key in tables if _spare_columns(numeric[key], size) in (0, 1)] or tables
    else:  # a vector for each variable
        longest = max(lengths or [max(x.shape) for x in vectors.values()], default=0)
        parts = [_vector(key, x) for key, x in vectors.items() if max(x.shape) == longest]
        if len(parts) >= size:
            return StateTable(name, parts)
        keys = tables
    if len(keys) != 1:
        raise InputError(
            f"name the array of states as {name}:NAME; the file has "
            f"{', '.join(filter(None, arrays)) or 'no named arrays'}"
        )
    states = _oriented(numeric[keys[0]], size, lengths)
    others = [_vector(key, x) for key, x in (times or vectors).items() if key != keys[0]]
    return StateTable(name, [states, *(part for part in others if part.rows == states.rows)])


def _vector(name: str, array: Any) -> Part:
    return Part(array, time_is_last=array.shape[0] == 1, name=name)


def _spare_columns(array: Any, size: int) -> float:
    """Count the fewest columns beyond the state's, either way round. It may be negative."""
    widths = [Part(array, last).width for last in (False, True)]
    return min((width - size for width in widths if width >= size), default=-1)


def _oriented(array: Any, size: int, lengths: list[int]) -> Part:
    """Take as time the axis that matches the times, or else the one that leaves least over."""

    def oddness(part: Part) -> tuple[bool, bool, int]:
        return part.rows < 3, part.rows not in lengths, abs(part.width - size)

    return min((Part(array, last) for last in (False, True)), key=oddness)
