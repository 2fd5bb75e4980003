"""What `parlss.shadow` returns, its picture and its file."""

import json
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parlss.core.arrays import Array
from parlss.core.text import heading, html_page, table
from parlss.results.figure import figure
from parlss.results.hdf5 import writing
from parlss.results.result import jsonable
from parlss.runtime.atomic import PathLike, require_writable

FORMAT, VERSION = "parlss-shadow", 1
_ARRAYS = ("t", "u", "reference_t", "reference", "picture")
_PLAIN = ("iterations", "defect", "warnings", "options")


@dataclass(frozen=True, repr=False)
class Shadow:
    """A true trajectory at the new parameter values, beside the one that it stays closest to."""

    t: Array  # (nodes,) its own times at the block ends
    u: Array  # (nodes, state)
    reference_t: Array  # (nodes,)
    reference: Array  # (nodes, state)
    iterations: int
    defect: float  # the largest gap between a block's end and the next start, in scales
    warnings: list[str]
    options: dict[str, Any]
    # (points, 5): the reference's time, two of its variables, and the shadow's two
    picture: Array = field(compare=False)

    def to_dict(self) -> dict[str, Any]:
        return jsonable({name: x for name, x in vars(self).items() if name != "picture"})

    def _rows(self) -> list[list[str]]:
        distances = np.linalg.norm(self.u - self.reference, axis=1)
        pace = np.ptp(self.t) / np.ptp(self.reference_t)
        return [
            ["changed", ", ".join(self.options["changed"]) or "nothing"],
            ["blocks", str(len(self.t) - 1)],
            ["Newton iterations", str(self.iterations)],
            ["defect", f"{self.defect:.0e}"],
            ["distance", f"{np.sqrt(np.mean(distances**2)):.3g}, at most {distances.max():.3g}"],
            ["duration over the reference's", f"{pace:.6g}"],
        ]

    def __str__(self) -> str:
        return f"{heading(self.options)}\n\n{table(self._rows())}"

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return html_page(heading(self.options), self._rows(), self.warnings)

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw both trajectories and their distance. With no path it returns the figure."""
        times, *columns = self.picture.T
        style = "." if self.options["is_map"] else "-"
        with figure(path, heading(self.options), 1, 3, self.warnings) as grid:
            space, early, apart = grid[0]
            for label, (x, y) in {"reference": columns[:2], "shadow": columns[2:]}.items():
                space.plot(x, y, style, lw=0.6, ms=2, label=label)
                early.plot(times, x, style, lw=0.8, ms=2)
            space.legend()
            space.set(title="the first and the last variable, early in the run")
            early.set(xlabel="the reference's t", title="the first variable")
            apart.plot(
                self.reference_t, np.linalg.norm(self.u - self.reference, axis=1), "0.3", lw=0.6
            )
            apart.set(
                xlabel="the reference's t", title="distance at the block ends", ylim=(0, None)
            )
        return space.figure if path is None else None

    def save(self, path: PathLike) -> None:
        """Write an HDF5 file that `parlss.load` reads, atomically."""
        require_writable(path)
        with writing(path) as (file, _):
            file.attrs.update({"format": FORMAT, "version": VERSION})
            for name in _ARRAYS:
                file[name] = getattr(self, name)
            for name in _PLAIN:
                file[f"about/{name}"] = json.dumps(getattr(self, name))


def read_shadow(file: Any) -> Shadow:
    about = {name: json.loads(file["about"][name][()]) for name in _PLAIN}
    return Shadow(**about, **{name: file[name][()] for name in _ARRAYS})
