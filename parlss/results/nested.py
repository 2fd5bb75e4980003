"""Shows a flat table as dictionaries in the shapes that the user wrote, and reads those back."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from parlss.core import nesting
from parlss.core.arrays import Array
from parlss.core.layout import Layout
from parlss.core.table import BY_ENTRY, BY_NAME, MEANS, VERDICTS, Table

Nested = dict[str, dict[str, Any]]  # by objective, then parameter: a number, an array or a tree


def by_entry(values: Array, objectives: Layout, parameters: Layout) -> Nested:
    """Split an array (rows, entries) by name. The objective's axes come before the parameter's."""
    found: Nested = {}
    for objective, rows in objectives.slices.items():
        shape = objectives.shapes[objective]
        found[objective] = {}
        for name, entries in parameters.slices.items():
            own = values[rows, entries].reshape(*shape, -1)
            value = nesting.nested(parameters.plan(name), own)
            found[objective][name] = value.item() if isinstance(value, np.generic) else value
    return found


def _by_name(table: Table, key: str) -> Nested:
    """Split one of the arrays (rows, names) by name. An array objective gets one word for all."""
    found: Nested = {}
    for objective, rows in table.objectives.slices.items():
        shape = table.objectives.shapes[objective]
        found[objective] = {}
        for name, values in zip(table.names, getattr(table, key)[rows].T, strict=True):
            if key == "trust":
                value = str(max(values, key=VERDICTS.index))
            elif key == "route":
                value = values[0] if len(set(values)) == 1 else "combined"
            else:
                value = values.reshape(shape) if shape else values.item()
            found[objective][name] = value
    return found


def attributes_of(table: Table) -> dict[str, Any]:
    """Give the attributes of a `Result` that show this table."""
    found: dict[str, Any] = {}
    for key, array in table.arrays().items():
        if key in MEANS:
            found[key] = table.objectives.split(array)
        elif key in BY_ENTRY:
            found[key] = by_entry(array, table.objectives, table.parameters)
        else:
            found[key] = _by_name(table, key)
    return found


def table_of(attributes: Mapping[str, Any], plans: Mapping[str, nesting.Plan]) -> Table:
    """Rebuild the table from a result's attributes. `plans` are those of the nested parameters."""
    objectives = Layout({name: np.shape(x) for name, x in attributes["mean"].items()})

    def rows_of(objective: str, name: str, value: Any) -> Array:
        shape = objectives.shapes[objective]
        if name in plans:
            value = nesting.flattened(plans[name], value, shape)
        return np.reshape(value, (math.prod(shape), *np.shape(value)[len(shape) :]))

    objective, row = next(iter(attributes["sensitivity"].items()))
    shapes = {name: rows_of(objective, name, x).shape[1:] for name, x in row.items()}
    table = Table.blank(objectives, Layout(shapes, plans), "")
    arrays = {key: objectives.flatten(attributes[key]) for key in MEANS}
    for key in (key for key in BY_ENTRY if attributes[key]):
        arrays[key] = np.empty(table.sensitivity.shape)
        for objective, rows in objectives.slices.items():
            for name, entries in table.parameters.slices.items():
                own = rows_of(objective, name, attributes[key][objective][name])
                arrays[key][rows, entries] = own.reshape(len(own), -1)
    for key in BY_NAME:
        arrays[key] = getattr(table, key)
        for objective, rows in objectives.slices.items():
            for column, name in enumerate(table.names):
                arrays[key][rows, column] = np.ravel(attributes[key][objective][name]).tolist()
    return Table(objectives, table.parameters, **arrays)
