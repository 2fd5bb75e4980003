"""The picture of a fit or a minimum: the search, the parameters, and the means beside any data."""

from functools import partial
from typing import Any

import numpy as np

from parlss.core.arrays import Array, Arrays
from parlss.core.layout import Layout
from parlss.core.text import printable
from parlss.results.array_plots import draw_array, draw_map
from parlss.results.figure import FOOTNOTE, MOST_ESTIMATES, Panel, of_panels
from parlss.runtime.atomic import PathLike


def plot_optimum(
    path: PathLike | None,
    title: str,
    arrays: Arrays,
    about: dict[str, Any],
    parameters: Layout,
    outputs: Layout,
) -> Any:
    varied = parameters.subset(about["options"]["wrt"])
    entries = parameters.entries(varied.shapes)
    first = parameters.flatten({n: np.array(x) for n, x in about["options"]["params"].items()})
    zeros = np.zeros(len(entries))
    errors = np.nan_to_num(arrays.get("stderr", zeros), posinf=0.0)
    panels: list[Panel] = [partial(_search, about=about)]
    panels += _panels(
        "{}", varied, [arrays["params"][entries], errors, first[entries], zeros], "start"
    )
    nothing = np.full_like(arrays["mean"], np.nan)
    means = [arrays.get(name, nothing) for name in ("mean", "mean_stderr", "data", "noise")]
    panels += _panels("<{}>", outputs, means, "data")
    covariance = arrays.get("covariance")
    if covariance is not None and len(covariance) > 2 and np.isfinite(covariance).all():
        scales = np.where(arrays["stderr"], arrays["stderr"], np.inf)  # a held entry has none
        correlation = covariance / np.outer(scales, scales)
        labels = "entry", "entry"
        panels.append(partial(draw_map, title="correlation", values=correlation, labels=labels))
    notes = [FOOTNOTE, *(f"Warning: {warning}" for warning in about["warnings"])]
    return of_panels(path, title, panels, notes)


def _panels(form: str, layout: Layout, columns: list[Array], label: str) -> list[Panel]:
    """Make a panel for each name.

    `columns` are values and errors, then the two that go beside them.
    """
    panels: list[Panel] = []
    for name in list(layout.shapes)[:MOST_ESTIMATES]:
        values, errors, *beside = (layout.split(x)[name] for x in columns)
        if not layout.shapes[name] and np.isnan(beside[0]):  # a lone number, which the table has
            continue
        draw = draw_array if layout.shapes[name] else _number
        title = form.replace("{}", name)
        panels.append(
            partial(draw, title=title, values=values, errors=errors, beside=beside, label=label)
        )
    return panels


def _number(axes: Any, title: str, values: Any, errors: Any, beside: Any, label: str) -> None:
    pairs = {label: beside, "result": (values, errors)}
    for name, (value, error) in pairs.items():
        if np.isfinite(value):
            axes.errorbar(name, value, 2 * error, fmt="o", capsize=4)
    axes.margins(x=0.5)
    axes.set(title=printable(title))


def _search(axes: Any, about: dict[str, Any]) -> None:
    is_fit = "misfit" in about
    rows = about["history"]
    costs = np.array([row["misfit" if is_fit else "cost"] for row in rows])
    errors = np.array([0.0 if is_fit else 2 * row["cost_stderr"] for row in rows])
    is_kept = np.array([row["outcome"] != "rejected" for row in rows])
    axes.errorbar(np.flatnonzero(is_kept), costs[is_kept], errors[is_kept], fmt="o-", ms=3)
    axes.set_yscale("log" if is_fit and costs[is_kept].min() > 0 else "linear")
    limits = axes.get_ylim()
    rejected = np.fmin(costs[~is_kept], limits[1])
    axes.plot(np.flatnonzero(~is_kept), rejected, "x", color="C3", label="rejected", clip_on=False)
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.set(ylim=limits, xlabel="trial")
    axes.set_title("misfit" if is_fit else printable(f"<{about['objective']}>"))
    if not is_kept.all():
        axes.legend(fontsize=8)
