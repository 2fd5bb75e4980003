"""The panels in the picture of a result."""

from functools import partial
from typing import Any

import numpy as np

from parlss.core.arrays import Array, Arrays
from parlss.core.layout import Layout
from parlss.core.table import Table
from parlss.core.text import measured, printable
from parlss.results.array_plots import panels_of_arrays
from parlss.results.figure import MOST_ESTIMATES, Panel
from parlss.results.verdicts import across, shadowing_part

AT_REST = 1e-9  # a spread below this share of the state is too small to draw


def panels_of_auto(
    table: Table, history: Arrays, runs: Arrays, options: dict[str, Any]
) -> list[Panel]:
    """Make panels for the attractor, each mean against each single parameter, and any arrays."""
    rows = [at.start for j, at in table.objectives.slices.items() if not table.objectives.shapes[j]]
    names = [name for name, shape in table.parameters.shapes.items() if not shape]
    draw = partial(_mean, table=table, runs=runs, params=options["params"])
    slopes = [partial(draw, row=row, name=name) for row in rows for name in names]
    attractor = partial(_attractor, points=history["attractor"])
    panels = [attractor] if len(history["attractor"]) else []
    return [*panels, *slopes[: MOST_ESTIMATES + 2], *panels_of_arrays(table)]


def panels_of_solve(table: Table, history: Arrays, trajectories: int) -> list[Panel]:
    """Make panels for the attractor, |v| and η, the first running estimates, and any arrays."""
    panels: list[Panel] = [
        partial(_attractor, points=history["attractor"]),
        partial(_sizes, history=history, names=table.names),
        partial(_dilation, history=history),
    ]
    arrays = panels_of_arrays(table)
    pairs = list(np.ndindex(history["running"].shape[1:]))
    for row, column in pairs[: 3 if arrays else MOST_ESTIMATES]:
        shown: dict[str, Any] = {"table": table, "history": history, "row": row, "column": column}
        panels.append(partial(_running, trajectories=trajectories, **shown))
        if "by_lag" in history:
            panels.append(partial(_by_lag, **shown))
    return panels + arrays


def _sizes(axes: Any, history: Arrays, names: list[str]) -> None:
    size = history["size"]
    lines = axes.plot(history["times"], np.log10(np.where(size > 0, size, np.nan)), lw=0.8)
    axes.margins(y=0.25)
    labels = [printable(name) for name in names[: len(lines)]]
    axes.legend(lines, labels, loc="upper right", ncols=3, fontsize=8)
    axes.set(xlabel="t", title="log₁₀ of the largest |v|, in the scheme's norm")


def _dilation(axes: Any, history: Arrays) -> None:
    for i, (least, most) in enumerate(history["eta"].transpose(2, 0, 1)):
        axes.fill_between(history["times"], least, most, color=f"C{i}", alpha=0.5, lw=0.6)
    axes.set(xlabel="t", title="range of the time dilation η")


def _mean(
    axes: Any, table: Table, runs: Arrays, params: dict[str, Any], row: int, name: str
) -> None:
    """Draw a mean against a parameter: the runs that moved only it, the slope and its span."""
    layout = Layout({key: np.shape(value) for key, value in params.items()})
    centre = layout.flatten({key: np.array(value) for key, value in params.items()})
    entry = layout.at(name).start
    entries, column = table.columns(name)
    slope, error = table.sensitivity[row, entries.start], table.stderr[row, entries.start]
    span = table.span[row, column]
    reach = span or np.nan_to_num(table.check_span[row, column])
    if runs:
        is_own = ~np.delete(runs["params"] != centre, entry, axis=1).any(axis=1)
        x, y = runs["params"][is_own, entry], runs["mean"][is_own, row]
        style = {"fmt": "o", "ms": 3, "color": "0.2", "label": "runs"}
        axes.errorbar(x, y, 2 * runs["stderr"][is_own, row], **style)
    moves = np.array([-reach, reach])
    axes.plot(centre[entry] + moves, table.mean[row] + slope * moves, label="slope")
    if span:
        axes.axvspan(*(centre[entry] + moves), alpha=0.12, lw=0, label="span")
    title = f"{_label(table, row, column)} = {measured(slope, error)}, {table.trust[row, column]}"
    axes.set(title=title, xlabel=printable(name), ylabel=printable(f"<{table.labels[row]}>"))
    axes.legend(fontsize=8)


def _attractor(axes: Any, points: Array) -> None:
    if (np.ptp(points, axis=0) <= AT_REST * abs(points).max()).all():
        axes.plot(points[-1:, 0], points[-1:, -1], "o", color="0.25")
        axes.set(title="the attractor is a fixed point")
        return
    if points.shape[1] == 1:
        points = np.hstack([points[:-1], points[1:]])
    jumps = np.median(abs(np.diff(points, axis=0))) > 0.3 * points.std(axis=0).mean()
    axes.plot(points[:, 0], points[:, -1], "." if jumps else "-", lw=0.4, ms=1.5, color="0.25")
    axes.set(title="the attractor, in two of its variables")


def _running(
    axes: Any, table: Table, history: Arrays, row: int, column: int, trajectories: int
) -> None:
    """Draw the estimate so far against the time. For an array it is that of the first entry."""
    at = row, table.parameters.slices[table.names[column]].start
    times = history["times"]
    running = history["running"][:, row, column]
    value = table.sensitivity[at]
    error = table.stderr[at]
    label = _label(table, row, column, if_array="[0]")
    title = f"{label} = {measured(value, error)}, {table.trust[row, column]}"
    ylabel = "estimate so far"
    if table.unstable is not None and table.unstable_stderr is not None:
        value, error = shadowing_part(value, error, table.unstable[at], table.unstable_stderr[at])
        ylabel = "shadowing part so far"
    fraction = np.arange(1, len(times) + 1) / len(times)
    # The running estimate is of one trajectory, whose error is larger than their average's.
    band = 2 * error * np.sqrt(trajectories / fraction)
    axes.fill_between(times, value - band, value + band, color=f"C{column}", alpha=0.2, lw=0)
    axes.axhline(value, color="0.3", lw=0.6)
    axes.plot(times, running, color=f"C{column}", lw=0.9)
    late = fraction > 0.15
    reach = 1.2 * np.nanmax(np.append(abs(running[late] - value), band[late]))
    if reach > 1e-12 * abs(value):
        axes.set_ylim(value - reach, value + reach)
    check = table.check[at], table.check_stderr[at], table.check_span[row, column]
    if np.isfinite(check[0]):  # it is named even where it lies off the scale
        limits = axes.get_ylim()
        label = f"check: {across(*check)}"
        axes.errorbar(times[-1], check[0], 2 * check[1], fmt="D", ms=4, color="0.2", label=label)
        axes.set_ylim(limits)
        axes.legend(loc="lower right", fontsize=8)
    axes.set(xlabel="t", ylabel=ylabel, title=title)


def _by_lag(axes: Any, table: Table, history: Arrays, row: int, column: int) -> None:
    """Draw the unstable part against the width of its lag window."""
    lags = history["lags"]
    chosen = history["lag"][row, column]
    shown = lags <= 4 * chosen  # the later ones are mostly noise
    value, error = history["by_lag"][:, shown, row, column]
    axes.errorbar(lags[shown], value, 2 * error, color=f"C{column}", marker="o", ms=3, capsize=2)
    axes.axvline(chosen, color="0.3", lw=0.6)
    axes.axhline(0.0, color="0.3", lw=0.6)
    title = f"unstable part of {_label(table, row, column, ', along a fixed mixture')}"
    axes.set(xscale="log", xlabel="lag window; the line marks the one taken", title=title)
    axes.set_xticks([float(f"{lag:.2g}") for lag in lags[shown]])


def _label(table: Table, row: int, column: int, if_array: str = "") -> str:
    name = table.names[column]
    suffix = if_array if table.parameters.shapes[name] else ""
    return printable(f"d<{table.labels[row]}>/d{name}{suffix}")
