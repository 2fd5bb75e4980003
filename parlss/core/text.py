"""Numbers and tables for people, showing only the digits that their errors support."""

import html
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

PRINTED_PRECISION = 1e-12  # of a value: beyond it, doubles hold only rounding


def measured(value: float, error: float) -> str:
    """Write a value as `1.0170 ± 0.0003`. The error gets one digit, or two if it starts with 1."""
    if not math.isfinite(error):
        return f"{value:.3g} ± ?"
    error = max(error, PRINTED_PRECISION * abs(value))
    if error < 1e-300:
        return "0 ± 0"
    place = math.floor(math.log10(error / 1.95))
    if 1e-5 <= max(abs(value), error) < 1e7:
        return _pair(value, error, -place)
    power = math.floor(math.log10(max(abs(value), error)))
    return f"({_pair(value / 10**power, error / 10**power, power - place)})e{power}"


def _pair(value: float, error: float, digits: int) -> str:
    # Adding 0.0 turns a rounded −0 into 0.
    return " ± ".join(f"{round(x, digits) + 0.0:.{max(0, digits)}f}" for x in (value, error))


def printable(text: str) -> str:
    """Spell out any control characters in a user's name."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def table(rows: Sequence[Sequence[str]]) -> str:
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def wrapped(text: str) -> str:
    return "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in text.split("\n"))


def html_page(title: str, rows: Sequence[Sequence[str]], notes: Sequence[str] = ()) -> str:
    """Write a table for a notebook, under a title and above any notes."""

    def text(lines: str) -> str:
        return html.escape(lines).replace("$", "<span>$</span>").replace("\n", "<br>")  # not TeX

    cell = '<td style="text-align: left">{}</td>'.format
    body = "".join(f"<tr>{''.join(cell(text(printable(x))) for x in row)}</tr>" for row in rows)
    footer = "".join(f"<p><small>{text(note)}</small></p>" for note in notes)
    caption = f"<p>{text(title)}</p>" if title else ""
    return f"{caption}<table>{body}</table>{footer}"


def heading(options: Mapping[str, Any]) -> str:
    """Write the line that names the model and its timing, and marks what parlss chose."""
    settings = (
        f"{name} {options[name]:g}{' (chosen)' if name in options['chosen'] else ''}"
        for name in ("time", "dt", "spinup")
    )
    return f"{printable(options['model'])}: {', '.join(settings)}"
