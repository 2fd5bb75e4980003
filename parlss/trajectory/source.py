"""The user's own states, read a few rows at a time."""

import hashlib
from typing import Any

import numpy as np

from parlss.arrays import Array
from parlss.errors import InputError

CHUNK = 2**19  # numbers


class Source:
    """Rows of states. `data` has a shape and can be sliced; a leading time column is set aside."""

    def __init__(self, name: str, data: Any, size: int) -> None:
        self.name = name
        self._data = data
        self._size = size
        self.dt: float | None = None
        self.start = self.dt_error = 0.0
        if np.dtype(data.dtype).kind not in "fiu" or not data.shape:
            raise InputError(f"{name} must be a table of real numbers, not of {data.dtype}")
        self.rows = data.shape[0]
        self._columns = int(np.prod(data.shape[1:]))
        if self._columns not in (size, size + 1):
            hint = "transpose it" if self.rows in (size, size + 1) else "give one row per step"
            raise InputError(
                f"{name} has {self.rows} rows of {self._columns} columns, but the model has "
                f"{size} variables, which a time column may precede; {hint}"
            )
        if self.rows < 3:
            raise InputError(f"{name} has {self.rows} rows; give at least 3, one per step")
        if self._columns > size:
            self._read_times()

    def read(self, rows: Array) -> Array:
        """The states in these rows, which ascend."""
        parts = []
        chunk = max(1, CHUNK // self._columns)
        for near in np.split(rows, np.flatnonzero(np.diff(rows // chunk)) + 1):
            parts.append(
                self._slice(int(near[0]), int(near[-1]) + 1)[near - near[0], -self._size :]
            )
        return np.ascontiguousarray(np.vstack(parts))

    def locate(self, row: int) -> str:
        if hasattr(self._data, "line_of"):
            return f"line {self._data.line_of(row)} of {self.name}"
        return f"row {row} of {self.name}"

    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        chunk = max(1, CHUNK // self._columns)
        for first in range(0, self.rows, chunk):
            digest.update(self.read(np.arange(first, min(first + chunk, self.rows))).tobytes())
        return digest.hexdigest()

    def _slice(self, first: int, stop: int) -> Array:
        try:
            values = np.array(self._data[first:stop], dtype=float).reshape(stop - first, -1)
        except OSError as error:
            raise InputError(f"cannot read {self.name}: {error}; save it again") from None
        bad = ~np.isfinite(values).all(axis=1)
        if bad.any():
            where = self.locate(first + int(bad.argmax()))
            raise InputError(f"{where} is not finite; cut the trajectory before it")
        if self.dt is not None:
            bad = abs(values[:, 0] - self.start - self.dt * np.arange(first, stop)) > 0.6 * self.dt
            if bad.any():
                raise self._uneven(first + int(bad.argmax()))
        return values

    def _read_times(self) -> None:
        times = self._slice(0, min(self.rows, 1024, max(3, CHUNK // self._columns)))[:, 0]
        steps = np.diff(times)
        odd = ~(abs(steps - np.median(steps)) < 0.6 * np.median(steps))
        if odd.any():
            raise self._uneven(1 + int(odd.argmax()))
        last = self._slice(self.rows - 1, self.rows)[0, 0]
        self.start = float(times[0])
        self.dt = float(last - times[0]) / (self.rows - 1)
        # Times that were rounded when saved give the step only so well, as does a lost row.
        self.dt_error = 1.5 / (self.rows - 1) + float(np.ptp(steps) / self.dt / self.rows)
        if abs(np.mean(steps) / self.dt - 1) > 1e-9 and np.ptp(steps) < 1e-6 * self.dt:
            self.dt = float(np.mean(steps))
            self.dt_error = 0.0

    def _uneven(self, row: int) -> InputError:
        return InputError(
            f"{self.name} has one column more than the model has variables, so the first must be "
            f"the time, in equal steps; {self.locate(row)} breaks that. Look there for a missing "
            "or repeated row, or remove the extra column"
        )
