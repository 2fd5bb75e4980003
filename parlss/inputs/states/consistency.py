"""Checks that the user's own states obey the model, and names the likely cause if not."""

from collections.abc import Iterator

import numpy as np

from parlss.core.arrays import Array
from parlss.core.errors import InputError
from parlss.core.findings import Finding, Kind
from parlss.core.layout import Layout
from parlss.inputs.states.defects import CLEAN, DOUBTFUL, WRONG, defects, miss, typical, unit
from parlss.inputs.states.rows import Recording
from parlss.model.dynamics.dynamics import Dynamics

SAMPLE = 512
BREAK = 0.05  # a row that misses by this share of its move is a break


class ConsistencyCheck:
    """Compares each row with the model's, using the first ones, up to `last`, as a yardstick."""

    def __init__(self, dynamics: Dynamics, recording: Recording, last: int) -> None:
        self._dynamics = dynamics
        self._recording = recording
        rows = np.arange(min(max(last, 2), SAMPLE) + 1)
        self._states = recording.states(rows)
        self._times = recording.times(rows)
        self._unit = unit(self._states)
        self._defects = self._relative(dynamics)

    def require_model(self, layout: Layout) -> list[Finding]:
        """Refuse states of another model; warn of those from a crude integrator."""
        error = typical(self._defects)
        if error <= CLEAN:
            return []
        size = f"{error:.2%} of a step" if error < 1 else "more than a step"
        stated = f"the states in {self._recording.name} miss the model by {size}"
        with np.errstate(all="ignore"):
            for cause, dynamics, times in self._explanations(layout):
                if miss(dynamics, self._states, times) < min(error / 5, WRONG):
                    raise InputError(f"{stated}; they fit {cause}")
        timing = "the time column" if self._recording.has_clock else "--dt"
        advice = f"check {timing}, the order of the columns and the parameters"
        steps = np.diff(self._states, axis=0)
        is_clock = np.ptp(steps, axis=0) < 0.01 * steps.mean(axis=0)
        if is_clock.any():
            advice = (
                f"column {is_clock.argmax() + 1} looks like the time, so a variable may be missing"
            )
        if error > WRONG:
            raise InputError(f"{stated}; {advice}")
        if error < DOUBTFUL:
            return []
        message = f"{stated}; {advice}, or integrate and save them more precisely"
        return [Finding(Kind.CRUDE_STATES, message, voids=True)]

    def require_rows(self, states: Array, rows: Array) -> None:
        """Refuse a break in these successive rows, such as a missing one."""
        if len(rows) < 2:
            return
        found = abs(defects(self._dynamics, states, self._recording.times(rows)) / self._unit)
        moves = abs(np.diff(states, axis=0) / self._unit).max(axis=1)
        usual = np.quantile(abs(self._defects).max(axis=1), 0.9)
        broken = ~(found.max(axis=1) <= max(BREAK, 10 * usual) * np.maximum(moves, 1))
        if broken.any():
            where = self._recording.locate(int(rows[1 + broken.argmax()]))
            raise InputError(
                f"{where} does not follow from the row before it under the model; look there "
                "for a missing, repeated or altered row"
            )

    def _explanations(self, layout: Layout) -> Iterator[tuple[str, Dynamics, Array]]:
        dynamics = self._dynamics
        if dynamics.traits.has_field and self._recording.spacing:
            moves = np.diff(self._states, axis=0) / self._unit
            f = dynamics.replace(dt=self._recording.spacing).evaluate(self._states)[0] / self._unit
            dt = 2 * np.sum(moves * (f[1:] + f[:-1])) / np.sum((f[1:] + f[:-1]) ** 2)
            steps = [float(f"{dt:.{digits}g}") for digits in (1, 2, 3) if dt > 0]
            for rounded in steps:
                times = self._times[0] + rounded * np.arange(len(self._times))
                yield f"--dt {rounded:g}", dynamics.replace(dt=rounded / 4), times
        scalars = [name for name, shape in layout.shapes.items() if not shape][:16]
        if not scalars:
            return
        each_alone = [[name] for name in scalars]
        for names in [*each_alone, scalars]:
            fitted = self._fit(layout.entries(names))
            values = layout.split(fitted.parameters)
            flags = " ".join(f"--set {name}={values[name]:.4g}" for name in names)
            yield flags, fitted, self._times

    def _fit(self, entries: Array) -> Dynamics:
        """Fit these entries of the parameters to the states, by Gauss–Newton."""
        dynamics = self._dynamics
        for _ in range(3):
            p = dynamics.parameters
            base = self._relative(dynamics)
            changes = np.zeros((len(entries), len(p)))
            changes[np.arange(len(entries)), entries] = 1e-5 * np.where(p, p, 1.0)[entries]
            moved = [self._relative(dynamics.replace(parameters=p + c)) for c in changes]
            slopes = (np.array(moved) - base).reshape(len(entries), -1).T
            if not abs(slopes).max() < 1e100 or not abs(base).max() < 1e100:
                break
            amounts = np.linalg.lstsq(slopes, -base.ravel(), rcond=None)[0]
            dynamics = dynamics.replace(parameters=p + amounts @ changes)
        return dynamics

    def _relative(self, dynamics: Dynamics) -> Array:
        with np.errstate(all="ignore"):
            return defects(dynamics, self._states, self._times) / self._unit
