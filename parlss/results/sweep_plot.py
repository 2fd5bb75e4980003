"""The picture of a sweep."""

from typing import Any

import numpy as np

from parlss.core.text import printable
from parlss.results.figure import FOOTNOTE, MOST_ESTIMATES, figure
from parlss.runtime.atomic import PathLike

SLOPE_LENGTH = 0.35  # a slope is drawn over this share of the points' spacing, to each side


def plot_sweep(sweep: Any, path: PathLike | None) -> Any:
    """Draw a sweep. Give the figure if there is no path to save it to."""
    objectives = list(sweep.mean)[:MOST_ESTIMATES]
    notes = [FOOTNOTE, *sweep.note.split("\n")[1:]]
    if any("unreliable" in words for words in sweep.trust.values()):
        notes.append("Hollow points are unreliable.")
    with figure(path, printable(sweep.model), max(1, len(objectives)), 2, notes) as grid:
        for (left, right), objective in zip(grid, objectives, strict=False):
            _draw(left, right, sweep, objective)
    return grid[0, 0].figure if path is None else None


def _draw(left: Any, right: Any, sweep: Any, j: str) -> None:
    order = np.argsort(sweep.values)
    x = sweep.values[order]
    mean = sweep.mean[j][order]
    slope = sweep.sensitivity[j][order]
    hollow = sweep.trust[j][order] == "unreliable"
    half = SLOPE_LENGTH * (np.diff(np.unique(x)).min() if np.ptp(x) else 0.1 * abs(x[0]) or 0.1)
    left.plot(x, mean, color="0.7", lw=0.8)
    left.plot([x - half, x + half], [mean - half * slope, mean + half * slope], color="C3")
    panels = (left, mean, sweep.mean_stderr, "C0"), (right, slope, sweep.stderr, "C3")
    for axes, y, errors, color in panels:
        axes.errorbar(x, y, 2 * np.nan_to_num(errors[j][order]), fmt="o", ms=4, color=color, lw=1)
        axes.plot(x[hollow], y[hollow], "o", ms=2.5, color="white", zorder=3)
    name = printable(sweep.parameter)
    left.set(xlabel=name, title=printable(f"<{j}>, with its slopes"))
    right.set(xlabel=name, title=printable(f"d<{j}>/d{name}"))
