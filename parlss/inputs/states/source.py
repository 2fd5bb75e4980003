"""The user's own states at every step of an even grid.

Where the rows are not that grid, the model shoots from each row towards the next. No state is
then further from the user's than the integration errs across one gap.
"""

import hashlib
from typing import Any

import numpy as np

from parlss.core.arrays import Array, rms
from parlss.core.errors import InputError
from parlss.core.findings import Finding, Kind
from parlss.core.layout import Layout
from parlss.core.values import rounded_down
from parlss.inputs.states import defects
from parlss.inputs.states.columns import Reader
from parlss.inputs.states.consistency import ConsistencyCheck
from parlss.inputs.states.defects import ALIKE
from parlss.inputs.states.rows import Recording
from parlss.inputs.states.table import StateTable
from parlss.model.dynamics.dynamics import Dynamics

SAMPLE = {True: 257, False: 17}  # rows, by whether the model is compiled
# If the state moves by at most this share of its spread from row to row, the trapezoid rule errs by
# under 0.4 %, and the rows serve as they are. Steps of parlss's own move by under half of it.
LARGEST_MOVE = 0.22
ACCURATE = 1e-4  # the miss that halving the step may change
HALVINGS = 12


class Source:
    """Gives the user's states by step. `asked` is the user's --dt, and `usual` is the model's."""

    def __init__(
        self, table: StateTable, dynamics: Dynamics, asked: float | None, usual: float | None
    ) -> None:
        dynamics = dynamics.replace(dt=asked or usual or 1.0)
        is_spacing = bool(asked) and dynamics.traits.has_field
        reading = Reader(table, dynamics, asked or usual, is_spacing).best()
        self.name = table.name
        self._recording = recording = Recording(table, reading, dynamics)
        self.start = recording.start
        self.dt = _step(recording, dynamics, asked, usual)
        if recording.spacing:
            recording.spacing = max(1, round(recording.spacing / self.dt)) * self.dt
        self.is_filled_in = recording.spacing != self.dt
        self._dynamics = dynamics.replace(dt=self.dt, start=self.start)
        duration = recording.times(np.array(recording.count - 1)) - self.start
        self.rows = 1 + int(duration / self.dt + 0.01)
        self._notes = [reading.note] if reading.note else []
        if recording.overwritten:
            self._notes.append(
                f"its time goes back, so {recording.overwritten} earlier rows are left out"
            )

    def require_model(self, layout: Layout, steps: int) -> list[Finding]:
        """Refuse states of another model.

        Give any warnings, and notes on how the rows were read.
        """
        self._check = ConsistencyCheck(self._dynamics, self._recording, self._row_of(steps))
        notes = [
            Finding(Kind.READING, f"in {self.name}, {x}", subject=str(i))
            for i, x in enumerate(self._notes)
        ]
        return self._check.require_model(layout) + notes

    def read_checked(self, edges: Array) -> Array:
        """Read as `read` does, and refuse any break between these steps.

        Call `require_model` first.
        """
        last = self._row_of(edges[-1])
        if self.is_filled_in:  # the last steps lead towards the next row, so that is checked too
            last += 1
        last = min(last, self._recording.count - 1)
        rows = np.arange(self._row_of(edges[0]), last + 1)
        states = self._recording.states(rows)
        self._check.require_rows(states, rows)
        return self._filled_in(edges, rows, states)

    def read(self, steps: Array) -> Array:
        """Give the states at these steps, which must ascend."""
        rows = np.unique(self._row_of(steps))
        return self._filled_in(steps, rows, self._recording.states(rows))

    def _row_of(self, steps: Any) -> Any:
        if not self.is_filled_in:
            return steps
        return self._recording.rows_at(self.start + steps * self.dt, ALIKE * 100 * self.dt)

    def _filled_in(self, steps: Array, rows: Array, states: Array) -> Array:
        own = np.searchsorted(rows, self._row_of(steps))
        found = states[own]
        if not self.is_filled_in:
            return found
        times = self._recording.times(rows)
        for group in np.split(np.arange(len(steps)), np.flatnonzero(np.diff(own)) + 1):
            found[group] = self._shoot(found[group[0]], times[own[group[0]]], steps[group])
        return found

    def _shoot(self, u: Array, time: float, steps: Array) -> Array:
        """Integrate from a row to these steps, with a first short step on to the grid."""
        position = (time - self.start) / self.dt
        first = int(
            np.ceil(position - ALIKE * 100) if self._dynamics.traits.has_field else round(position)
        )
        if first - position > ALIKE and self._dynamics.traits.has_field:
            partial = self._dynamics.replace(start=time, dt=(first - position) * self.dt)
            u = partial.advance(u[None], np.arange(2))[0][0]
        later = steps[steps > first]
        ends = self._dynamics.orbit(u, np.append(first, later))[0] if len(later) else u[None][:0]
        return np.vstack([np.tile(u, (len(steps) - len(later), 1)), ends])

    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        recording = self._recording
        for first in range(0, recording.count, recording.chunk):
            rows = np.arange(first, min(first + recording.chunk, recording.count))
            digest.update(recording.states(rows).tobytes())
            if self.is_filled_in:
                digest.update(recording.times(rows).tobytes())
        return digest.hexdigest()


def _step(
    recording: Recording, dynamics: Dynamics, asked: float | None, usual: float | None
) -> float:
    rows = np.arange(min(recording.count, SAMPLE[dynamics.traits.is_compiled]))
    times = recording.times(rows)
    if not dynamics.traits.has_field:
        counts = np.diff(recording.times(np.arange(recording.count))) / dynamics.dt
        odd = (abs(counts - np.rint(counts)) > 0.3) | (counts < 0.5)
        if odd.any():
            raise InputError(
                f"{recording.locate(1 + int(odd.argmax()))} is no whole number of the model's "
                f"steps of {dynamics.dt:g} after the row before; correct the time column"
            )
        return dynamics.dt
    states = recording.states(rows)
    spacing = recording.spacing or float(np.median(np.diff(times)))
    for step in filter(None, (usual, asked)):  # rounded times give the spacing only so well
        whole = max(1, round(spacing / step)) * step
        spacing = whole if abs(spacing / whole - 1) <= ALIKE + recording.spacing_error else spacing
    spread = np.maximum(states.std(axis=0), 1e-6 * abs(states).max() + 1e-300)
    move = rms(np.diff(states, axis=0) / spread) * spacing / rms(np.diff(times))
    is_coarse = move > LARGEST_MOVE or spacing > (asked or np.inf) * (1 + ALIKE)
    as_it_is = np.inf  # the miss of one step from row to row
    if recording.spacing:
        as_it_is = defects.miss(dynamics.replace(dt=spacing), states, times)
    if not is_coarse and as_it_is <= defects.DOUBTFUL:
        return spacing
    step = min(asked or np.inf, usual or rounded_down(spacing * LARGEST_MOVE / 2 / max(move, 1e-9)))
    step = spacing / int(defects.steps_in(np.array(spacing), step)) if recording.spacing else step
    step = _accurate_step(dynamics.replace(dt=min(step, spacing)), states, times)
    shot = defects.miss(dynamics.replace(dt=step), states, times)
    to_beat = max(as_it_is, defects.DOUBTFUL) if is_coarse else as_it_is / 2
    if recording.spacing and not shot < to_beat:
        return spacing if as_it_is < defects.WRONG else step
    return step


def _accurate_step(dynamics: Dynamics, states: Array, times: Array) -> float:
    """Halve the step until that no longer changes where the rows lead."""
    dt = dynamics.dt
    rows = slice(33)
    found = defects.defects(dynamics, states[rows], times[rows])
    for _ in range(HALVINGS):
        finer = defects.defects(dynamics.replace(dt=dt / 2), states[rows], times[rows])
        with np.errstate(all="ignore"):
            if abs((found - finer) / defects.unit(states)).max() < ACCURATE:
                return dt
        found = finer
        dt /= 2
    return dynamics.dt
