"""The picture of a result."""

import itertools
from typing import Any

import numpy as np

from parlss.arrays import Array
from parlss.io.figure import FOOTNOTE, MOST_ESTIMATES, figure
from parlss.result import Result, shadowing_part
from parlss.runtime.atomic import PathLike
from parlss.text import heading, measured, printable

AT_REST = 1e-9  # a spread below this share of the state is too small to draw


def plot_result(result: Result, path: PathLike | None) -> Any:
    """The figure, if there is no path to save it to."""
    history = result.history
    names = list(result.regularization)
    times = history["times"]
    running = history["running"]
    pairs = list(itertools.product(*map(range, running.shape[1:])))[:MOST_ESTIMATES]
    notes = [
        FOOTNOTE,
        *result.note.split("\n")[1:],
        *(f"Warning: {warning}" for warning in result.warnings),
    ]
    panels = [(_running, pair) for pair in pairs]
    if "by_lag" in history:
        panels = [(draw, pair) for pair in pairs for draw in (_running, _by_lag)]
    with figure(path, heading(result.options), 1 + -(-len(panels) // 3), 3, notes) as grid:
        _attractor(grid[0, 0], history["attractor"])
        lines = []
        positive = np.where(history["size"] > 0, history["size"], np.nan)
        for i in range(running.shape[2]):
            lines += grid[0, 1].plot(times, np.log10(positive[:, i]), lw=0.8, color=f"C{i}")
            grid[0, 2].fill_between(
                times, *history["eta"][..., i], color=f"C{i}", alpha=0.5, lw=0.6
            )
        grid[0, 1].margins(y=0.25)
        grid[0, 1].legend(lines, map(printable, names), loc="upper right", ncols=3, fontsize=8)
        grid[0, 1].set(xlabel="t", title="log₁₀ of the largest |v|, in the scheme's norm")
        grid[0, 2].set(xlabel="t", title="range of the time dilation η")
        for axes, panel in itertools.zip_longest(grid[1:].ravel(), panels):
            if panel is None:
                axes.remove()
            else:
                panel[0](axes, result, *panel[1])
    return grid[0, 0].figure if path is None else None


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
