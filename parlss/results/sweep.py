"""What `parlss.sweep` returns."""

import csv
import io
from dataclasses import dataclass
from typing import Any

import numpy as np

from parlss.core.findings import is_voiding
from parlss.core.table import BY_NAME, MEANS
from parlss.core.text import measured
from parlss.results import frames
from parlss.results.report import Report, jsonable
from parlss.results.result import Result, flat
from parlss.results.sweep_plot import plot_sweep
from parlss.results.verdicts import legend, verdict
from parlss.runtime.atomic import PathLike, replacing, require_writable

ESTIMATES = ("mean", "mean_stderr", "sensitivity", "stderr")
PARTS = ("unstable", "unstable_stderr")
CHECKS = ("check", "check_stderr", "check_span", "route", "span")
CSV_VERSION = 3


@dataclass(frozen=True)
class Point:
    value: float
    estimates: dict[str, dict[str, Any]]  # by objective, then by the name of the column
    regularization: float
    warnings: list[str]
    response: str = "shadowing"
    error: str | None = None  # why the point has no estimates

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Accept the first release's pickles, whose estimates were lists with no verdict."""
        trust = "unreliable" if any(map(is_voiding, state["warnings"])) else "partial"
        estimates = {
            j: x if isinstance(x, dict) else dict(zip(ESTIMATES, x, strict=True), trust=trust)
            for j, x in state["estimates"].items()
        }
        vars(self).update(state, estimates=estimates)


def point_of(result: Result, parameter: str) -> Point:
    """Make a sweep's point from a result, in which the parameter must be a scalar."""
    table = flat(result)
    entries, column = table.columns(parameter)
    estimates: dict[str, dict[str, Any]] = {label: {} for label in table.labels}
    for key, array in table.arrays().items():
        values = array if key in MEANS else array[:, column if key in BY_NAME else entries.start]
        for label, value in zip(table.labels, values.tolist(), strict=True):
            estimates[label][key] = value
    return Point(
        value=result.options["params"][parameter],
        estimates=estimates,
        regularization=result.regularization[parameter],
        warnings=result.warnings,
        response=result.options.get("response", "shadowing"),
    )


@dataclass(frozen=True, repr=False)
class Sweep(Report):
    """Each array has an entry for each of `values`; it is NaN where that point failed."""

    model: str
    parameter: str
    _points: list[Point]

    @property
    def values(self) -> Any:
        return np.array([point.value for point in self._points])

    mean = property(lambda self: self._column("mean"), doc="By objective.")
    mean_stderr = property(lambda self: self._column("mean_stderr"), doc="By objective.")
    sensitivity = property(lambda self: self._column("sensitivity"), doc="By objective.")
    stderr = property(lambda self: self._column("stderr"), doc="By objective.")
    unstable = property(lambda self: self._column("unstable"), doc="By objective.")
    unstable_stderr = property(lambda self: self._column("unstable_stderr"), doc="By objective.")
    check = property(lambda self: self._column("check"), doc="By objective.")
    check_stderr = property(lambda self: self._column("check_stderr"), doc="By objective.")
    check_span = property(lambda self: self._column("check_span"), doc="By objective.")
    route = property(lambda self: self._column("route", ""), doc="By objective.")
    span = property(lambda self: self._column("span", 0.0), doc="By objective.")
    trust = property(lambda self: self._column("trust", "unreliable"), doc="By objective.")

    @property
    def note(self) -> str:
        verdicts = (word for column in self.trust.values() for word in column)
        return legend(verdicts, {"response": min(point.response for point in self._points)})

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

    def _column(self, name: str, missing: Any = np.nan) -> dict[str, Any]:
        objectives = next((point.estimates for point in self._points if point.estimates), {})
        return {
            j: np.array([point.estimates.get(j, {}).get(name, missing) for point in self._points])
            for j in objectives
        }

    def to_dataframe(self) -> Any:
        """Give a pandas DataFrame, with a row for each value and `objective`."""
        return frames.data_frame(*self._on_axes())

    def to_xarray(self) -> Any:
        """Give an xarray Dataset, with an axis named after the parameter, and `objective`."""
        return frames.dataset(*self._on_axes(), model=self.model, warnings="\n".join(self.warnings))

    def _on_axes(self) -> tuple[frames.Variables, frames.Axes]:
        keys = [*ESTIMATES, "trust", *PARTS, *CHECKS]
        is_taken = self.parameter in (*keys, "objective")
        axes = {"value" if is_taken else self.parameter: self.values, "objective": list(self.mean)}
        columns = {key: np.transpose([*getattr(self, key).values()]) for key in keys}
        shape = len(self.values), len(self.mean)
        return {key: (tuple(axes), x.reshape(shape)) for key, x in columns.items()}, axes

    def _keys(self) -> list[str]:
        columns = [*ESTIMATES, "trust", *PARTS, *CHECKS]
        return ["model", "parameter", "values", *columns, "warnings", "note"]

    def _note(self) -> str:
        return self.note

    def _rows(self) -> list[list[str]]:
        headers = (x for j in self.mean for x in (f"<{j}>", f"d<{j}>/d{self.parameter}", ""))
        rows = [[self.parameter, *headers, ""]]
        for point in self._points:
            cells = [""] * (3 * len(self.mean)) if point.error else []
            for x in point.estimates.values():
                cells.append(measured(x["mean"], x["mean_stderr"]))
                cells += [
                    measured(x["sensitivity"], x["stderr"]),
                    verdict(x["trust"], x.get("span", 0)),
                ]
            flag = "see warnings" if point.warnings else ""
            if point.error:
                flag = "failed"
            rows.append([f"{point.value:g}", *cells, flag])
        return rows

    def save_csv(self, path: PathLike) -> None:
        """Write a table with a row for each point and objective; see docs/formats.md."""
        text = io.StringIO()
        columns = ["parameter", "value", "objective", *ESTIMATES, "regularization", "warnings"]
        writer = csv.DictWriter(text, [*columns, "version", "trust", *PARTS, *CHECKS])
        writer.writeheader()
        for point in self._points:
            notes = f"failed: {point.error}" if point.error else " | ".join(point.warnings)
            for objective in list(self.mean) or [""]:
                row = {
                    "parameter": _as_text(self.parameter),
                    "value": point.value,
                    "objective": _as_text(objective),
                    "regularization": point.regularization,
                    "warnings": _as_text(notes),
                    "version": CSV_VERSION,
                }
                writer.writerow(
                    row | jsonable(point.estimates.get(objective, {"trust": "unreliable"}))
                )
        require_writable(path)
        with replacing(path) as file:
            file.write(text.getvalue().encode())

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw each mean, with its slope through every point.

        With no path it returns the figure.
        """
        return plot_sweep(self, path)


def _as_text(cell: str) -> str:
    """Quote a cell that starts like a formula, which a spreadsheet would otherwise run."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
