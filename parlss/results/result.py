"""What `parlss.sensitivity` returns."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parlss.core.arrays import Array, Arrays
from parlss.core.errors import InputError
from parlss.core.fields import Fields
from parlss.core.findings import is_voiding
from parlss.core.table import BY_ENTRY, BY_NAME, MEANS, Table
from parlss.core.text import heading, printable
from parlss.results import frames, result_file, result_plot
from parlss.results.figure import FOOTNOTE, of_panels
from parlss.results.nested import Nested, table_of
from parlss.results.report import Report
from parlss.results.rows import rows_of
from parlss.results.verdicts import legend
from parlss.runtime.atomic import PathLike
from parlss.runtime.team import Team, team_of


@dataclass(frozen=True, repr=False)
class Result(Report):
    """Means and their derivatives. A standard error is NaN if the run was too short for one."""

    mean: dict[str, Any]  # a float, or an array for an objective that is one
    mean_stderr: dict[str, Any]
    sensitivity: Nested
    stderr: Nested
    regularization: dict[str, float]  # γ, by parameter
    warnings: list[str]
    ranks: int
    steps: int  # of each trajectory
    solver: dict[str, Any]
    seconds: dict[str, float]
    options: dict[str, Any]
    versions: dict[str, str]
    _history: Arrays = field(compare=False)
    _fields: Fields | None = field(default=None, compare=False)
    trust: Nested = field(default_factory=dict)  # a verdict, one even for an array parameter
    # Under the full response, the part that was added to shadowing's, and its error:
    unstable: Nested | None = None
    unstable_stderr: Nested | None = None

    # The run's own short brute force, its error and its half-width; NaN where there is none:
    check: Nested = field(default_factory=dict)
    check_stderr: Nested = field(default_factory=dict)
    check_span: Nested = field(default_factory=dict)
    route: Nested = field(default_factory=dict)  # the route by which each derivative was found
    # The half-width across which it is the slope; 0 for the slope at a point.
    span: Nested = field(default_factory=dict)
    stopped: dict[str, Any] | None = None  # under auto: the `reason`, and the `seconds_more`
    # The plain runs, with a row for each set of parameters; see docs/options.md.
    runs: Arrays = field(default_factory=dict, compare=False)

    def __post_init__(self) -> None:
        """Fill in the attributes that an earlier release did not have."""

        def filled(value: Callable[[Any], Any]) -> Nested:
            return {j: {n: value(x) for n, x in row.items()} for j, row in self.sensitivity.items()}

        is_doubted = any(map(is_voiding, self.warnings))
        defaults: dict[str, Callable[[Any], Any]] = {
            "trust": lambda slope: "unreliable" if is_doubted else "partial",
            "check": lambda slope: slope * np.nan,
            "check_stderr": lambda slope: slope * np.nan,
            "check_span": lambda slope: np.nan,
            "route": lambda slope: self.options.get("response", "shadowing"),
            "span": lambda slope: 0.0,
        }
        vars(self).setdefault("runs", {})
        for name, value in defaults.items():
            if not vars(self).get(name):
                vars(self)[name] = filled(value)

    def __getattr__(self, name: str) -> Any:
        if name not in self.__dataclass_fields__ or "sensitivity" not in vars(self):
            raise AttributeError(f"a Result has no attribute {name!r}")
        self.__post_init__()  # it was pickled before there was such a field
        return vars(self)[name]

    @property
    def note(self) -> str:
        """What the verdicts in it mean."""
        return legend((x for row in self.trust.values() for x in row.values()), self.options)

    @property
    def history(self) -> Arrays:
        """What the plot shows; see `history/` in docs/formats.md."""
        return self._history

    @property
    def fields(self) -> Fields | None:
        """What `t`, `u`, `v` and `eta` come from, if this rank has it."""
        return self._fields

    @property
    def t(self) -> Array:
        """The times of this rank's nodes: the ends of its blocks."""
        return self.require_fields().t

    @property
    def u(self) -> Array:
        """The states at `t`."""
        return self.require_fields().u

    @property
    def v(self) -> Arrays:
        """The shadowing direction at `t`, by parameter."""
        if not self.require_fields().v:
            raise InputError("v was not kept; pass fields=True, and mode='tangent' for an array")
        return self.require_fields().v

    @property
    def eta(self) -> Arrays:
        """The time dilation of the blocks between those nodes, by parameter."""
        return self.require_fields().eta

    def require_fields(self) -> Fields:
        if self._fields is None:
            raise InputError(
                "this result holds no part of the first trajectory; pass fields=True when you "
                "compute and save it, and read it on a rank that worked on that trajectory"
            )
        return self._fields

    def save(self, path: PathLike, fields: bool = False, comm: Any = None) -> None:
        """Write an HDF5 file, atomically; one rank is enough.

        With `fields` it also holds u, v and η, and is collective on the run's communicator.
        """
        with team_of(comm) if fields else contextlib.nullcontext(Team()) as team:
            save(self, path, fields, team)

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw the attractor, |v| and η, and the running estimates; one rank is enough.

        With no path it returns the Matplotlib figure.
        """
        notes = [*self.note.split("\n")[1:], *(f"Warning: {x}" for x in self.warnings)]
        table = flat(self)
        if self.stopped:
            title = summary(self).replace("\n", "; ")
            panels = result_plot.panels_of_auto(table, self.history, self.runs, self.options)
        else:
            title = heading(self.options)
            panels = result_plot.panels_of_solve(table, self.history, self.options["trajectories"])
        return of_panels(path, title, panels, [FOOTNOTE, *notes])

    def to_dataframe(self) -> Any:
        """Give a pandas DataFrame, with a row for each `objective` and `parameter`."""
        return frames.data_frame(*self._on_axes())

    def to_xarray(self) -> Any:
        """Give an xarray Dataset, with the axes `objective` and `parameter`."""
        about = {"model": self.options["model"], "warnings": "\n".join(self.warnings)}
        return frames.dataset(*self._on_axes(), **about)

    def _on_axes(self) -> tuple[frames.Variables, frames.Axes]:
        table = flat(self)
        axes = {"objective": table.labels, "parameter": table.parameters.labels()}
        entries = [at.stop - at.start for at in table.parameters.slices.values()]
        variables = {}
        for key, array in table.arrays().items():
            values = np.repeat(array, entries, axis=1) if key in BY_NAME else array
            variables[key] = tuple(axes)[: array.ndim], values
        return variables, axes

    def _title(self) -> str:
        return summary(self)

    def _rows(self) -> list[list[str]]:
        return rows_of(flat(self), has_routes=bool(self.stopped))

    def _note(self) -> str:
        return self.note

    def _keys(self) -> list[str]:
        return [*super()._keys(), "note"]


def flat(result: Result) -> Table:
    """Give the table that a result shows."""
    attributes = {key: getattr(result, key) for key in (*MEANS, *BY_ENTRY, *BY_NAME)}
    return table_of(attributes, result.options.get("nesting", {}))


def save(result: Result, path: PathLike, fields: bool, team: Team) -> None:
    """Collective. Write the result's file, with every rank's part of the `fields` if asked."""
    with team.together(alarm=False):
        own = result.require_fields() if fields and (team.is_first or result.fields) else None
    about = {name: getattr(result, name) for name in result_file.ABOUT}
    contents = result_file.Contents(flat(result), about, result.history, own, result.runs)
    result_file.write(contents, result.note, path, team)


def summary(result: Result) -> str:
    """Write the three lines that say how a result was computed."""
    options = result.options
    took = f"ranks {result.ranks}, {result.seconds['total']:.2f} s"
    if result.stopped:
        title = printable(options["model"]) + (f": dt {options['dt']:g}" if options["dt"] else "")
        limits = f"tolerance {options['tolerance']:g}"
        limits += f", budget {options['budget']:g} s" if options["budget"] else ""
        limits += f", at most {options['runs']} runs" if options.get("runs") else ""
        reason = result.stopped["reason"]
        reason = {"model": "model's limit", "runs": "limit on runs"}.get(reason, reason)
        return f"{title}\nresponse auto, {limits}\nstopped at the {reason}; {took}"
    method = [f"{options['scheme']} scheme", f"{options['mode']} mode"]
    method.append(f"window {options['window']}")
    if options["block"] > 1:
        method.append(f"blocks of {options['block']} steps")
    if options["directions"]:
        method.append(f"{options['directions']} directions")
    if options["trajectories"] > 1:
        method.append(f"{options['trajectories']} trajectories")
    method += [f"γ = {g:.3g} for {printable(n)}" for n, g in result.regularization.items() if g]
    solver = result.solver
    return (
        f"{heading(options)}\n{', '.join(method)}\n{solver['backend']} {solver['ksp']}: "
        f"iterations {solver['iterations']}, residual {solver['residual']:.0e}; {took}"
    )
