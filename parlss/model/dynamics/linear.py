"""A model with more objectives, each a fixed linear combination of its own and of the parameters.

A derived value is nearly such a one. So it gets its error bar, check and verdict as any objective
does, and they allow for the correlation of the means.
"""

import hashlib
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from parlss.core.arrays import Array
from parlss.model.derived import Derived
from parlss.model.dynamics.dynamics import Carried, Dynamics


@dataclass(frozen=True)
class Linear:
    """values + in_means (m − means) + in_parameters (p − parameters)"""

    values: Array
    means: Array
    in_means: Array
    parameters: Array
    in_parameters: Array
    derived: Derived  # that it stands for


def combined(dynamics: Dynamics, linear: Linear) -> Dynamics:
    return cast(Dynamics, _Combined(dynamics, linear))


class _Combined:
    """All that has nothing to do with the objectives is the model's own."""

    def __init__(self, model: Dynamics, linear: Linear) -> None:
        self._model = model
        self._linear = linear
        self.objectives = model.objectives + len(linear.values)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    def replace(self, **changes: object) -> Dynamics:
        return combined(self._model.replace(**changes), self._linear)

    @property
    def field(self) -> Dynamics:
        return combined(self._model.field, self._linear)

    @property
    def plain(self) -> Dynamics | None:
        return self._model.plain and combined(self._model.plain, self._linear)

    def fingerprint(self) -> str:
        return self._model.fingerprint() + self._digest()

    def earlier_fingerprint(self) -> str | None:
        earlier = self._model.earlier_fingerprint()
        return earlier and earlier + self._digest()

    def _digest(self) -> str:
        linear = self._linear
        numbers = np.hstack([linear.in_means, linear.in_parameters]).astype(np.float32)
        return hashlib.sha256(numbers.tobytes()).hexdigest()

    def add_errors_of_means(self, bins: Array, entries: Array, means: Array, errors: Array) -> None:
        own = self._model.objectives
        given = self._model.parameters, bins[:, :own].sum(axis=0), entries, errors[:, :own]
        bins[:, own:] += self._linear.derived.bends(means[:own], *given)

    def _with_values(self, found: tuple[Array, Array], p: Any = None) -> tuple[Array, Array]:
        linear = self._linear
        moved = (self._model.parameters if p is None else p) - linear.parameters
        more = linear.values + (found[1] - linear.means) @ linear.in_means.T
        return found[0], np.concatenate([found[1], more + moved @ linear.in_parameters.T], axis=-1)

    def _with_slopes(self, slopes: Array, dp: Array) -> Array:
        more = self._linear.in_means @ slopes
        more[..., slopes.shape[-1] - dp.shape[1] :] += self._linear.in_parameters @ dp
        return np.concatenate([slopes, more], axis=1)

    def advance(self, starts: Array, edges: Array) -> tuple[Array, Array]:
        return self._with_values(self._model.advance(starts, edges))

    def orbit(self, u: Array, edges: Array) -> tuple[Array, Array]:
        return self._with_values(self._model.orbit(u, edges))

    def orbits(self, states: Array, parameters: Array, edges: Array) -> tuple[Array, Array]:
        return self._with_values(self._model.orbits(states, parameters, edges), parameters)

    def evaluate(self, states: Array, first: int = 0) -> tuple[Array, Array]:
        return self._with_values(self._model.evaluate(states, first))

    def velocity(self, states: Array, steps: Array | None = None) -> tuple[Array, Array]:
        return self._with_values(self._model.velocity(states, steps))

    def propagate(
        self, starts: Array, edges: Array, v: Array, dp: Array, known: Any = None
    ) -> tuple[Array, Array]:
        own = known and (known[0], known[1][:, : self._model.objectives])
        ends, slopes = self._model.propagate(starts, edges, v, dp, own)
        return ends, self._with_slopes(slopes, dp)

    def carry(self, states: Array, edges: Array, frame: Array, dp: Array, keeps: bool) -> Carried:
        found = self._model.carry(states, edges, frame, dp, keeps)
        return replace(found, slopes=self._with_slopes(found.slopes, dp))

    def pull_back(
        self, starts: Array, edges: Array, costates: Array, weights: Array
    ) -> tuple[Array, Array]:
        own, more = np.split(weights, [self._model.objectives], axis=1)
        own = own + more @ self._linear.in_means
        in_start, gradients = self._model.pull_back(starts, edges, costates, own)
        return in_start, gradients + more @ self._linear.in_parameters
