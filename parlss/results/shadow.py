"""What `parlss.shadow` returns, its picture and its file."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parlss.core.arrays import Array
from parlss.core.text import heading
from parlss.results import hdf5
from parlss.results.figure import figure
from parlss.results.report import Report
from parlss.runtime.atomic import PathLike

FORMAT, VERSION = "parlss-shadow", 1
_ARRAYS = ("t", "u", "reference_t", "reference", "picture")
_PLAIN = ("iterations", "defect", "warnings", "options")


@dataclass(frozen=True, repr=False)
class Shadow(Report):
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

    def _keys(self) -> list[str]:
        return [key for key in super()._keys() if key != "picture"]

    def _title(self) -> str:
        return heading(self.options)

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
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        hdf5.write(path, FORMAT, VERSION, arrays, {name: getattr(self, name) for name in _PLAIN})
