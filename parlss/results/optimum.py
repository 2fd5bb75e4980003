"""What `parlss.fit` and `parlss.minimize` return, and their file; see docs/formats.md."""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from parlss.core import nesting
from parlss.core.arrays import Array, Arrays
from parlss.core.layout import Layout
from parlss.core.text import measured, printable
from parlss.results import frames, hdf5
from parlss.results.optimum_plot import plot_optimum
from parlss.results.report import Report
from parlss.results.rows import norm_of, rows_of_array, shown
from parlss.runtime.atomic import PathLike

FORMAT, VERSION = "parlss-optimum", 2
Self = TypeVar("Self", bound="_Optimum")
_ENDINGS = {
    "tolerance": "converged",
    "budget": "stopped at the budget",
    "runs": "stopped at the limit on runs",
    "unsettled": "ended on a model that had not settled",
    "stalled": "stalled",
    "mismatch": "ended without matching the data",
}


@dataclass(frozen=True, repr=False, eq=False)
class _Optimum(Report):
    params: dict[str, Any]  # all of the model's, so that they serve as `set=`
    mean: dict[str, Any]  # of each objective and derived value there, from fresh runs
    mean_stderr: dict[str, Any]
    converged: bool
    stopped: str  # why the search ended
    history: list[dict[str, Any]]  # the start, and each trial
    warnings: list[str]
    ranks: int
    seconds: float
    simulated: dict[str, float]  # the model's time, in "plain" runs and in "tangent" ones
    options: dict[str, Any]
    versions: dict[str, str]
    _arrays: Arrays
    _about: dict[str, Any]

    @property
    def runs(self) -> Arrays:
        """The plain runs, with a row for each set of parameters; see docs/options.md."""
        own = (name for name in self._arrays if name.startswith("runs/"))
        return {name.removeprefix("runs/"): self._arrays[name] for name in own}

    @property
    def at_bounds(self) -> list[str]:
        """The entries that a bound holds, such as `k[1]`."""
        return list(self._about.get("at_bounds", []))

    def _keys(self) -> list[str]:
        return [*super()._keys(), "runs", "at_bounds"]

    @classmethod
    def of(cls: type[Self], arrays: Arrays, about: dict[str, Any]) -> Self:
        """Make one from flat arrays and JSON values, as the file has them."""
        parameters, outputs = _layouts(about)
        named = {name: x for name, x in about.items() if name not in ("layouts", "at_bounds")}
        named["params"] = parameters.for_user(arrays["params"])
        named |= {name: outputs.for_user(arrays[name]) for name in ("mean", "mean_stderr")}
        if "stderr" in arrays:
            varied = parameters.subset(about["options"]["wrt"])
            named["stderr"] = varied.for_user(arrays["stderr"])
            named["undetermined"] = [varied.for_user(row) for row in arrays["undetermined"]]
            named["covariance"] = arrays.get("covariance")
        return cls(**named, _arrays=arrays, _about=about)

    def save(self, path: PathLike) -> None:
        """Write an HDF5 file, atomically; one rank is enough. `parlss.load` reads it."""
        hdf5.write(path, FORMAT, VERSION, self._arrays, self._about)

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw the search, the parameters and the means. With no path it returns the figure."""
        parameters, outputs = _layouts(self._about)
        title = self._title().replace("\n", "; ")
        return plot_optimum(path, title, self._arrays, self._about, parameters, outputs)

    def to_dataframe(self) -> Any:
        """Give a pandas DataFrame, with a row for each varied `parameter`."""
        variables, axes = self._on_axes()
        return frames.data_frame(variables, {"parameter": axes["parameter"]})

    def to_xarray(self) -> Any:
        """Give an xarray Dataset, with the axes `parameter` and `objective`."""
        about = {"model": self.options["model"], "warnings": "\n".join(self.warnings)}
        return frames.dataset(*self._on_axes(), stopped=self.stopped, **about)

    def _on_axes(self) -> tuple[frames.Variables, frames.Axes]:
        parameters, outputs = _layouts(self._about)
        varied = parameters.subset(self.options["wrt"])
        arrays = self._arrays | {"value": self._arrays["params"][parameters.entries(varied.shapes)]}
        on: dict[str, tuple[str, ...]] = dict.fromkeys(("value", "stderr"), ("parameter",))
        on |= dict.fromkeys(("mean", "mean_stderr", "data", "noise"), ("objective",))
        axes = {"parameter": varied.labels(), "objective": outputs.labels()}
        if "covariance" in arrays:
            on["covariance"] = "parameter", "other_parameter"
            axes["other_parameter"] = varied.labels()
        return {key: (own, arrays[key]) for key, own in on.items() if key in arrays}, axes

    def _title(self) -> str:
        trials = len(self.history) - 1
        return (
            f"{printable(self.options['model'])}: {_ENDINGS[self.stopped]} after {trials} trials; "
            f"ranks {self.ranks}, {self.seconds:.2f} s\n{self._outcome()}"
        )

    def _outcome(self) -> str:
        raise NotImplementedError

    def _rows(self) -> list[list[str]]:
        parameters, outputs = _layouts(self._about)
        varied = parameters.subset(self.options["wrt"])
        arrays = self._arrays
        rows = []
        for name, at in varied.slices.items():
            labels = nesting.labels(name, varied.plan(name))
            values = arrays["params"][parameters.slices[name]]
            if "stderr" in arrays:
                rows += rows_of_array("{}", labels, values, arrays["stderr"][at])
                continue
            picked, is_summary = shown(values, np.zeros_like(values))
            if is_summary:
                rows.append([norm_of(len(values)), f"{np.linalg.norm(values):.6g}"])
            rows += [[labels[i], f"{values[i]:.6g}"] for i in picked]
        rows = [[*row, ""] for row in rows]
        for name, at in outputs.slices.items():
            labels = nesting.labels(name, outputs.plan(name))
            own = rows_of_array("<{}>", labels, arrays["mean"][at], arrays["mean_stderr"][at])
            data = {f"<{x}>": self._datum(at.start + i) for i, x in enumerate(labels)}
            rows += [[*row, data.get(row[0], "")] for row in own]
        return rows

    def _note(self) -> str:
        return "± is one standard error."

    def _datum(self, index: int) -> str:
        if "data" not in self._arrays or np.isnan(self._arrays["data"][index]):
            return ""
        return f"data {measured(self._arrays['data'][index], self._arrays['noise'][index])}"


@dataclass(frozen=True, repr=False, eq=False)
class Fit(_Optimum):
    """The parameters that match the data best, with their errors."""

    stderr: dict[str, Any]  # of the varied ones; infinite where nothing determines one
    covariance: Array | None  # over their entries, in order
    misfit: float  # the root mean square residual, in units of its noise
    undetermined: list[dict[str, Any]]  # moves of the parameters that the data hardly see

    def _outcome(self) -> str:
        return f"misfit {self.misfit:.3g}, from {self.history[0]['misfit']:.3g} at the start"


@dataclass(frozen=True, repr=False, eq=False)
class Minimum(_Optimum):
    """The parameters at which a mean is least."""

    objective: str
    decrease: float  # from the start, as fresh runs confirm it; otherwise 0
    decrease_stderr: float

    def _outcome(self) -> str:
        fall = measured(self.decrease, self.decrease_stderr)
        return f"<{printable(self.objective)}> is lower by {fall} than at the start"


def _layouts(about: dict[str, Any]) -> list[Layout]:
    """Give the layouts of the parameters and of the means."""
    stored = (about["layouts"][name] for name in ("params", "mean"))
    return [Layout({n: tuple(x) for n, x in shapes.items()}, plans) for shapes, plans in stored]
