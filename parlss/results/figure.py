"""A figure, drawn with no display and no global state. Users' names are never read as TeX."""

import functools
import io
import itertools
import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from parlss.core.errors import InputError
from parlss.core.text import printable
from parlss.runtime.atomic import PathLike, replacing, require_writable

FORMATS = ("png", "pdf", "svg", "jpg", "jpeg")
FOOTNOTE = "Bands and bars are ±2 standard errors."
MOST_ESTIMATES = 6
Panel = Callable[[Any], None]  # draws on its axes


def require_plot_format(path: PathLike) -> str:
    suffix = Path(path).suffix[1:].lower()
    if suffix not in FORMATS:
        raise InputError(f"cannot tell a plot format from {path}; end it in .{', .'.join(FORMATS)}")
    return suffix


@functools.cache
def _figure_class() -> Any:
    from matplotlib.figure import Figure

    class ShownFigure(Figure):
        def _repr_png_(self) -> bytes:
            """Give the picture, so that a notebook shows it even if pyplot was never imported."""
            picture = io.BytesIO()
            self.savefig(picture, format="png")
            return picture.getvalue()

    return ShownFigure


@contextmanager
def figure(
    path: PathLike | None, title: str, rows: int, columns: int, notes: Sequence[str]
) -> Iterator[Any]:
    """Open a grid of axes, which is saved when the body ends if there is a path."""
    import matplotlib

    if path is not None:
        require_plot_format(path)
        require_writable(path)
    style: Any = {"text.parse_math": False, "text.usetex": False, "axes.formatter.useoffset": False}
    with matplotlib.rc_context(style | {"axes.grid": True, "grid.alpha": 0.3, "font.size": 9}):
        width = max(7.0, 4.2 * columns)
        footer = "\n".join(textwrap.fill(printable(note), int(width * 17)) for note in notes)
        canvas = _figure_class()(
            (width, 3 * rows + 0.7 + 0.15 * footer.count("\n")), layout="constrained"
        )
        canvas.suptitle(title)
        canvas.supxlabel(footer, fontsize=7.5, color="0.3")
        yield canvas.subplots(rows, columns, squeeze=False)
        # The usual labels of a logarithmic axis are TeX.
        for axis in (x for axes in canvas.axes for x in (axes.xaxis, axes.yaxis)):
            if axis.get_scale() == "log":
                axis.set_major_formatter("{x:g}")
                axis.set_minor_formatter("")
        if path is not None:
            with replacing(path) as file:
                canvas.savefig(file, format=require_plot_format(path), dpi=120)


def of_panels(path: PathLike | None, title: str, panels: Sequence[Panel], notes: list[str]) -> Any:
    """Draw panels, three in a row. Give the figure if there is no path to save it to."""
    with figure(path, title, -(-len(panels) // 3), 3, notes) as grid:
        for axes, panel in itertools.zip_longest(grid.ravel(), panels):
            if panel is None:
                axes.remove()
            else:
                panel(axes)
    return grid[0, 0].figure if path is None else None
