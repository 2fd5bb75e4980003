"""Arrays with their errors, as profiles with bands or as maps."""

from functools import partial
from typing import Any

import numpy as np

from parlss.core.arrays import Array
from parlss.core.table import Table
from parlss.core.text import printable
from parlss.results.figure import MOST_ESTIMATES, Panel


def panels_of_arrays(table: Table) -> list[Panel]:
    """Make a panel for each array among the means and the derivatives."""
    means = table.objectives.split(table.mean)
    errors = table.objectives.split(table.mean_stderr)
    panels = [
        partial(draw_array, title=f"<{name}>", values=means[name], errors=errors[name])
        for name, shape in table.objectives.shapes.items()
        if shape
    ]
    slopes = [_of_slopes(table, j, name) for j in table.objectives.shapes for name in table.names]
    return [*panels[:MOST_ESTIMATES], *list(filter(None, slopes))[:MOST_ESTIMATES]]


def _of_slopes(table: Table, objective: str, name: str) -> Panel | None:
    """Make a map if both the objective and the parameter are arrays, and a profile if one is."""
    rows = table.objectives.slices[objective]
    entries, column = table.columns(name)
    title = f"d<{objective}>/d{name}, {table.trust[rows.start, column]}"
    shapes = table.objectives.shapes[objective], table.parameters.shapes[name]
    if all(shapes):
        labels = f"entry of {name}", f"entry of {objective}"
        return partial(
            draw_map, title=title, values=table.sensitivity[rows, entries], labels=labels
        )
    if not any(shapes):
        return None
    arrays = table.sensitivity, table.stderr, table.check, table.check_stderr
    values, errors, *check = (x[rows, entries].reshape(max(shapes)) for x in arrays)
    return partial(draw_array, title=title, values=values, errors=errors, beside=check)


def draw_array(
    axes: Any, title: str, values: Any, errors: Any, beside: Any = None, label: str = "check"
) -> None:
    """Draw an array as a map or a profile. `beside` is a second profile, as values and errors."""
    if np.ndim(values) == 2 and min(values.shape) > 2:
        draw_map(axes, title, values, ("second index", "first index"))
        return
    places = np.arange(np.size(values))
    middle, half = np.ravel(values), 2 * np.ravel(errors)
    axes.plot(places, middle, ".-" if len(places) < 16 else "-", lw=0.9)
    axes.fill_between(places, middle - half, middle + half, alpha=0.25, lw=0)
    if beside and np.isfinite(beside[0]).any():
        middle, half = np.ravel(beside[0]), 2 * np.ravel(beside[1])
        axes.errorbar(places, middle, half, fmt=".", ms=3, lw=0.4, color="0.3", label=label)
        axes.legend(fontsize=8)
    axes.set(title=printable(title), xlabel="entry")


def draw_map(axes: Any, title: str, values: Array, labels: tuple[str, str]) -> None:
    most = np.abs(values[np.isfinite(values)]).max(initial=0.0) or 1.0
    colours = {"cmap": "RdBu_r", "vmin": -most, "vmax": most}
    has_both_signs = (values > 0).any() and (values < 0).any()
    image = axes.imshow(
        values, aspect="auto", origin="lower", **(colours if has_both_signs else {})
    )
    axes.figure.colorbar(image, ax=axes)
    axes.grid(False)
    axes.set(title=printable(title), xlabel=printable(labels[0]), ylabel=printable(labels[1]))
