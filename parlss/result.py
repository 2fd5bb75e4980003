"""What `parlss.sensitivity` returns."""

import os
import textwrap
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parlss.arrays import Array, Arrays
from parlss.errors import InputError
from parlss.text import entries, heading, measured, printable, table

PathLike = str | os.PathLike[str]
Nested = dict[str, dict[str, Any]]  # by objective, then parameter: a float or an array
CAVEAT = (
    "± is one standard error, of sampling only. It leaves out the bias of shadowing, which in "
    "chaos can be 20 % or far more; `parlss verify` measures that."
)


@dataclass(frozen=True)
class Fields:
    """This rank's segment of the first trajectory. Neighbours share their end nodes."""

    t: Array  # (nodes,)
    u: Array  # (nodes, state)
    v: Arrays  # by parameter: (nodes, state, *the parameter's shape)
    eta: Arrays  # by parameter: (nodes − 1, *the parameter's shape)
    is_last: bool = True


@dataclass(frozen=True)
class Result:
    """Means and their derivatives. A standard error is NaN if the run was too short for one."""

    mean: dict[str, float]
    mean_stderr: dict[str, float]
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
    _history: Arrays = field(repr=False, compare=False)
    _fields: Fields | None = field(default=None, repr=False, compare=False)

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
        public = {name: x for name, x in vars(self).items() if not name.startswith("_")}
        return jsonable(public | {"note": CAVEAT})

    def save(self, path: PathLike, fields: bool = False, comm: Any = None) -> None:
        """Write an HDF5 file, atomically; one rank is enough.

        With `fields` it also holds u, v and η, and is collective on the run's communicator.
        """
        from parlss.io.results import save_on

        save_on(comm, self, path, fields)

    def plot(self, path: PathLike) -> None:
        """Draw the attractor, |v| and η, and the running estimates; one rank is enough."""
        from parlss.io.plot import plot_result

        plot_result(self, path)

    def __str__(self) -> str:
        rows = [[f"<{j}>", measured(x, self.mean_stderr[j])] for j, x in self.mean.items()]
        for j, p, estimate in entries(self.sensitivity, self.stderr):
            rows.append([f"d<{j}>/d{p}", measured(*estimate)])
        return f"{summary(self)}\n\n{table(rows)}\n\n{textwrap.fill(CAVEAT, 80)}"


def summary(result: Result) -> str:
    """The three lines that say how a result was computed."""
    options = result.options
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
        f"iterations {solver['iterations']}, residual {solver['residual']:.0e}; "
        f"ranks {result.ranks}, {result.seconds['total']:.2f} s"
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
