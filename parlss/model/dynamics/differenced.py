"""Dynamics that can only be run, and are differentiated by forward differences."""

import hashlib
import inspect
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from parlss.core.arrays import TINY, Array, all_finite, as_last_columns
from parlss.core.errors import ComputationError
from parlss.core.layout import Layout
from parlss.model.dynamics.dynamics import Dynamics

INCREMENTS = 10.0 ** -np.arange(2, 10)  # those tried, in units of the variables' scales
UNSETTLED = 0.05  # if the best two increments differ by this share, the model is too noisy
DAMPED = 1e-3  # of a change of the state
SETTLED = 3e-7  # about the best that forward differences do in double precision
# A parameter's increment should move the state by this many times what the state's own does.
LEAST_RESPONSE, MOST_RESPONSE = 1e-2, 10.0
LARGEST_RAISE = 1e4  # of that increment in one try, as a response of zero tells nothing
LARGEST_CHANGE = 1e-3  # of the parameter, beyond which its effect is not linear


class Differenced(Dynamics):
    layout: Layout
    varied: list[str]
    functions: list[Callable[..., Any]]

    @abstractmethod
    def run(self, u: Array, p: Array, first: int, steps: int) -> tuple[Array, Array]:
        """End states and mean objectives, for each row of states u and parameters p."""

    def _block(self, u: Array, first: int, last: int) -> tuple[Array, Array]:
        if not all_finite(u):  # the caller reports it; the user's code need not see it
            return u, np.full(self.objectives, np.nan)
        ends, means = self.run(u[None], self.parameters[None], int(first), int(last - first))
        return ends[0], means[0]

    def advance(self, starts: Array, edges: Array) -> tuple[Array, Array]:
        ends = np.empty(starts.shape)
        means = np.empty((len(starts), self.objectives))
        for j, u in enumerate(starts):
            ends[j], means[j] = self._block(u, edges[j], edges[j + 1])
        return ends, means

    def orbit(self, u: Array, edges: Array) -> tuple[Array, Array]:
        ends = np.empty((len(edges) - 1, self.size))
        means = np.empty((len(ends), self.objectives))
        for j in range(len(ends)):
            ends[j], means[j] = self._block(ends[j - 1] if j else u, edges[j], edges[j + 1])
        return ends, means

    def propagate(
        self,
        starts: Array,
        edges: Array,
        v: Array,
        dp: Array,
        known: tuple[Array, Array] | None = None,
    ) -> tuple[Array, Array]:
        dp = as_last_columns(dp, v.shape[1])
        # Each column's step moves neither the state nor a parameter by more than its increment.
        reach = np.vstack([self.space.rms(v / self.scale[:, None], axis=0), abs(dp)])
        epsilon = 1 / np.maximum((reach / self.increments[:, None]).max(axis=0), 1e-300)
        base_ends, base_means = known or self.advance(starts, edges)
        ends = np.empty((len(starts), *v.shape))
        slopes = np.empty((len(starts), self.objectives, v.shape[1]))
        du = (epsilon * v).T
        p = self.parameters + (epsilon * dp).T
        for j, u in enumerate(starts):
            moved, means = self.run(u + du, p, int(edges[j]), int(edges[j + 1] - edges[j]))
            ends[j] = (moved - base_ends[j]).T / epsilon
            slopes[j] = (means - base_means[j]).T / epsilon
        return ends, slopes

    def calibrate(self, u: Array, scale: Array, steps: int) -> Array:
        end, means = self._block(u, 0, steps)
        epsilon, left = self._state_increment(u, scale, steps, end)
        if left < DAMPED and steps > 1:  # then rounding cannot be told from damping
            return self.calibrate(u, scale, -(-steps // 4))

        def response(at: slice, delta: float) -> float:
            p = self.parameters.copy()
            p[at] += delta
            moved, changed = self.run(u[None], p[None], 0, steps)
            relative = abs(changed[0] - means) / np.maximum(abs(changed[0]), TINY)
            return self.space.rms((moved[0] - end) / scale) or relative.max()

        deltas = np.ones(len(self.parameters))
        for at in (self.layout.slices[name] for name in self.varied):
            size = abs(self.parameters[at]).max()
            delta = epsilon * (size or 1.0)
            largest = max(LARGEST_CHANGE, epsilon) * max(size, 1.0)
            felt = 0.0  # the last increment that had any effect
            for _ in range(4):
                ratio = np.nan_to_num(response(at, delta) / epsilon, nan=1e6, posinf=1e6)
                if LEAST_RESPONSE <= ratio <= MOST_RESPONSE:
                    break
                if felt and not ratio:  # rounded away
                    delta = felt
                    break
                felt = delta if ratio else 0.0
                delta = min(delta / max(ratio, 1 / LARGEST_RAISE), largest)
            deltas[at] = delta
        return np.append(epsilon, deltas)

    def _state_increment(
        self, u: Array, scale: Array, steps: int, end: Array
    ) -> tuple[float, float]:
        """A small increment is lost in the simulator's rounding, and a large one is not linear.

        Neighbouring increments agree best in between, whatever the precision. It also gives the
        share of a change that these steps leave.
        """
        direction = scale * self.space.generator(0).standard_normal(self.size)
        p = np.tile(self.parameters, (len(INCREMENTS), 1))
        moved = self.run(u + np.outer(INCREMENTS, direction), p, 0, steps)[0]
        slopes = (moved - end) / scale / INCREMENTS[:, None]
        sizes = np.maximum(self.space.rms(slopes[1:], axis=1), DAMPED)
        error = self.space.rms(np.diff(slopes, axis=0), axis=1) / sizes
        is_lost = (self.space.rms(slopes[0]) != 0) & (self.space.rms(slopes[1:], axis=1) == 0)
        error[~np.isfinite(error) | is_lost] = np.inf
        if error.min() > UNSETTLED:
            raise ComputationError(
                "finite differences of the model do not settle at any step size; it must be "
                "smooth, and read and write its state in full double precision"
            )
        smallest_good = np.flatnonzero(error <= max(2 * error.min(), SETTLED))[-1]
        increment = INCREMENTS[smallest_good] / 3  # half way to its neighbour, in logarithms
        return float(increment), float(self.space.rms(slopes[0]))

    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        for function in self.functions:
            try:
                digest.update(inspect.getsource(function).encode())
            except (OSError, TypeError):  # no source; the checkpoint also compares a few steps
                digest.update(type(function).__name__.encode())
        return digest.hexdigest()
