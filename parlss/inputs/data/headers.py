"""Finds the line that names a text table's columns. Where that is in doubt, it refuses.

A title or a comment may mention a name too. So a header must read as a list of names, and a
commented one must also have as many of them as the rows have cells.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass

from parlss.core.errors import InputError
from parlss.inputs.data.cells import TextLine, cells_of, is_missing, is_number
from parlss.inputs.data.units import is_unit

# Words that show a line to be a sentence.
_PROSE = {
    *("the", "of", "in", "at", "for", "and", "is", "are", "from", "with", "by", "to", "on", "as"),
    *("over", "vs", "versus", "against", "profile", "profiles", "column", "columns", "measured"),
}
_INTRODUCTION = re.compile(r"(columns|fields|variables|header)\s*[:=]\s*", re.I)
_TECPLOT = re.compile(r"\s*VARIABLES\s*=(.*)", re.I)


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]

    @property
    def has_numbers(self) -> bool:
        return any(map(is_number, self.cells))


def tecplot_table(path: str, lines: list[TextLine]) -> tuple[list[str], list[Row]] | None:
    """Read the names and the rows of a Tecplot file, or give None if it is not one."""
    texts = [line.text for line in lines if not line.is_comment]
    first = next((i for i, text in enumerate(texts) if _TECPLOT.match(text)), None)
    if first is None:
        return None
    listed = texts[first].partition("=")[2]
    for text in texts[first + 1 :]:
        if not text.lstrip(", \t").startswith('"'):
            break
        listed += f" {text}"
    names = [name.strip("\"'") for name in re.findall(r'"[^"]*"|[^\s,]+', listed)]
    settings = " ".join(text for text in texts if "=" in text or text.upper().startswith("ZONE"))
    settings = re.sub('"[^"]*"', "", settings).upper()
    if len(re.findall(r"\bZONE\b", settings)) > 1 or re.search(r"=\s*(FE)?BLOCK", settings):
        raise InputError(
            f"{path} has several zones, or its values in blocks; save one zone, with "
            "DATAPACKING=POINT"
        )
    rows = (Row(x.number, x.text.replace(",", " ").split()) for x in lines if not x.is_comment)
    return names, [row for row in rows if row.cells and is_number(row.cells[0])]


def header_and_rows(
    path: str, lines: list[TextLine], separator: str | None, is_name: Callable[[str], bool]
) -> tuple[list[str], list[Row]] | None:
    """Find the names of the columns and the rows under them, or None if no line names a column."""
    rows = [Row(x.number, cells_of(x.text, separator)) for x in lines if not x.is_comment]
    headers = [x for x in rows if any(map(is_name, x.cells)) and could_head(x.cells, is_name)]
    start = headers[0].line if headers else 0
    numbered = [row for row in rows if row.has_numbers and row.line > start]
    if not numbered:
        return None
    above = [header for header in headers if header.line < numbered[0].line]
    above = [header for header in above if not all(map(is_unit, header.cells))] or above[:1]
    header = above[-1] if above else _commented_header(path, lines, numbered, separator, is_name)
    if header is None:
        return None
    return header.cells, [row for row in rows if row.line > header.line]


def _commented_header(
    path: str,
    lines: list[TextLine],
    numbered: list[Row],
    separator: str | None,
    is_name: Callable[[str], bool],
) -> Row | None:
    width = len(numbered[-1].cells if separator else numbered[0].cells)
    first = next(row.line for row in numbered if len(row.cells) == width)
    candidates: list[Row] = []
    for line in lines:
        if not line.is_comment or line.number > first:
            continue
        text = line.text
        if introduction := _INTRODUCTION.match(text):
            text = text[introduction.end() :]
        ways = (cells_of(text, way) for way in (separator, ",", None))
        cells = next(
            (cells for cells in ways if len(cells) == width and could_head(cells, is_name)), []
        )
        is_units = bool(candidates) and all(map(is_unit, cells))
        if cells and not is_units:
            candidates.append(Row(line.number, cells))
    naming = [row for row in candidates if any(map(is_name, row.cells))]
    if not naming:
        return None
    rivals = [x for x in candidates if x.line > naming[0].line and x.cells != naming[0].cells]
    if rivals:
        raise InputError(
            f"lines {naming[0].line} and {rivals[0].line} of {path} could each be its header; "
            "remove the comment mark from the right one"
        )
    return naming[-1]


def could_head(cells: list[str], is_name: Callable[[str], bool] = lambda cell: False) -> bool:
    """Tell whether the cells could head columns, being neither numbers nor a sentence."""
    is_rule = all(re.fullmatch(r"[\W_]*", cell) for cell in cells)
    return not is_prose(cells, is_name) and not is_rule and not any(map(is_number, cells))


def is_prose(cells: list[str], is_name: Callable[[str], bool]) -> bool:
    others = [cell for cell in cells if cell and not is_name(cell)]
    return any(x.lower() in _PROSE or x.endswith((":", "=", ",")) for x in others)


def units_in(rows: list[Row]) -> list[str] | None:
    """Give the first row's cells if they are the units of the numbers under them."""
    if len(rows) < 2 or not all(is_unit(cell) for cell in rows[0].cells if cell):
        return None
    pairs = zip(rows[0].cells, rows[1].cells, strict=False)
    words = {cell for cell, below in pairs if is_number(below) and not is_number(cell)}
    if rows[0].has_numbers:  # then a dash may stand for a value that is missing
        words.discard("-")
    return rows[0].cells if not all(map(is_missing, words)) else None
