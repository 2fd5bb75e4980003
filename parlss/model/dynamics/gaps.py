"""Lets a search go on where an output that it does not need is NaN, as over land in a sea model.

Such an output counts as zero in all the arithmetic, and is reported as NaN in the end.
"""

from typing import Any, cast

import numpy as np

from parlss.core.arrays import Array, all_finite
from parlss.model.dynamics.dynamics import Dynamics


class Gaps:
    """Which of some outputs are needed, and which of the others have been seen to be NaN."""

    def __init__(self, count: int) -> None:
        self.is_needed = np.zeros(count, dtype=bool)
        self.is_blank = np.zeros(count, dtype=bool)

    def filled(self, values: Array) -> Array:
        """The values, whose last axis is of the outputs, with zeros in the gaps."""
        if all_finite(values):
            return values
        return np.where(np.isfinite(values) | self.is_needed, values, 0.0)

    def noted(self, values: Array) -> Array:
        """Like `filled`, and those outputs are blank from now on."""
        is_finite = np.isfinite(values).reshape(-1, values.shape[-1]).all(axis=0)
        self.is_blank |= ~is_finite & ~self.is_needed
        values[..., self.is_blank] = 0.0
        return values

    def opened(self, values: Array) -> Array:
        """The values with NaN in the blank outputs again."""
        return np.where(self.is_blank, np.nan, values)


def with_gaps_filled(dynamics: Dynamics, gaps: Gaps) -> Dynamics:
    return cast(Dynamics, _Filled(dynamics, gaps))


class _Filled:
    """The model, with zeros in its gaps. Only `orbits` keeps them, for the search to note."""

    def __init__(self, model: Dynamics, gaps: Gaps) -> None:
        self._model = model
        self.gaps = gaps

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    def replace(self, **changes: object) -> Dynamics:
        return with_gaps_filled(self._model.replace(**changes), self.gaps)

    @property
    def field(self) -> Dynamics:
        return with_gaps_filled(self._model.field, self.gaps)

    def _filled(self, found: tuple[Array, Array]) -> tuple[Array, Array]:
        return found[0], self.gaps.filled(found[1])

    def advance(self, starts: Array, edges: Array) -> tuple[Array, Array]:
        return self._filled(self._model.advance(starts, edges))

    def orbit(self, u: Array, edges: Array) -> tuple[Array, Array]:
        return self._filled(self._model.orbit(u, edges))

    def evaluate(self, states: Array, first: int = 0) -> tuple[Array, Array]:
        return self._filled(self._model.evaluate(states, first))

    def velocity(self, states: Array, steps: Array | None = None) -> tuple[Array, Array]:
        return self._filled(self._model.velocity(states, steps))

    def propagate(self, *arguments: Any) -> tuple[Array, Array]:
        ends, slopes = self._model.propagate(*arguments)
        return ends, self.gaps.filled(slopes.swapaxes(1, 2)).swapaxes(1, 2)

    def carry(self, *arguments: Any, **keywords: Any) -> Any:
        found = self._model.carry(*arguments, **keywords)
        found.slopes[:] = self.gaps.filled(found.slopes.swapaxes(1, 2)).swapaxes(1, 2)
        return found
