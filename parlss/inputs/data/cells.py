"""Cuts a small text table into lines and cells, and reads the numbers in them."""

import csv
import math
import re
from dataclasses import dataclass

from parlss.core.errors import InputError
from parlss.inputs.files.text import BAD_NUMBER, LOOKALIKES, Dialect

MISSING = ("", "na", "n/a", "#n/a", "null", "none")
SEPARATORS = ("\t", ";", "|", ",", None)  # None is any white space
SAMPLED_LINES = 50  # this many lines from the end decide the separator
_COMMENT_MARK = re.compile(r"[\s\"]*?(#+|%+|!+|//+) *")
_TRAILING_COMMENT = re.compile(r"\s(#|!|//|%\s*[^\W\d]).*")
_HELD = "\x1b"  # stands for a comma inside an index while a line is cut
_INDEX = re.compile(r"\[[\d, ]{1,80}\]")
# A quoted text, or a word with the unit that follows it.
_WORD = re.compile(r'"[^"]*"|\S+?\[[^]]*\](?!\S)|\S+(?:\s+\[[^]]*\]|\s+\([^)]*\))?')
_BRACKETED = re.compile(r"\[[^]]*\]|\([^)]*\)|\S+")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")  # a thousand, or one with three decimals
_WITH_POINT, _WITH_COMMA = Dialect(None, False), Dialect(None, True)


@dataclass(frozen=True)
class TextLine:
    number: int  # from 1
    text: str  # without its comment marks
    is_comment: bool


def lines_of(text: str) -> list[TextLine]:
    """Cut text into the lines that hold anything but separators or Markdown's fences."""
    lines = []
    for number, line in enumerate(re.split(r"\r\n?|\n", text.translate(LOOKALIKES)), start=1):
        mark = None if BAD_NUMBER.match(line.lstrip()) else _COMMENT_MARK.match(line)
        if mark:
            line = line[mark.end() :]
        elif not BAD_NUMBER.search(line):
            line = _TRAILING_COMMENT.sub("", line)
        if line.strip(" \t,;|\"'") and not line.startswith("```"):
            lines.append(TextLine(number, line.strip(" "), bool(mark)))
    return lines


def cells_of(text: str, separator: str | None) -> list[str]:
    """Cut a line into cells, without their quotes. A comma inside an index separates nothing."""
    text = _INDEX.sub(lambda index: index[0].replace(" ", "").replace(",", _HELD), text)
    if separator is None:
        is_row_of_units = text.lstrip().startswith(("[", "("))
        cells = (_BRACKETED if is_row_of_units else _WORD).findall(text)
    else:
        try:
            cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
        except csv.Error as error:
            raise ValueError(str(error)) from None
    return [cell.replace(_HELD, ",").strip().strip("'\"").strip() for cell in cells]


def separator_of(lines: list[TextLine]) -> str | None:
    """Choose the separator that gives numbers on most of the last lines.

    A mark goes before white space, as a label may hold spaces and numbers.
    """
    texts = [line.text for line in lines if not line.is_comment and re.search(r"\d", line.text)]
    sample = texts[len(texts) // 2 :][-SAMPLED_LINES:]

    def merit(separator: str | None) -> tuple[int, int, int]:
        rows = [cells_of(text, separator) for text in sample]
        counts = [sum(map(is_number, row)) for row in rows]
        is_used = any(len(row) > 1 for row in rows)
        runs_together = any(re.fullmatch(r"\d+\s+[-+]?\d+", x) for row in rows for x in row)
        if separator is None:
            rank = 1
        else:
            rank = 2 if is_used and not runs_together else 0
        return len(counts) - counts.count(0), rank, sum(counts)

    return max(SEPARATORS, key=merit)


def is_number(cell: str) -> bool:
    return _WITH_POINT.number(cell) is not None or _WITH_COMMA.number(cell) is not None


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


class Numbers:
    """Reads the numbers of one file, which must agree on their decimal mark."""

    def __init__(self, path: str, separator: str | None) -> None:
        self._path = path
        self._separator = separator
        self._with_point: list[str] = []
        self._with_comma: list[str] = []

    def read(self, cell: str, name: str, line: int) -> float:
        if is_missing(cell):
            return math.nan
        number = (_WITH_COMMA if "," in cell else _WITH_POINT).number(cell)
        if number is None:
            raise InputError(
                f"line {line} of {self._path} has {cell[:40]!r} for {name}; give a plain number, "
                "or NA if it is missing"
            )
        if "." in cell:
            self._with_point.append(cell)
        if "," in cell:
            self._with_comma.append(cell)
        return number

    def require_one_meaning(self) -> None:
        """Refuse commas or points that may group thousands."""
        if self._with_comma and self._with_point:
            raise InputError(
                f"{self._path} has both {self._with_comma[0]} and {self._with_point[0]}, so one of "
                "the marks may group thousands; use one decimal mark, and no other"
            )
        may_group = all(map(_GROUPED.fullmatch, self._with_comma)) and self._separator != ";"
        if self._with_comma and may_group:
            raise InputError(
                f"the comma of {self._with_comma[0]} in {self._path} may mark decimals or group "
                "thousands; write a decimal point, or no mark"
            )
