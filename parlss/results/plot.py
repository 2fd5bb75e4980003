"""The picture of a result."""

import itertools
from functools import partial
from typing import Any

import numpy as np

from parlss.core.arrays import Array
from parlss.core.text import heading, measured, printable
from parlss.results.array_plots import panels_of
from parlss.results.figure import FOOTNOTE, MOST_ESTIMATES, of_panels
from parlss.results.grouping import by_entry
from parlss.results.result import Result, across, shadowing_part, summary
from parlss.runtime.atomic import PathLike

AT_REST = 1e-9  # a spread below this share of the state is too small to draw


def plot_result(result: Result, path: PathLike | None) -> Any:
    """The figure, if there is no path to save it to."""
    history = result.history
    notes = [
        FOOTNOTE,
        *result.note.split("\n")[1:],
        *(f"Warning: {warning}" for warning in result.warnings),
    ]
    panels: list[Any] = [partial(_attractor, points=history["attractor"])]
    arrays = panels_of(result)
    scalars = {j for j, x in result.mean.items() if not np.ndim(x)}
    result = by_entry(result)
    if result.stopped:
        title = summary(result).replace("\n", "; ")
        pairs = [(j, name) for j, row in result.sensitivity.items() for name in row]
        pairs = [
            (j, name) for j, name in pairs if j in scalars and not np.ndim(result.stderr[j][name])
        ]
        panels += [partial(_slope, result=result, pair=x) for x in pairs[: MOST_ESTIMATES + 2]]
    else:
        title = heading(result.options)
        panels += [partial(_sizes, result=result), partial(_dilation, result=result)]
        indices = list(itertools.product(*map(range, history["running"].shape[1:])))
        drawn = (_running, _by_lag) if "by_lag" in history else (_running,)
        panels += [
            partial(draw, result=result, j=j, i=i)
            for j, i in indices[: 3 if arrays else MOST_ESTIMATES]
            for draw in drawn
        ]
    panels += arrays
    return of_panels(path, title, panels, notes)


def _sizes(axes: Any, result: Result) -> None:
    size = result.history["size"]
    lines = axes.plot(result.history["times"], np.log10(np.where(size > 0, size, np.nan)), lw=0.8)
    axes.margins(y=0.25)
    names = map(printable, result.regularization)
    axes.legend(lines, list(names)[: len(lines)], loc="upper right", ncols=3, fontsize=8)
    axes.set(xlabel="t", title="log₁₀ of the largest |v|, in the scheme's norm")


def _dilation(axes: Any, result: Result) -> None:
    for i, (least, most) in enumerate(result.history["eta"].transpose(2, 0, 1)):
        axes.fill_between(result.history["times"], least, most, color=f"C{i}", alpha=0.5, lw=0.6)
    axes.set(xlabel="t", title="range of the time dilation η")


def _slope(axes: Any, result: Result, pair: tuple[str, str]) -> None:
    """A number and its check, against their spans."""
    objective, name = pair
    answer = result.sensitivity, result.stderr, result.span, result.route[objective][name]
    check = result.check, result.check_stderr, result.check_span, "check"
    for *tables, label in (answer, check):
        value, error, span = (np.ravel(table[objective][name]) for table in tables)
        axes.errorbar(span, value, 2 * error, fmt="o", capsize=3, label=label, clip_on=False)
    number = measured(*(x[objective][name] for x in answer[:2]))
    title = f"d<{objective}>/d{name} = {number}, {result.trust[objective][name]}"
    axes.set(title=printable(title), xlabel="half-width of the difference")
    axes.set_xlim(left=0)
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


def _running(axes: Any, result: Result, j: int, i: int) -> None:
    objective = list(result.mean)[j]
    name = list(result.regularization)[i]
    times = result.history["times"]
    running = result.history["running"][:, j, i]
    value, error = (np.ravel(x[objective][name])[0] for x in (result.sensitivity, result.stderr))
    title = (
        f"{_label(result, j, i, '[0]')} = {measured(value, error)}, {result.trust[objective][name]}"
    )
    if result.unstable and result.unstable_stderr:
        added = (np.ravel(x[objective][name])[0] for x in (result.unstable, result.unstable_stderr))
        value, error = shadowing_part(value, error, *added)
    fraction = np.arange(1, len(times) + 1) / len(times)
    # The running estimate is of one trajectory, whose error is larger than their average's.
    band = 2 * error * np.sqrt(result.options["trajectories"] / fraction)
    axes.fill_between(times, value - band, value + band, color=f"C{i}", alpha=0.2, lw=0)
    axes.axhline(value, color="0.3", lw=0.6)
    axes.plot(times, running, color=f"C{i}", lw=0.9)
    late = fraction > 0.15
    reach = 1.2 * np.nanmax(np.append(abs(running[late] - value), band[late]))
    if reach > 1e-12 * abs(value):
        axes.set_ylim(value - reach, value + reach)
    tables = result.check, result.check_stderr, result.check_span
    check = [np.ravel(table[objective][name])[0] for table in tables]
    if np.isfinite(check[0]):  # it is named even where it lies off the scale
        limits = axes.get_ylim()
        label = f"check: {across(*check)}"
        axes.errorbar(times[-1], check[0], 2 * check[1], fmt="D", ms=4, color="0.2", label=label)
        axes.set_ylim(limits)
        axes.legend(loc="lower right", fontsize=8)
    ylabel = "shadowing part so far" if result.unstable else "estimate so far"
    axes.set(xlabel="t", ylabel=ylabel, title=title)


def _by_lag(axes: Any, result: Result, j: int, i: int) -> None:
    lags = result.history["lags"]
    chosen = result.history["lag"][j, i]
    shown = lags <= 4 * chosen  # the later ones are mostly noise
    value, error = result.history["by_lag"][:, shown, j, i]
    axes.errorbar(lags[shown], value, 2 * error, color=f"C{i}", marker="o", ms=3, capsize=2)
    axes.axvline(chosen, color="0.3", lw=0.6)
    axes.axhline(0.0, color="0.3", lw=0.6)
    title = f"unstable part of {_label(result, j, i, ', along a fixed mixture')}"
    axes.set(xscale="log", xlabel="lag window; the line marks the one taken", title=title)
    axes.set_xticks([float(f"{lag:.2g}") for lag in lags[shown]])


def _label(result: Result, j: int, i: int, if_array: str) -> str:
    objective = list(result.mean)[j]
    name = list(result.regularization)[i]
    suffix = if_array if np.ndim(result.stderr[objective][name]) else ""
    return printable(f"d<{objective}>/d{name}{suffix}")
