"""A text table of numbers, as people save one. It is read in passes, never held whole.

The rows of numbers run from the first line that is one to the end of the file. What comes
before is a title or a header; after it, only blank lines and comments may interrupt.
"""

import codecs
import functools
import io
import itertools
import operator
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import numpy as np

from parlss.core.arrays import Array
from parlss.core.errors import InputError

LONGEST_NUMBER = 1000  # characters; the largest double has 309 digits
# A line may have LONGEST_LINE characters, or LONGEST_PER_VARIABLE for each variable if that is
# more.
LONGEST_LINE, LONGEST_PER_VARIABLE = 2**24, 64
SAMPLED_CELLS = 256  # this many cells from each end of a line decide how it is read
_COMMENT = re.compile(r"[#%!].*|//.*")
# What spreadsheets and Microsoft's C write for a bad number. It is no comment.
BAD_NUMBER = re.compile(r"#(N/A|NV|[A-Z/0]+[!?]|INF|IND|QNAN)\d*([,;\t]|\s*$)")
# Fortran writes 1.0D+00, and drops the letter from an exponent of three digits.
_FORTRAN = re.compile(r"(?<=[\d.])(?:[dDqQ](?=[-+]?\d)|(?=[-+]\d{3}$))")
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?|[-+]?(nan|inf|infinity)", re.I | re.A)
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")
LOOKALIKES = str.maketrans(
    {"−": "-", "\xa0": " ", "\u202f": " ", "\ufeff": None, "\u200b": None, "\x1a": None}
)
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


@dataclass(frozen=True)
class Dialect:
    separator: str | None  # None: any white space
    decimal_comma: bool
    words: frozenset[int] = frozenset()  # the columns of labels or dates, which are left out

    def cells(self, line: str) -> list[str]:
        cells = [cell.strip().strip("\"'").strip() for cell in line.split(self.separator)]
        while cells and not cells[-1]:
            cells.pop()
        cells = list(itertools.dropwhile(operator.not_, cells))
        return (
            [cell for i, cell in enumerate(cells) if i not in self.words] if self.words else cells
        )

    def number(self, cell: str) -> float | None:
        if len(cell) > LONGEST_NUMBER:
            return None
        if self.decimal_comma:
            if "." in cell:  # beside decimal commas a point groups thousands, or is a slip
                return None
            cell = cell.replace(",", ".")
        if not _NUMBER.fullmatch(cell):
            cell = _FORTRAN.sub("e", cell, count=1)
        return float(cell) if _NUMBER.fullmatch(cell) else None

    def width(self, line: str) -> int:
        """Count the numbers on a line, or give 0 if it holds anything else."""
        cells = self.cells(line)
        sample = cells[:SAMPLED_CELLS] + cells[SAMPLED_CELLS:][-SAMPLED_CELLS:]
        return len(cells) if all(self.number(cell) is not None for cell in sample) else 0


_DIALECTS = [
    *(Dialect(separator, False) for separator in (",", ";", "\t", "|", None)),
    *(Dialect(separator, True) for separator in (";", "\t", "|", '","', None)),
]


def _votes(dialects: list[Dialect], lines: list[str]) -> dict[tuple[Dialect, int], int]:
    """Count how many of the lines have each width, in each dialect."""
    return Counter((x, width) for x in dialects for line in lines if (width := x.width(line)))


def _without_words(lines: list[str], size: int) -> list[Dialect]:
    """Find the dialect that leaves the most numbers, once columns without any are dropped."""
    found = []
    if len(lines) <= 2:
        return []
    for dialect in _DIALECTS:
        rows = [dialect.cells(line) for line in lines[len(lines) // 2 :]]
        columns = list(zip(*rows, strict=False))
        words = {
            i for i, cells in enumerate(columns) if all(dialect.number(x) is None for x in cells)
        }
        found.append((len(columns) - len(words), replace(dialect, words=frozenset(words))))
    count, best = max(found, key=lambda pair: pair[0], default=(0, _DIALECTS[0]))
    return [best] if count >= size > 0 else []


class TextTable:
    """Slices like an array. `size` is the expected width, which settles ambiguous commas.

    With 0 there is none, and a first row of 0, 1, 2, … counts as numbers.
    """

    dtype = float

    def __init__(self, path: str, opened: Callable[[], BinaryIO], size: int) -> None:
        self._path = path
        self._opened = opened
        self._longest = max(LONGEST_LINE, LONGEST_PER_VARIABLE * size)
        with opened() as file:
            self._encoding = encoding_of(file.read(4096))
        head = list(itertools.islice(self._lines(), 400))
        # The end of the head is most likely to be numbers, and a title's year is outvoted there.
        late = [line for _, line in head[-40:]]
        votes = _votes(_DIALECTS, late) or _votes(_without_words(late, size), late)
        if not votes:
            raise InputError(
                f"{path} has no rows of numbers"
                + (f"; line {head[-1][0]} reads {head[-1][1][:60]!r}" if head else "")
                + ". Keep only the time and the state, as plain numbers separated by commas, "
                "semicolons, tabs or spaces"
            )
        self._dialect, width = max(votes, key=lambda v: (votes[v], v[1] - size in (0, 1)))
        self._skip = next(i for i, (_, x) in enumerate(head) if self._dialect.width(x) == width)
        # Just above the first good row, a line that is mostly numbers is a bad row, not a header.
        while self._skip and self._is_mostly_numbers(head[self._skip - 1][1], width):
            self._skip -= 1
        # pandas heads unnamed columns 0, 1, 2, …
        numbered = [str(i) for i in range(max(width, 2))]
        if size and self._dialect.cells(head[self._skip][1]) == numbered:
            self._skip += 1
        self.repeats: list[int] = []  # the rows that read as the one before does
        count, before = 0, None
        for count, (_, line) in enumerate(self._rows(0), start=1):
            if line == before:
                self.repeats.append(count - 1)
            before = line
        self.shape = (count, width)
        self._whole: Array | None = None
        # Reading goes on from where it stopped; the next slice often starts on the last row read.
        self._position = 0
        self._reader = self._rows(0)
        self._last = list[tuple[int, str]]()

    def __getitem__(self, rows: Any) -> Array:
        if not isinstance(rows, slice):  # the variables are in the rows, so there are few
            self._whole = self[0 : self.shape[0]] if self._whole is None else self._whole
            return self._whole[rows]
        if rows.start < self._position:
            self._position = 0
            self._reader = self._rows(0)
            self._last = []
        lines = itertools.chain(self._last, self._reader)
        position = self._position
        wanted = list(itertools.islice(lines, rows.start - position, rows.stop - position))
        self._position = rows.stop - 1
        self._last = wanted[-1:]
        return np.array([self._parse(number, line) for number, line in wanted])

    def line_of(self, row: int) -> int:
        return next(self._rows(row))[0]

    def _is_mostly_numbers(self, line: str, width: int) -> bool:
        for dialect in [self._dialect] if self._dialect.words else _DIALECTS:
            cells = dialect.cells(line)
            numbers = sum(dialect.number(cell) is not None for cell in cells)
            others = width - 1 if "#" in line else width  # a cell such as #N/A is no header's
            fits = len(cells) <= width + 1 and numbers >= len(cells) - 1
            if fits and 2 * numbers > others:
                return True
        return False

    def _parse(self, number: int, line: str) -> list[float | None]:
        cells = self._dialect.cells(line)
        where = f"line {number} of {self._path}"
        values = [self._dialect.number(cell) for cell in cells]
        if None in values:
            raise InputError(
                f"{where} has {cells[values.index(None)][:40]!r} where a number belongs; correct "
                "it, or start the line with # if it is a comment"
            )
        if len(values) != self.shape[1]:
            raise InputError(
                f"{where} has {len(values)} numbers, and the other rows have {self.shape[1]}; "
                "complete the line or remove it"
            )
        return values

    def _rows(self, first: int) -> Iterator[tuple[int, str]]:
        return itertools.islice(self._lines(), self._skip + first, None)

    def _lines(self) -> Iterator[tuple[int, str]]:
        """Yield the lines that hold anything but comments and separators, with their numbers."""
        with io.TextIOWrapper(self._opened(), self._encoding, errors="replace") as file:
            lines = iter(functools.partial(file.readline, self._longest + 1), "")
            for number, line in enumerate(lines, start=1):
                if len(line) > self._longest:
                    raise InputError(
                        f"line {number} of {self._path} has over {self._longest:,} characters; "
                        "give each time a line of its own, or save the states as .npy"
                    )
                line = line if line.isascii() else line.translate(LOOKALIKES)
                if (comment := _COMMENT.search(line)) and not BAD_NUMBER.match(comment[0]):
                    line = line[: comment.start()]
                if line.strip(" \t\n,;|\"'\x1a"):
                    yield number, line.strip(" \n\x1a")


def encoding_of(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of every digit.
    for encoding, zeros in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if 4 * zeros.count(0) > 3 * len(zeros):
            return encoding
    if _CONTROL.search(start):
        raise ValueError("it is binary, in a format that parlss does not know")
    return "utf-8-sig"  # numbers are ASCII in every code page, and headers are not used
