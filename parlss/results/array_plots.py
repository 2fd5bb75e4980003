"""Arrays with their errors, as profiles with bands or as maps."""

from functools import partial
from typing import Any

import numpy as np

from parlss.core import nesting
from parlss.core.arrays import Array
from parlss.core.text import printable
from parlss.results.figure import MOST_ESTIMATES, Panel
from parlss.results.result import Result


def panels_of(result: Result) -> list[Panel]:
    """One for each array among the means and the derivatives."""
    panels = [
        partial(draw_array, title=f"<{j}>", values=x, errors=result.mean_stderr[j])
        for j, x in result.mean.items()
        if np.ndim(x)
    ][:MOST_ESTIMATES]
    slopes = []
    for j, row in result.sensitivity.items():
        shape = np.shape(result.mean[j])
        for name, values in row.items():
            errors = result.stderr[j][name]
            if plan := result.options.get("nesting", {}).get(name):
                values, errors = (nesting.flattened(plan, x, shape) for x in (values, errors))
            title = f"d<{j}>/d{name}, {result.trust[j][name]}"
            if shape and np.ndim(values) > len(shape):
                matrix = values.reshape(np.prod(shape), -1)
                labels = f"entry of {name}", f"entry of {j}"
                slopes.append(partial(draw_map, title=title, values=matrix, labels=labels))
            elif np.ndim(values):
                check = None if plan else (result.check[j][name], result.check_stderr[j][name])
                slopes.append(
                    partial(draw_array, title=title, values=values, errors=errors, beside=check)
                )
    return [*panels, *slopes[:MOST_ESTIMATES]]


def draw_array(
    axes: Any, title: str, values: Any, errors: Any, beside: Any = None, label: str = "check"
) -> None:
    """A profile may have another `beside` it, as its values and errors."""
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
