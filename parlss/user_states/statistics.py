"""Observed statistics in a file: named arrays, or a small table of text; see docs/fitting.md."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parlss.arrays import Array
from parlss.errors import InputError, unknown
from parlss.user_states import unpacking
from parlss.user_states.arrays import reading
from parlss.user_states.formats import arrays_in
from parlss.user_states.text import BAD_NUMBER, LOOKALIKES, Dialect, encoding_of

MOST_BYTES = 2**24  # of text
NOISE_WORDS = ("noise", "std", "sd", "stderr", "err", "error", "sigma", "uncertainty")
MISSING = ("", "na", "n/a", "#n/a", "null", "none")
_ENTRY = re.compile(r"(.+?)\[([\d, ]+)\]")


@dataclass
class Observed:
    data: dict[str, Any] = field(default_factory=dict)  # in the file's order
    noise: dict[str, Any] = field(default_factory=dict)
    covariance: Array | None = None
    unused: list[str] = field(default_factory=list)  # the file's other names


def read_statistics(path: str, names: Sequence[str], limit: float) -> Observed:
    """`names` are those that the model has, and `limit` the bytes that may be unpacked."""
    with reading(f"the data {path}"):
        text = _text(path, limit)
        if text is None:
            arrays = arrays_in(path, 0, limit)
            columns = {x: np.array(a[0 : a.shape[0]] if a.shape else a) for x, a in arrays.items()}
        else:
            columns = _Table(path, text, names).columns()
    found = Observed()
    noises = {f"{name}_{word}": name for name in names for word in NOISE_WORDS}
    for key, values in columns.items():
        if key in names:
            found.data[key] = values
        elif key in noises:
            found.noise[noises[key]] = values
        elif key == "covariance":
            found.covariance = values
        else:
            found.unused.append(key)
    if not found.data:
        listed = ", ".join(filter(None, found.unused))[:200] or "no names"
        raise InputError(f"{path} names none of {', '.join(names)}; it has {listed}")
    return found


def _text(path: str, limit: float) -> str | None:
    """None for a binary file."""
    with open(path, "rb") as file:
        data = file.read(MOST_BYTES + 1)
        for magic, opener in unpacking.OPENERS.items():
            if data.startswith(magic):
                data = unpacking.unpacked(path, file, opener, limit)
                break
    if data.startswith(b"PK\x03"):
        data = unpacking.only_member(path, data, MOST_BYTES)
    try:
        encoding = encoding_of(data[:4096])
    except ValueError:
        return None
    if len(data) > MOST_BYTES:
        raise InputError(f"{path} has over {MOST_BYTES >> 20} MB of text; save it as .npz")
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


class _Table:
    """Either a column for each name, under a header, or a row for each: name, value and noise."""

    def __init__(self, path: str, text: str, names: Sequence[str]) -> None:
        self._path = path
        self._names = names
        known = [*names, *(f"{name}_{word}" for name in names for word in NOISE_WORDS)]
        counts = Counter(map(_plain, known))
        self._spellings = {_plain(x): x for x in known if counts[_plain(x)] == 1}
        lines = [x for x in re.split(r"\r\n?|\n", text.translate(LOOKALIKES)) if x.strip()]
        is_comment = [x.lstrip().startswith("#") and not BAD_NUMBER.match(x) for x in lines]
        separator = _separator([x for x, y in zip(lines, is_comment, strict=True) if not y])
        rows = [[*map(self._spelt, _cells(line, separator))] for line in lines]
        first = next((i for i, row in enumerate(rows) if any(map(self._is_name, row))), 0)
        kept = zip(rows[first + 1 :], is_comment[first + 1 :], strict=True)
        self._rows = rows[first : first + 1] + [row for row, x in kept if any(row) and not x]
        self._above = rows[first - 1] if first else []
        self._dialects = [Dialect(separator, False), Dialect(separator, separator != ",")]

    def _spelt(self, cell: str) -> str:
        """As the model has it, where only capitals and spaces differ."""
        return self._spellings.get(_plain(cell), cell)

    def _is_name(self, cell: str) -> bool:
        match = _ENTRY.fullmatch(cell)
        return cell in self._names or bool(match and match[1] in self._names)

    def _number(self, cell: str) -> float | None:
        numbers = (dialect.number(cell) for dialect in self._dialects)
        return next((x for x in numbers if x is not None), None)

    def _value(self, cell: str, name: str) -> float:
        number = math.nan if cell.lower() in MISSING else self._number(cell)
        if number is None:
            raise InputError(f"{self._path} has {cell[:40]!r} for {name}; give a plain number")
        return number

    def columns(self) -> dict[str, Array]:
        head = self._rows[0] if self._rows else []
        place = next((i for i, cell in enumerate(head) if self._is_name(cell)), None)
        if place is None:
            return dict.fromkeys(head, np.zeros(0))
        is_by_row = any(self._number(cell) is not None for cell in head)
        cells = self._by_row(place) if is_by_row else self._by_column()
        return _gathered(self._path, cells)

    def _by_column(self) -> dict[str, list[float]]:
        head, *rows = self._rows
        if len(set(filter(None, head))) < len([*filter(None, head)]):
            raise InputError(f"{self._path} has two columns of one name; remove one")
        if len(rows) > 0 and all(len(row) == len(head) + 1 and row[-1] for row in rows):
            raise InputError(f"{self._path} has a column with no name; name it, or remove it")
        if any(any(row[len(head) :]) for row in rows):
            raise InputError(f"{self._path} has a row that is longer than its header; mend it")
        found = {}
        for i, name in enumerate(head):
            cells = [row[i] if i < len(row) else "" for row in rows]
            while cells and not cells[-1]:  # a column may be shorter than the others
                cells.pop()
            is_read = (
                self._is_name(name) or name.rpartition("_")[2].partition("[")[0] in NOISE_WORDS
            )
            if name:
                found[name] = [self._value(cell, name) for cell in cells if is_read]
        return found

    def _by_row(self, place: int) -> dict[str, list[float]]:
        titles = [x.lower() for x in self._above]
        noise = next((i for i, x in enumerate(titles) if x in NOISE_WORDS), None)
        value = next((i for i, x in enumerate(titles) if x in ("value", "mean", "data")), None)
        if value is None:
            rest = {i for row in self._rows for i, x in enumerate(row) if x and place < i != noise}
            if len(rest) != 1:
                raise InputError(
                    f"{self._path} has several numbers in a row, and no header that tells them "
                    "apart; head its columns name,value,noise, or give each name a column"
                )
            (value,) = rest
        found: dict[str, list[float]] = {}
        for row in self._rows:
            cells = [*row, *[""] * (place + value + len(titles))]
            name = cells[place]
            if not self._is_name(name):
                found[name] = []
                continue
            found.setdefault(name, []).append(self._value(cells[value], name))
            if noise is not None:
                key = re.sub(r"(\[[\d, ]+\])?$", r"_noise\1", name, count=1)
                found.setdefault(key, []).append(self._value(cells[noise], name))
        return found


def _plain(name: str) -> str:
    return name.casefold().replace(" ", "_")


def _separator(lines: list[str]) -> str | None:
    """None for white space. A comma beside another mark, or inside an index, separates nothing."""
    sample = re.sub(r'\[[\d, ]+\]|"[^"]*"', "", "\n".join(lines[-20:]))
    return next((x for x in "\t;|," if x in sample), None)


def _cells(line: str, separator: str | None) -> list[str]:
    if not BAD_NUMBER.search(line):
        line = line.strip(" ").removeprefix("#").partition(" #")[0].lstrip(" ")
    line = re.sub(r"\[[\d, ]{1,80}\]", lambda x: x[0].replace(" ", "").replace(",", ":"), line)
    try:
        cells = next(csv.reader(io.StringIO(line), delimiter=separator or " "), [])
    except csv.Error as error:
        raise ValueError(str(error)) from None
    cells = [re.sub(r"(?<=\d):(?=[\d:]+\])", ",", x.strip().strip("'\"")) for x in cells]
    return cells if separator else [*filter(None, cells)]


def _gathered(path: str, cells: dict[str, list[float]]) -> dict[str, Array]:
    """Entries that are named as `x[3]` become arrays, with NaN for any that is left out."""
    entries: dict[str, dict[tuple[int, ...], float]] = {}
    found: dict[str, Any] = {}
    for key, values in cells.items():
        match = _ENTRY.fullmatch(key)
        if not match or not values:
            found[key] = np.array(values)
            continue
        if len(values) > 1:
            raise InputError(f"{path} gives {key} {len(values)} times; keep one")
        found.setdefault(match[1], None)
        entries.setdefault(match[1], {})[tuple(map(int, re.findall(r"\d+", match[2])))] = values[0]
    for name, known in entries.items():
        shape = np.max(list(known), axis=0) + 1
        if found[name] is not None or math.prod(shape.tolist()) > MOST_BYTES:
            raise unknown("entry", f"{name}{(shape - 1).tolist()}", [f"those of {name}, once each"])
        found[name] = np.full(shape, np.nan)
        for index, value in known.items():
            found[name][index] = value
    return found
