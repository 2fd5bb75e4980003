"""The user's numbers as one table with a row for each time, read a few rows at a time."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from parlss.core.arrays import Array
from parlss.core.errors import InputError

CHUNK = 2**19  # numbers


@dataclass(frozen=True)
class Part:
    """Holds some of the columns, in an array that has a shape and a dtype and can be sliced."""

    array: Any
    time_is_last: bool = False
    name: str = ""

    @property
    def rows(self) -> int:
        return self.array.shape[-1 if self.time_is_last else 0]

    @property
    def width(self) -> int:
        """The number of columns, of which a complex number takes two."""
        each = 2 if np.dtype(self.array.dtype).kind == "c" else 1
        return each * math.prod(self.array.shape) // max(self.rows, 1)

    def read(self, first: int, stop: int) -> Array:
        if self.time_is_last:
            values = np.moveaxis(self.array[..., first:stop], -1, 0)
        else:
            values = np.asarray(self.array[first:stop])
        if values.dtype.kind == "c":
            values = np.stack([values.real, values.imag], axis=-1)
        return np.array(values, dtype=float).reshape(stop - first, -1)


class StateTable:
    def __init__(self, name: str, parts: list[Part]) -> None:
        self.name = name
        self._parts = parts
        self.rows = parts[0].rows
        self.width = sum(part.width for part in parts)
        self.chunk = max(2, CHUNK // max(self.width, 1))  # rows
        self.labels = [part.name for part in parts for _ in range(part.width)]
        self.labels = [label or str(i + 1) for i, label in enumerate(self.labels)]
        if self.rows < 3:
            raise InputError(f"{name} has {self.rows} rows; give at least 3, one for each time")

    def read(self, rows: Array, columns: Any = None) -> Array:
        """Read these rows, which must ascend. Any `columns` that are named must be finite."""
        pieces = []
        for near in np.split(rows, np.flatnonzero(np.diff(rows // self.chunk)) + 1):
            first = int(near[0])
            try:
                parts = [part.read(first, int(near[-1]) + 1) for part in self._parts]
            except (OSError, ValueError) as error:
                if isinstance(error, InputError):
                    raise
                raise InputError(f"cannot read {self.name}: {error}; save it again") from None
            piece = np.hstack(parts)[near - first]
            pieces.append(piece if columns is None else piece[:, columns])
        values = np.ascontiguousarray(np.vstack(pieces))
        bad = ~np.isfinite(values).all(axis=1)
        if columns is not None and bad.any():
            where = self.locate(int(rows[bad.argmax()]))
            raise InputError(f"{where} is not finite; cut the trajectory before it")
        return values

    def repeats(self, columns: Array) -> Array:
        """Find the rows whose values in these columns are those of the row before."""
        array = self._parts[0].array
        if hasattr(array, "repeats") and len(columns) == self.width and self.rows == array.shape[0]:
            return np.array(array.repeats, dtype=int)
        found = []
        for first in range(0, self.rows - 1, self.chunk):
            values = self.read(np.arange(first, min(first + self.chunk + 1, self.rows)), columns)
            found.append(first + 1 + np.flatnonzero((values[1:] == values[:-1]).all(axis=1)))
        return np.concatenate(found)

    def locate(self, row: int) -> str:
        part = self._parts[0]
        if hasattr(part.array, "line_of") and not part.time_is_last:
            return f"line {part.array.line_of(row)} of {self.name}"
        return f"{'column' if part.time_is_last else 'row'} {row} of {self.name}"
