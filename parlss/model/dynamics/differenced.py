"""Models that can only be run, and their derivatives by forward differences."""

import hashlib
import inspect
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from parlss.core.arrays import TINY, Array, all_finite, as_last_columns
from parlss.core.errors import ComputationError
from parlss.core.layout import Layout
from parlss.model.dynamics.parts import Derivatives, Pair, Setting, Steps

# The increments that are tried, in units of the variables' scales.
INCREMENTS = 10.0 ** -np.arange(2, 10)
UNSETTLED = 0.05  # if the best two increments differ by this share, the model is too noisy
# If steps leave less than this share of a change of the state, fewer are used to calibrate.
DAMPED = 1e-3
SETTLED = 3e-7  # about the best that forward differences do in double precision
# A parameter's increment should move the state by this many times what the state's own does.
LEAST_RESPONSE, MOST_RESPONSE = 1e-2, 10.0
# The largest factor on that increment in one try, as a response of zero tells nothing.
LARGEST_RAISE = 1e4
# The largest relative change of a parameter, beyond which its effect is not linear.
LARGEST_CHANGE = 1e-3


class RunOnly(Steps):
    """Advances a model that parlss sees only as Python functions to call."""

    @property
    @abstractmethod
    def functions(self) -> list[Callable[..., Any]]:
        """The user's own functions, whose source is the model's fingerprint."""

    @abstractmethod
    def run(self, at: Setting, u: Array, p: Array, first: int, steps: int) -> Pair:
        """Give the end state and the mean objectives for each row of states u and parameters p."""

    def block(self, at: Setting, u: Array, first: int, last: int) -> Pair:
        """Give the end state and the mean objectives of one block."""
        if not all_finite(u):  # the caller reports it; the user's code need not see it
            return u, np.full(self.objectives, np.nan)
        ends, means = self.run(at, u[None], at.parameters[None], int(first), int(last - first))
        return ends[0], means[0]

    def advance(self, at: Setting, starts: Array, edges: Array) -> Pair:
        ends = np.empty(starts.shape)
        means = np.empty((len(starts), self.objectives))
        for j, u in enumerate(starts):
            ends[j], means[j] = self.block(at, u, edges[j], edges[j + 1])
        return ends, means

    def orbit(self, at: Setting, u: Array, edges: Array) -> Pair:
        ends = np.empty((len(edges) - 1, self.size))
        means = np.empty((len(ends), self.objectives))
        for j in range(len(ends)):
            ends[j], means[j] = self.block(at, ends[j - 1] if j else u, edges[j], edges[j + 1])
        return ends, means

    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        for function in self.functions:
            try:
                digest.update(inspect.getsource(function).encode())
            except (OSError, TypeError):  # no source; the checkpoint also compares a few steps
                digest.update(type(function).__name__.encode())
        return digest.hexdigest()


def by_differences(steps: RunOnly, layout: Layout, varied: Sequence[str]) -> Derivatives:
    differences = _Differences(steps, [layout.at(name) for name in varied])
    return Derivatives(differences.propagate, calibrate=differences.calibrate)


@dataclass(frozen=True)
class _Differences:
    steps: RunOnly
    varied: list[slice]  # the entries of each varied parameter

    def propagate(
        self, at: Setting, starts: Array, edges: Array, v: Array, dp: Array, known: Pair | None
    ) -> Pair:
        dp = as_last_columns(dp, v.shape[1])
        # Each column's step moves neither the state nor a parameter by more than its increment.
        reach = np.vstack([at.space.rms(v / at.scales.typical[:, None], axis=0), abs(dp)])
        epsilon = 1 / np.maximum((reach / at.scales.increments[:, None]).max(axis=0), TINY)
        base_ends, base_means = known or self.steps.advance(at, starts, edges)
        ends = np.empty((len(starts), *v.shape))
        slopes = np.empty((len(starts), self.steps.objectives, v.shape[1]))
        du = (epsilon * v).T
        p = at.parameters + (epsilon * dp).T
        for j, u in enumerate(starts):
            moved, means = self.steps.run(
                at, u + du, p, int(edges[j]), int(edges[j + 1] - edges[j])
            )
            ends[j] = (moved - base_ends[j]).T / epsilon
            slopes[j] = (means - base_means[j]).T / epsilon
        return ends, slopes

    def calibrate(self, at: Setting, u: Array, scale: Array, steps: int) -> Array:
        end, means = self.steps.block(at, u, 0, steps)
        epsilon, left = self._state_increment(at, u, scale, steps, end)
        if left < DAMPED and steps > 1:  # then rounding cannot be told from damping
            return self.calibrate(at, u, scale, -(-steps // 4))

        def response(entries: slice, delta: float) -> float:
            """Measure how far this change moves the state, or failing that the objectives."""
            p = at.parameters.copy()
            p[entries] += delta
            moved, changed = self.steps.run(at, u[None], p[None], 0, steps)
            relative = abs(changed[0] - means) / np.maximum(abs(changed[0]), TINY)
            return at.space.rms((moved[0] - end) / scale) or relative.max()

        deltas = np.ones(len(at.parameters))
        for entries in self.varied:
            size = abs(at.parameters[entries]).max()
            deltas[entries] = _parameter_increment(partial(response, entries), size, epsilon)
        return np.append(epsilon, deltas)

    def _state_increment(
        self, at: Setting, u: Array, scale: Array, steps: int, end: Array
    ) -> tuple[float, float]:
        """Choose the state's increment, and give it with the share of a change that these steps
        leave.

        A small increment is lost in the simulator's rounding, and a large one is not linear.
        Neighbouring increments agree best in between, whatever the precision.
        """
        rms = at.space.rms
        direction = scale * at.space.generator(0).standard_normal(len(u))
        p = np.tile(at.parameters, (len(INCREMENTS), 1))
        moved = self.steps.run(at, u + np.outer(INCREMENTS, direction), p, 0, steps)[0]
        slopes = (moved - end) / scale / INCREMENTS[:, None]
        sizes = rms(slopes[1:], axis=1)
        error = rms(np.diff(slopes, axis=0), axis=1) / np.maximum(sizes, DAMPED)
        is_lost = (rms(slopes[0]) != 0) & (sizes == 0)
        error[~np.isfinite(error) | is_lost] = np.inf
        if error.min() > UNSETTLED:
            raise ComputationError(
                "finite differences of the model do not settle at any step size; it must be "
                "smooth, and read and write its state in full double precision"
            )
        smallest_good = np.flatnonzero(error <= max(2 * error.min(), SETTLED))[-1]
        increment = INCREMENTS[smallest_good] / 3  # half way to its neighbour, in logarithms
        return float(increment), float(rms(slopes[0]))


def _parameter_increment(response: Callable[[float], float], size: float, epsilon: float) -> float:
    """Choose an increment for a parameter of this size that acts as much as the state's epsilon."""
    delta = epsilon * (size or 1.0)
    largest = max(LARGEST_CHANGE, epsilon) * max(size, 1.0)
    last_felt = 0.0  # the last increment that had any effect
    for _ in range(4):
        ratio = np.nan_to_num(response(delta) / epsilon, nan=1e6, posinf=1e6)
        if LEAST_RESPONSE <= ratio <= MOST_RESPONSE:
            break
        if last_felt and not ratio:  # this one was rounded away
            return last_felt
        last_felt = delta if ratio else 0.0
        delta = min(delta / max(ratio, 1 / LARGEST_RAISE), largest)
    return delta
