"""What `parlss.sweep` returns."""

import csv
import io
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np

from parlss.io.figure import FOOTNOTE, MOST_ESTIMATES, figure
from parlss.result import CAVEAT, Result, jsonable
from parlss.runtime.atomic import PathLike, replacing, require_writable
from parlss.text import measured, printable, table

ESTIMATES = ("mean", "mean_stderr", "sensitivity", "stderr")
CSV_VERSION = 1


@dataclass(frozen=True)
class Point:
    value: float
    estimates: dict[str, list[float]]  # by objective, in the order of ESTIMATES
    regularization: float
    warnings: list[str]
    error: str | None = None  # why the point has no estimates


def point_of(result: Result, parameter: str) -> Point:
    estimates = {
        j: [
            mean,
            result.mean_stderr[j],
            result.sensitivity[j][parameter],
            result.stderr[j][parameter],
        ]
        for j, mean in result.mean.items()
    }
    value = result.options["params"][parameter]
    return Point(value, estimates, result.regularization[parameter], result.warnings)


@dataclass(frozen=True)
class Sweep:
    """Each array has an entry for each of `values`; it is NaN where that point failed."""

    model: str
    parameter: str
    _points: list[Point]

    @property
    def values(self) -> Any:
        return np.array([point.value for point in self._points])

    mean = property(lambda self: self._column(0), doc="By objective.")
    mean_stderr = property(lambda self: self._column(1), doc="By objective.")
    sensitivity = property(lambda self: self._column(2), doc="By objective.")
    stderr = property(lambda self: self._column(3), doc="By objective.")

    @property
    def failures(self) -> dict[float, str]:
        return {point.value: point.error for point in self._points if point.error}

    @property
    def warnings(self) -> list[str]:
        return [
            f"at {self.parameter} = {point.value:g}: {message}"
            for point in self._points
            for message in (point.warnings if point.error is None else [f"failed: {point.error}"])
        ]

    def _column(self, index: int) -> dict[str, Any]:
        objectives = next((point.estimates for point in self._points if point.estimates), {})
        return {
            j: np.array([p.estimates[j][index] if p.estimates else np.nan for p in self._points])
            for j in objectives
        }

    def to_dict(self) -> dict[str, Any]:
        names = ("model", "parameter", "values", *ESTIMATES, "warnings")
        return jsonable({name: getattr(self, name) for name in names} | {"note": CAVEAT})

    def __str__(self) -> str:
        objectives = list(self.mean)
        rows = [
            [
                self.parameter,
                *(x for j in objectives for x in (f"<{j}>", f"d<{j}>/d{self.parameter}")),
                "",
            ]
        ]
        for point in self._points:
            found = [point.estimates.get(j) for j in objectives]
            cells = [measured(*x[i : i + 2]) if x else "" for x in found for i in (0, 2)]
            flag = "failed" if point.error else "see warnings" if point.warnings else ""
            rows.append([f"{point.value:g}", *cells, flag])
        return f"{table(rows)}\n\n{textwrap.fill(CAVEAT, 80)}"

    def save_csv(self, path: PathLike) -> None:
        """A row for each point and objective; see docs/formats.md."""
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerow(
            ["parameter", "value", "objective", *ESTIMATES, "regularization", "warnings", "version"]
        )
        for point in self._points:
            for objective in list(self.mean) or [""]:
                numbers = jsonable(point.estimates.get(objective, [None] * len(ESTIMATES)))
                notes = f"failed: {point.error}" if point.error else " | ".join(point.warnings)
                names = _as_text(self.parameter), point.value, _as_text(objective)
                writer.writerow(
                    [*names, *numbers, point.regularization, _as_text(notes), CSV_VERSION]
                )
        require_writable(path)
        with replacing(path) as file:
            file.write(text.getvalue().encode())

    def plot(self, path: PathLike) -> None:
        """Each mean against the parameter, with its slope drawn through every point."""
        order = np.argsort(self.values)
        objectives = list(self.mean)[:MOST_ESTIMATES]
        x = self.values[order]
        doubtful = np.array([bool(p.warnings) for p in self._points])[order]
        half = 0.35 * (np.diff(np.unique(x)).min() if np.ptp(x) else 0.1 * abs(x[0]) or 0.1)
        notes = [FOOTNOTE, *["Hollow points have warnings."] * bool(doubtful.any())]
        with figure(path, printable(self.model), max(1, len(objectives)), 2, notes) as grid:
            for (left, right), j in zip(grid, objectives, strict=False):
                mean, mean_error, slope, error = (
                    getattr(self, name)[j][order] for name in ESTIMATES
                )
                left.plot(x, mean, color="0.7", lw=0.8)
                left.plot(
                    [x - half, x + half], [mean - half * slope, mean + half * slope], color="C3"
                )
                for axes, y, dy, color in (
                    (left, mean, mean_error, "C0"),
                    (right, slope, error, "C3"),
                ):
                    axes.errorbar(x, y, 2 * np.nan_to_num(dy), fmt="o", ms=4, color=color, lw=1)
                    axes.plot(x[doubtful], y[doubtful], "o", ms=2.5, color="white", zorder=3)
                name = printable(self.parameter)
                left.set(xlabel=name, title=printable(f"<{j}>, with the slopes from shadowing"))
                right.set(xlabel=name, title=printable(f"d<{j}>/d{name}"))


def _as_text(cell: str) -> str:
    """Spreadsheets run a cell that starts like a formula."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
