"""Checks that the user's own states obey the model, and names the likely cause if not."""

import itertools
from collections.abc import Iterator

import numpy as np

from parlss.arrays import Array, rms
from parlss.errors import InputError
from parlss.findings import Finding
from parlss.model.dynamics import Dynamics
from parlss.model.parameters import Layout
from parlss.trajectory.source import Source

# Defects are relative to how far each variable typically moves in a step.
CLEAN, DOUBTFUL, WRONG = 3e-4, 5e-3, 0.1
SAMPLE = 512


class ConsistencyCheck:
    """Compares each step of the states with the model's, using the first rows as a yardstick."""

    def __init__(self, dynamics: Dynamics, source: Source, steps: int) -> None:
        self._dynamics = dynamics
        self._source = source
        self._sample = source.read(np.arange(min(steps, SAMPLE) + 1))
        self._defects = self._relative(dynamics, self._sample)

    def require_model(self, layout: Layout) -> list[Finding]:
        """Refuse states of another model; warn of those from a crude integrator."""
        error = self._size(self._defects)
        if error <= CLEAN:
            return []
        stated = f"the states in {self._source.name} miss the model by {error:.2%} of a step"
        with np.errstate(all="ignore"):
            for cause, dynamics, states in self._explanations(layout):
                if self._size(self._relative(dynamics, states)) < min(error / 5, WRONG):
                    raise InputError(f"{stated}; they fit {cause}")
        advice = "check --dt, the order of the columns and the parameters"
        steps = np.diff(self._sample[:, 0])
        if np.ptp(steps) < 0.01 * steps.mean():
            advice = "the first column looks like the time, so a variable may be missing"
        if error > WRONG:
            raise InputError(f"{stated}; {advice}")
        if error < DOUBTFUL:
            return []
        message = f"{stated}; {advice}, or integrate and save them more precisely"
        return [Finding("given", message, voids=True)]

    def require_rows(self, states: Array, first: int) -> None:
        """Refuse a break in the states, such as a missing row."""
        unit = self._unit(self._sample)
        defects = abs(self._raw(self._dynamics, states, first) / unit).max(axis=1)
        moves = abs(np.diff(states, axis=0) / unit).max(axis=1)
        usual = np.quantile(abs(self._defects).max(axis=1), 0.9)
        broken = ~(defects <= np.maximum(0.05, 10 * usual) * np.maximum(moves, 1))
        if broken.any():
            raise InputError(
                f"{self._source.locate(first + 1 + int(broken.argmax()))} does not follow from the "
                "row before it under the model; look there for a missing, repeated or altered row"
            )

    def _explanations(self, layout: Layout) -> Iterator[tuple[str, Dynamics, Array]]:
        dynamics = self._dynamics
        states = self._sample
        if dynamics.has_field:
            moves = np.diff(states, axis=0) / self._unit(states)
            dt = dynamics.dt
            f = dynamics.field.advance(states, np.arange(len(states) + 1))[0] / self._unit(states)
            dt = 2 * np.sum(moves * (f[1:] + f[:-1])) / np.sum((f[1:] + f[:-1]) ** 2)
            for digits in (1, 2, 3):
                rounded = float(f"{dt:.{digits}g}")
                yield f"--dt {rounded:g}", dynamics.replace(dt=rounded), states
        for order in itertools.permutations(range(dynamics.size)) if dynamics.size <= 5 else ():
            columns = ", ".join(str(i + 1) for i in order)
            yield f"with the state's columns in the order {columns}", dynamics, states[:, order]
        scalars = [name for name, shape in layout.shapes.items() if not shape][:16]
        for names in [*([name] for name in scalars), scalars] if scalars else ():
            fitted = self._fit(layout.entries(names))
            values = layout.split(fitted.parameters)
            yield " ".join(f"--set {name}={values[name]:.4g}" for name in names), fitted, states

    def _fit(self, entries: Array) -> Dynamics:
        """The dynamics with these parameters fitted to the states, by Gauss–Newton."""
        dynamics = self._dynamics
        for _ in range(3):
            p = dynamics.parameters
            base = self._relative(dynamics, self._sample)
            changes = np.zeros((len(entries), len(p)))
            changes[np.arange(len(entries)), entries] = 1e-5 * np.where(p, p, 1.0)[entries]
            moved = [
                self._relative(dynamics.replace(parameters=p + c), self._sample) for c in changes
            ]
            slopes = (np.array(moved) - base).reshape(len(entries), -1).T
            if not np.isfinite(slopes).all():
                break
            amounts = np.linalg.lstsq(slopes, -base.ravel(), rcond=None)[0]
            dynamics = dynamics.replace(parameters=p + amounts @ changes)
        return dynamics

    def _relative(self, dynamics: Dynamics, states: Array) -> Array:
        return self._raw(dynamics, states, 0) / self._unit(states)

    @staticmethod
    def _raw(dynamics: Dynamics, states: Array, first: int) -> Array:
        steps = first + np.arange(len(states) + 1)
        defects = states[1:] - dynamics.advance(states[:-1], steps[:-1])[0]
        if not dynamics.has_field:
            return np.nan_to_num(defects, nan=np.inf)
        # A stiff model's states come from an implicit method, at a step that RK4 cannot take.
        f = dynamics.field.advance(states, steps)[0]
        implicit = np.diff(states, axis=0) - dynamics.dt * (f[1:] + f[:-1]) / 2
        sizes = [np.nan_to_num(abs(x), nan=np.inf).sum(axis=0) for x in (defects, implicit)]
        return np.nan_to_num(np.where(sizes[0] <= sizes[1], defects, implicit), nan=np.inf)

    @staticmethod
    def _unit(states: Array) -> Array:
        floor = 1e-6 * abs(states).max(axis=0) + 1e-12 * abs(states).max() + 1e-300
        return np.maximum(rms(np.diff(states, axis=0), axis=0), floor)

    @staticmethod
    def _size(defects: Array) -> float:
        # A quantile, so that one bad row is reported as a row.
        return float(np.quantile(np.minimum(abs(defects), 1e30), 0.75, axis=0).max())
