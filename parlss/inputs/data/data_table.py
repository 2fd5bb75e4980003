"""Observed statistics in text: a column for each name, or a row for each value."""

import math
import re

import numpy as np

from parlss.core.arrays import Array
from parlss.core.errors import InputError, unknown
from parlss.inputs.data import headers
from parlss.inputs.data.cells import (
    Numbers,
    TextLine,
    cells_of,
    is_missing,
    is_number,
    lines_of,
    separator_of,
)
from parlss.inputs.data.headers import Row
from parlss.inputs.data.names import ENTRY, NOISE_WORDS, Names
from parlss.inputs.data.units import name_and_unit

VALUE_WORDS = ("value", "mean", "data")
MOST_ENTRIES = 2**24  # the most entries of an array whose entries are named one by one
Columns = dict[str, list[float]]  # a name that the model lacks has no numbers


def read_table(path: str, text: str, names: Names) -> dict[str, Array]:
    """Read the numbers under each name in the text."""
    lines = lines_of(text)
    tecplot = headers.tecplot_table(path, lines)
    separator = None if tecplot else separator_of(lines)
    table = _Table(path, names, separator)
    found = tecplot or headers.header_and_rows(path, lines, separator, names.is_objective)
    if found and not any(map(table.gives_a_value, found[1])):
        columns = table.by_column(*found)
    else:
        columns = table.by_row(lines)
    table.numbers.require_one_meaning()
    return _gathered(path, columns, names)


class _Table:
    def __init__(self, path: str, names: Names, separator: str | None) -> None:
        self._path = path
        self._names = names
        self._separator = separator
        self.numbers = Numbers(path, separator)

    def gives_a_value(self, row: Row) -> bool:
        """Tell whether the row has both an objective's name and a number."""
        words = [cell for cell in row.cells if not is_number(cell)]
        return len(words) < len(row.cells) and any(map(self._names.is_objective, words))

    def by_column(self, header: list[str], rows: list[Row]) -> Columns:
        units = [name_and_unit(cell)[1] for cell in header]
        if row_of_units := headers.units_in(rows):
            units = [*row_of_units, *units[len(row_of_units) :]]
            rows = rows[1:]
        self._require_width(header, rows)
        titles = self._titles(header)
        self._require_like_units(dict(zip(titles, units, strict=False)))
        found: Columns = {}
        for i, title in enumerate(titles):
            if not self._names.is_known(title):
                found[title] = []
                continue
            cells = [(row.cells[i] if i < len(row.cells) else "", row.line) for row in rows]
            if not any(cell for cell, _ in cells[1:]):  # one value, beside longer columns
                cells = cells[:1]
            found[title] = [self.numbers.read(cell, title, line) for cell, line in cells]
        found.pop("", None)
        return found

    def _titles(self, header: list[str]) -> list[str]:
        """Spell the header as the model does. An exact name goes before one in other capitals."""
        exact = {name_and_unit(cell)[0] for cell in header}
        titles = []
        for cell in header:
            title = self._names.spelt(cell)
            is_taken = title in exact and title not in (cell, name_and_unit(cell)[0])
            if name_and_unit(cell)[0] == "t" and title == "T" and not is_taken:
                raise InputError(
                    f"the column t of {self._path} may be the time, or the objective T; name it "
                    "time or T"
                )
            titles.append(f"column {cell}" if is_taken else title)
        for title in titles:
            if titles.count(title) > 1 and self._names.is_known(title):
                raise InputError(f"{self._path} has two columns of one name, {title}; remove one")
        return titles

    def _require_width(self, header: list[str], rows: list[Row]) -> None:
        while header and not header[-1]:
            header = header[:-1]
        for row in rows:
            if any(row.cells[len(header) :]):
                raise InputError(
                    f"line {row.line} of {self._path} is longer than its header; name every "
                    "column, and if commas separate the cells, write decimals with a point"
                )
            if self._separator is None and len(row.cells) < len(header):
                raise InputError(
                    f"line {row.line} of {self._path} is shorter than its header, and spaces do "
                    "not show which cell is empty; write NA there"
                )

    def _require_like_units(self, units: dict[str, str]) -> None:
        units = {title: unit.strip("[]()") for title, unit in units.items()}
        for title, name in self._names.noises.items():
            own, of_values = units.get(title), units.get(name)
            if own and own != of_values and (of_values or own == "%"):
                raise InputError(
                    f"{title} in {self._path} is in {own}, and {name} is not; give a deviation in "
                    "the unit of its values"
                )

    def by_row(self, lines: list[TextLine]) -> Columns:
        rows = [Row(x.number, cells_of(x.text, self._separator)) for x in lines if not x.is_comment]
        giving = list(filter(self.gives_a_value, rows))
        if not giving:
            return self._without_names(lines, rows)
        first = min(giving, key=lambda row: headers.is_prose(row.cells, self._names.is_objective))
        place = next(i for i, x in enumerate(first.cells) if self._names.is_objective(x))
        header = self._header_above(lines, first)
        rows = [row for row in rows if row.line > (header.line if header else 0)]
        titles = [name_and_unit(x)[0].lower() for x in header.cells] if header else []
        if header:
            self._require_width(header.cells, rows)
        width = max(len(titles), *(len(row.cells) for row in rows))
        rows = [Row(x.line, x.cells + [""] * (width - len(x.cells))) for x in rows]
        for row in rows:
            if row.line > first.line and is_number(row.cells[place]):
                raise InputError(
                    f"line {first.line} of {self._path} names {first.cells[place]}, but line "
                    f"{row.line} has a number in that place; give the table one line of names"
                )
        named = [row for row in rows if self._names.is_known(row.cells[place])]
        noise = self._column_of(titles, NOISE_WORDS)
        value = self._column_of(titles, VALUE_WORDS)
        if value is None:
            value = self._only_numbers(named, place, noise)
        others = (row.cells[place] for row in rows if row.has_numbers)
        found: Columns = {name: [] for name in others if not self._names.is_known(name)}
        for row in named:
            name = self._names.spelt(row.cells[place])
            found.setdefault(name, []).append(self.numbers.read(row.cells[value], name, row.line))
            if noise is not None:
                key = re.sub(r"(\[[\d, ]+\])?$", r"_noise\1", name, count=1)
                found.setdefault(key, []).append(self.numbers.read(row.cells[noise], key, row.line))
        for i, title in enumerate(titles):
            if title and i not in (value, noise) and is_number(first.cells[i]):
                found.setdefault(f"column {title}", [])
        found.pop("", None)
        return found

    def _without_names(self, lines: list[TextLine], rows: list[Row]) -> Columns:
        """List the names that the file has instead of the model's, for the refusal to show."""
        if not any(row.has_numbers for row in rows):
            raise InputError(f"{self._path} has no numbers; give a value for each objective")
        for line in lines:
            words = re.findall(r"\w+", line.text)
            if mentioned := next(filter(self._names.is_objective, words), None):
                raise InputError(
                    f"line {line.number} of {self._path} mentions {mentioned}, but is no header "
                    "with one name for each column of numbers; put such a line above the numbers"
                )
        return {cell: [] for row in rows[:1] for cell in row.cells if cell}

    def _header_above(self, lines: list[TextLine], first: Row) -> Row | None:
        """Find the last line before the values that calls a column `value` or `noise`."""
        for line in reversed([x for x in lines if x.number < first.line]):
            row = Row(line.number, cells_of(line.text, self._separator))
            titles = {name_and_unit(cell)[0].lower() for cell in row.cells}
            is_header = not row.has_numbers and not titles.isdisjoint(VALUE_WORDS + NOISE_WORDS)
            fits = len(row.cells) == len(first.cells) and headers.could_head(row.cells)
            if is_header and (fits or not line.is_comment) and len(row.cells) > 1:
                return row
        return None

    def _column_of(self, titles: list[str], words: tuple[str, ...]) -> int | None:
        places = [i for i, title in enumerate(titles) if title in words]
        if len(places) > 1:
            raise InputError(
                f"{self._path} has the columns {titles[places[0]]} and {titles[places[1]]}, and "
                f"either could be the {words[0]}; remove or rename one"
            )
        return places[0] if places else None

    def _only_numbers(self, named: list[Row], place: int, noise: int | None) -> int:
        """Find the one column after the names that holds numbers, other than the noise."""
        places = {
            i
            for row in named
            for i, cell in enumerate(row.cells)
            if i > place and i != noise and (is_number(cell) or (cell and is_missing(cell)))
        }
        if len(places) != 1:
            raise InputError(
                f"{self._path} has several numbers in a row, or none, and no header that tells "
                "them apart; head its columns name,value,noise, or give each name a column"
            )
        return places.pop()


def _gathered(path: str, columns: Columns, names: Names) -> dict[str, Array]:
    """Gather entries that are named like `x[3]` into arrays, with NaN for any that is left out."""
    entries: dict[str, dict[tuple[int, ...], float]] = {}
    found: dict[str, Array] = {}
    for key, values in columns.items():
        entry = ENTRY.fullmatch(key)
        if not entry or not values or key in names.objectives:
            found[key] = np.array(values)
            continue
        index = tuple(map(int, re.findall(r"\d+", entry[2])))
        known = entries.setdefault(entry[1], {})
        if len(values) > 1 or index in known:
            raise InputError(f"{path} gives {key} {max(len(values), 2)} times; keep one")
        known[index] = values[0]
        found.setdefault(entry[1], np.zeros(0))  # which keeps its place in the file's order
    for name, known in entries.items():
        shape = [max(places) + 1 for places in zip(*known, strict=False)]
        is_even = len(set(map(len, known))) == 1
        if columns.get(name) or math.prod(shape) > MOST_ENTRIES or not is_even:
            raise unknown("entry", f"{name}{list(max(known))}", [f"those of {name}, once each"])
        found[name] = np.full(shape, np.nan)
        for index, value in known.items():
            found[name][index] = value
    return found
