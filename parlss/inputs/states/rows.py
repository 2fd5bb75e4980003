"""The user's states and their times, without the rows that a restart wrote twice."""

import numpy as np

from parlss.core.arrays import Array
from parlss.core.errors import InputError
from parlss.inputs.states.columns import Reading
from parlss.inputs.states.defects import ALIKE, miss
from parlss.inputs.states.table import StateTable
from parlss.model.dynamics.dynamics import Dynamics

HEAD = 1024  # rows that show whether the times are even
ROUNDED = 0.3  # times within this share of the spacing from even may only have been rounded
JUDGED = 65  # rows on which the model decides that
# The most numbers that are searched for a repeated row, as every rank reads them all.
LARGEST_SEARCHED = 2**27
MOST_REPEATS = 0.01  # if a larger share of the rows repeat, the state is at rest


class Recording:
    def __init__(self, table: StateTable, reading: Reading, dynamics: Dynamics) -> None:
        self.name = table.name
        self.chunk = table.chunk
        self.has_clock = reading.clock is not None
        self.start = 0.0
        self.spacing = reading.spacing  # None if it is uneven
        self.spacing_error = 0.0  # relative, from the rounding of the times
        self.overwritten = 0  # rows that a later restart went back over
        self._table = table
        self._columns = np.array(reading.columns)
        self._kept: Array | None = None
        self._times = np.zeros(0)
        if reading.clock is not None:
            self._read_clock(reading.clock, dynamics)
        elif table.rows * table.width <= LARGEST_SEARCHED:
            repeats = table.repeats(self._columns)
            if 0 < len(repeats) <= 1 + MOST_REPEATS * table.rows and (np.diff(repeats) > 2).all():
                self._kept = np.delete(np.arange(table.rows), repeats)

    @property
    def count(self) -> int:
        return self._table.rows if self._kept is None else len(self._kept)

    def states(self, rows: Array) -> Array:
        """Read the states in these rows, which must ascend."""
        return self._table.read(rows if self._kept is None else self._kept[rows], self._columns)

    def times(self, rows: Array) -> Array:
        return self._times[rows] if self.spacing is None else self.start + rows * self.spacing

    def rows_at(self, times: Array, slack: float) -> Array:
        """Find the last row that is no later than each time."""
        if self.spacing is None:
            return np.searchsorted(self._times, times + slack, side="right") - 1
        return np.minimum((times + slack - self.start) // self.spacing, self.count - 1).astype(int)

    def locate(self, row: int) -> str:
        return self._table.locate(row if self._kept is None else int(self._kept[row]))

    def _read_clock(self, clock: int, dynamics: Dynamics) -> None:
        table = self._table
        rows = np.unique(np.append(np.arange(min(HEAD, table.rows)), table.rows - 1))
        times = table.read(rows, [clock])[:, 0]
        if self._take_if_even(rows, times, ALIKE):
            return
        times = table.read(np.arange(table.rows), [clock])[:, 0]
        earliest_after = np.append(np.minimum.accumulate(times[::-1])[-2::-1], np.inf)
        self._kept = np.flatnonzero(times < earliest_after)
        self.overwritten = int((times > earliest_after).sum())
        self._times = times[self._kept]
        if self.count < 3:
            raise InputError(
                f"the time in {self.name} goes back to {times[-1]:g} at its end; cut the rows "
                "after the restart, or make the time run on"
            )
        every = np.arange(self.count)
        if self._take_if_even(every, self._times, ALIKE):
            return
        if not self._take_if_even(every, self._times, ROUNDED):
            return
        # The times are nearly even. The model shows whether they have only been rounded.
        rows = every[:JUDGED]
        states = self.states(rows)
        if dynamics.traits.has_field and self.spacing:
            trial = dynamics.replace(dt=self.spacing / 8)
            as_written = miss(trial, states, self._times[rows])
            if as_written < miss(trial, states, self.times(rows)) / 2:
                self.spacing = None

    def _take_if_even(self, rows: Array, times: Array, tolerance: float) -> bool:
        """Tell whether the times are even within the tolerance, and set the spacing accordingly."""
        self.start = float(times[0])
        spacing = float(times[-1] - times[0]) / rows[-1]
        off = abs(times - self.start - rows * spacing).max()
        is_even = spacing > 0 and off <= tolerance * spacing
        self.spacing = spacing if is_even else None
        self.spacing_error = 2 * off / (spacing * rows[-1]) if is_even else 0.0
        return bool(is_even)
