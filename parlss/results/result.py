"""What `parlss.sensitivity` returns."""

import dataclasses
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parlss.core.arrays import Array, Arrays
from parlss.core.errors import InputError
from parlss.core.fields import Fields
from parlss.core.findings import is_voiding
from parlss.core.text import heading, html_page, measured, printable, table, wrapped
from parlss.runtime.atomic import PathLike

Nested = dict[str, dict[str, Any]]  # by objective, then parameter: a float or an array
# What one standard error, the ±, covers under each verdict.
VERDICTS = {
    "exact": "the ± covers the true derivative, as there is no chaos",
    "complete": "the ± covers the true derivative: the unstable part is included and has settled, "
    "or the slope does not depend on the step of brute force",
    "coarse": "the mean is rough; the ± covers its slope across the span shown",
    "partial": "the ± covers the shadowing part; the true derivative may lie far outside it",
    "unreliable": "the ± covers nothing; a warning names the cause and the remedy",
}
_UNSETTLED = "the unstable part has not settled; the true derivative may lie far outside the ±"


@dataclass(frozen=True, repr=False)
class Result:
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
    trust: Nested = field(default_factory=dict)  # one of VERDICTS, also for an array parameter
    # Under the full response, the part that was added to shadowing's, and its error:
    unstable: Nested | None = None
    unstable_stderr: Nested | None = None

    # The run's own short brute force, its error and its half-width; NaN where there is none:
    check: Nested = field(default_factory=dict)
    check_stderr: Nested = field(default_factory=dict)
    check_span: Nested = field(default_factory=dict)
    route: Nested = field(default_factory=dict)  # by which each derivative was found
    span: Nested = field(default_factory=dict)  # across ± which it is the slope; 0 at a point
    stopped: dict[str, Any] | None = None  # under auto: the `reason`, and the `seconds_more`

    def __post_init__(self) -> None:
        """Fills in what a route, or an earlier release, did not give."""

        def table(entry: Callable[[Any], Any]) -> Nested:
            return {j: {n: entry(x) for n, x in row.items()} for j, row in self.sensitivity.items()}

        is_doubted = any(map(is_voiding, self.warnings))
        defaults: dict[str, Callable[[Any], Any]] = {
            "trust": lambda x: "unreliable" if is_doubted else "partial",
            "check": lambda x: x * np.nan,
            "check_stderr": lambda x: x * np.nan,
            "check_span": lambda x: np.nan,
            "route": lambda x: self.options.get("response", "shadowing"),
            "span": lambda x: 0.0,
        }
        vars(self).update({k: table(x) for k, x in defaults.items() if not vars(self).get(k)})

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

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints. A missing standard error is None."""
        names = [x.name for x in dataclasses.fields(self) if not x.name.startswith("_")]
        return jsonable({name: getattr(self, name) for name in [*names, "note"]})

    def save(self, path: PathLike, fields: bool = False, comm: Any = None) -> None:
        """Write an HDF5 file, atomically; one rank is enough.

        With `fields` it also holds u, v and η, and is collective on the run's communicator.
        """
        from parlss.results.files import save_on

        save_on(comm, self, path, fields)

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw the attractor, |v| and η, and the running estimates; one rank is enough.

        With no path it returns the Matplotlib figure.
        """
        from parlss.results.plot import plot_result

        return plot_result(self, path)

    def _rows(self) -> list[list[str]]:
        from parlss.results.rows import rows_of

        return rows_of(self)

    def __str__(self) -> str:
        return f"{summary(self)}\n\n{table(self._rows())}\n\n{wrapped(self.note)}"

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return html_page(summary(self), self._rows(), [self.note, *self.warnings])


def verdict(word: str, span: float) -> str:
    return f"{word} across ±{span:.2g}" if span else str(word)


def across(slope: float, error: float, span: float) -> str:
    return f"{measured(slope, error)} across ±{span:.2g}" if np.isfinite(slope) else ""


def shadowing_part(
    value: float, error: float, unstable: float, unstable_error: float
) -> tuple[float, float]:
    """Its value and error, from those of the sum and of the unstable part."""
    return value - unstable, float(np.sqrt(max(error**2 - unstable_error**2, 0.0)))


def legend(verdicts: Iterable[str], options: dict[str, Any]) -> str:
    """A line for each verdict that is among these."""
    present = set(verdicts)
    is_full = options.get("response") == "full"
    meanings = VERDICTS | ({"partial": _UNSETTLED} if is_full else {})
    lines = [f"{word}: {meaning}." for word, meaning in meanings.items() if word in present]
    if "partial" in present and not is_full:
        lines.append("`--response auto` gives the true slope; `--response full` adds the rest.")
    return "\n".join(["± is one standard error.", *lines])


def summary(result: Result) -> str:
    """The three lines that say how a result was computed."""
    options = result.options
    took = f"ranks {result.ranks}, {result.seconds['total']:.2f} s"
    if result.stopped:
        title = f"{printable(options['model'])}: dt {options['dt']:g}"
        limits = f"tolerance {options['tolerance']:g}, budget {options['budget']:g} s"
        reason = {"model": "the model's limit"}.get(
            result.stopped["reason"], f"the {result.stopped['reason']}"
        )
        return f"{title}\nresponse auto, {limits}\nstopped at {reason}; {took}"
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


def jsonable(x: Any) -> Any:
    """Plain JSON values, with None for NaN."""
    if isinstance(x, np.ndarray | np.generic):
        return jsonable(x.tolist())
    if isinstance(x, dict):
        return {key: jsonable(value) for key, value in x.items()}
    if isinstance(x, list | tuple):
        return [jsonable(value) for value in x]
    return None if isinstance(x, float) and not np.isfinite(x) else x
