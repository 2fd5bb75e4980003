"""Works out which of a table's columns are the state and the time. The model is the judge."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from parlss.core.errors import ComputationError, InputError
from parlss.inputs.states.defects import DOUBTFUL, WRONG, miss, unit
from parlss.inputs.states.table import StateTable
from parlss.model.dynamics.dynamics import Dynamics

SAMPLE = {True: 33, False: 9}  # rows, by whether the model is compiled
RISING = 256  # rows over which a time must rise
MOST_ORDERS = 720  # the most orders of the columns that are tried
MOST_SKIPPED = 200  # the most steps between rows that have no time
CLEARLY = 5.0  # a reading whose miss is this many times smaller leaves no doubt
TRIAL_STEPS = 4  # the fewest steps from row to row in a trial


@dataclass(frozen=True)
class Reading:
    columns: tuple[int, ...]  # the columns of the state's variables
    clock: int | None  # the column of the time
    spacing: float | None = None  # the time between rows, if there is no such column
    note: str | None = None  # what the user should know of this choice


class Reader:
    """Tries readings of a table. `step` is any known step; it `is_spacing` if the user gave it."""

    def __init__(
        self, table: StateTable, dynamics: Dynamics, step: float | None, is_spacing: bool
    ) -> None:
        self._table = table
        self._dynamics = dynamics
        self._step = step
        self._is_spacing = is_spacing
        if table.width < dynamics.size:
            raise InputError(
                f"{table.name} has {table.rows} rows of {table.width} columns, but the model has "
                f"{dynamics.size} variables; give a column for each, and a row for each time"
            )
        head = table.read(np.arange(min(table.rows, RISING)))
        self._sample = head[: SAMPLE[dynamics.traits.is_compiled]]
        rises = np.diff(head, axis=0)
        has_spare = table.width > dynamics.size
        self._counters = np.flatnonzero(has_spare & (rises == 1).all(axis=0)).tolist()
        rising = np.flatnonzero(has_spare & ((rises > 0).mean(axis=0) > 0.9)).tolist()
        self._clocks = sorted(rising, key=lambda i: i in self._counters)[:4]

    def best(self) -> Reading:
        """Give the plainest reading that fits.

        If none does, give the nearest, for the checks to refuse.
        """
        plain = list(self._readings(any_order=False))
        if not plain:
            raise InputError(f"{self._table.name} has no time column; give its step as --dt")
        misses = []
        for reading in plain:
            misses.append(self._miss(reading))
            if misses[-1] <= DOUBTFUL:
                return self._with_note(reading)
        nearest = plain[int(np.argmin(misses))] if min(misses) < WRONG else plain[0]
        others = [*self._readings(any_order=True), *self._strided(plain)]
        limit = min(min(misses) / CLEARLY, WRONG / CLEARLY)
        fits = {reading: found for reading in others if (found := self._miss(reading)) < limit}
        close = [x for x, found in fits.items() if found <= CLEARLY * min(fits.values())]
        if len({reading.columns for reading in close}) > 1:
            orders = " and as ".join(self._listed(reading.columns) for reading in close[:2])
            raise InputError(
                f"the columns of {self._table.name} fit the model as {orders}; save them in the "
                "order of its variables"
            )
        return self._with_note(close[0] if close else nearest)

    def _readings(self, any_order: bool) -> Iterator[Reading]:
        size = self._dynamics.size
        for clock in [*self._clocks, None] if self._step else self._clocks:
            rest = [i for i in range(self._table.width) if i != clock]
            for idle in (*self._counters, *self._clocks):
                rest = [i for i in rest if i != idle or len(rest) == size]
            choices: Iterator[tuple[int, ...]] = (
                tuple(rest[i : i + size]) for i in range(min(len(rest) - size + 1, MOST_ORDERS))
            )
            if any_order:
                is_few = size <= 6 and math.perm(len(rest), size) <= MOST_ORDERS
                ways = itertools.permutations if is_few else itertools.combinations
                choices = itertools.islice(ways(rest, size), MOST_ORDERS if size <= 64 else 0)
            for columns in choices:
                yield Reading(columns, clock, self._step if clock is None else None)

    def _strided(self, plain: list[Reading]) -> Iterator[Reading]:
        """Read rows that have no time as if they had been kept once in so many steps."""
        reading = next((x for x in plain if x.clock is None), None)
        if reading is None or self._step is None or self._is_spacing:
            return
        states = self._sample[:, reading.columns]
        try:
            path = self._dynamics.replace(dt=self._step).orbit(
                states[0], np.arange(MOST_SKIPPED + 1)
            )[0]
        except ComputationError:
            return
        with np.errstate(all="ignore"):
            distances = np.nan_to_num(abs(path - states[1]) / unit(states), nan=np.inf).max(axis=1)
        every = 1 + int(distances.argmin())
        note = f"the rows fit the model {every} steps of {self._step:g} apart, and are taken so"
        yield replace(reading, spacing=every * self._step, note=note)

    def _miss(self, reading: Reading) -> float:
        states = self._sample[:, reading.columns]
        times = np.arange(len(states)) * (reading.spacing or 0.0)
        if reading.clock is not None:
            times = self._sample[:, reading.clock]
        later = np.append(True, np.diff(times) > 0) & np.isfinite(states).all(axis=1)
        if later.sum() < 3:
            return np.inf
        states, times = states[later], times[later]
        steps = [self._dynamics.dt]
        if self._dynamics.traits.has_field:
            gap = float(np.diff(times).max())
            steps = [gap, min(self._step or gap / 64, gap / TRIAL_STEPS)]
        return min(miss(self._dynamics.replace(dt=dt), states, times) for dt in steps)

    def _with_note(self, reading: Reading) -> Reading:
        known = {*reading.columns, reading.clock, *self._counters}
        is_plain = len(known - {None}) == self._table.width
        if is_plain and list(reading.columns) == sorted(reading.columns):
            return reading
        note = f"the model's variables are taken from its columns {self._listed(reading.columns)}"
        return replace(reading, note=", and ".join(filter(None, [note, reading.note])))

    def _listed(self, columns: tuple[int, ...]) -> str:
        labels = [self._table.labels[i] for i in columns]
        return (
            ", ".join(labels) if len(labels) <= 8 else f"{labels[0]}, {labels[1]}, …, {labels[-1]}"
        )
