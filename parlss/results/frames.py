"""Results as pandas and xarray hold them. Neither is needed until it is asked for.

An axis of objectives or of parameters has a label for each entry, such as `z` or `F[3]`.
"""

import importlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from parlss.core.arrays import Array
from parlss.core.errors import InputError

Axes = Mapping[str, Sequence[Any] | Array]  # the labels along each, by its name
Variables = Mapping[str, tuple[tuple[str, ...], Array]]  # each with the names of its axes


def dataset(variables: Variables, axes: Axes, **about: Any) -> Any:
    """Make an xarray Dataset, which can be written as NetCDF."""
    typed = {name: (own, _typed(x)) for name, (own, x) in variables.items()}
    return _library("xarray").Dataset(typed, {name: list(x) for name, x in axes.items()}, about)


def data_frame(variables: Variables, axes: Axes) -> Any:
    """Make a data frame with a row for each combination of the axes, of the variables on them."""
    pandas = _library("pandas")
    shape = [len(labels) for labels in axes.values()]
    columns = {}
    for name, (own, x) in variables.items():
        if set(own) <= axes.keys():
            sizes = [size if axis in own else 1 for axis, size in zip(axes, shape, strict=True)]
            columns[name] = np.broadcast_to(np.reshape(x, sizes), shape).flatten()
    index = pandas.MultiIndex.from_product(list(axes.values()), names=list(axes))
    return pandas.DataFrame(columns, index if len(axes) > 1 else index.get_level_values(0))


def _typed(x: Array) -> Array:
    return np.array(x, dtype=str if x.dtype == object else x.dtype)


def _library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f"this needs {name}; install it with `pip install {name}`") from None
