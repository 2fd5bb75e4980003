"""Chooses RK4's step, by following the true orbit from u0.

Every pair of steps is repeated as four of half the length. A stretch is kept only if all its pairs
agree, and otherwise is tried again with a shorter step. So the orbit is accurate throughout, and
the last step serves all of it, the transient included.
"""

import math

import numpy as np

from parlss.core.arrays import Array
from parlss.core.errors import ComputationError
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.dynamics.velocity import fastest_rate
from parlss.survey.scales.angles import angle_scales
from parlss.survey.scales.spreads import sizes, variable_scales

# A pair of steps may err by ERROR, in the variables' scales. A kink or a jump is crossed within one
# pair, and its error falls slowly with the step, so a pair whose neighbours are good may err by
# LONE_ERROR.
ERROR, LONE_ERROR = 4e-5, 2e-3
STABLE = 1.5  # the step times the fastest rate; RK4's limit is 2.8, and tangents must decay too
FIRST_PAIRS, STRETCH_NUMBERS = 128, 2**17
MOST_RETRIES = 80  # at up to a factor of 5 each, more than any choice of units needs
RECORDED = 4096  # the most states that `record` keeps
BATCHES = 8
# Two means agree if they differ by less than so many standard errors, plus this share of J's range.
SIGMAS, SAME_MEAN = 5.0, 1e-4


class Orbit:
    """Follows the true orbit, and keeps the longest step that is accurate along all of it."""

    def __init__(self, dynamics: Dynamics, u0: Array) -> None:
        self._dynamics = dynamics
        self._reach = abs(u0)
        self._scale = np.zeros(len(u0))
        self._pairs = FIRST_PAIRS if dynamics.traits.is_compiled else FIRST_PAIRS // 4
        self._retries = 0
        self.u = u0
        self.time = 0.0
        self.rate = fastest_rate(dynamics, u0, np.where(u0, abs(u0), abs(u0).max() or 1.0))
        # Not a round number, which could be a whole number of a forcing's periods.
        self.dt = 0.937 * STABLE / self.rate if self.rate else 0.0937

    def extend(self, steps: float, time: float = math.inf) -> None:
        """Go on until the orbit is this many of its steps long, or has reached this time."""
        while self.time < min(steps * self.dt, time):
            remaining = math.ceil((min(steps * self.dt, time) - self.time) / self.dt / 2)
            with np.errstate(all="ignore"):
                factor = self._try(min(self._pairs, max(remaining, FIRST_PAIRS // 4)))
            if factor == 1:
                self._pairs = min(2 * self._pairs, max(self._pairs, STRETCH_NUMBERS // len(self.u)))
                continue
            self.dt *= factor
            self._retries += 1
            if self._retries > MOST_RETRIES:
                raise ComputationError(
                    f"no step keeps the trajectory finite and accurate beyond t = {self.time:g}: "
                    "it blows up there, or f is singular or jumps; check the model and u0, or "
                    "give --dt"
                )

    def _try(self, pairs: int) -> float:
        """Try the next stretch.

        If it is accurate, keep it and give 1; if not, give a factor for the step.
        """
        trial = self._dynamics.replace(dt=self.dt, start=self.time)
        edges = 2 * np.arange(pairs + 1)
        states = np.vstack([self.u, trial.orbit(self.u, edges)[0]])
        if not abs(states).max() < 1e100:
            self._pairs = max(self._pairs // 4, FIRST_PAIRS // 4)
            return 0.37
        scale = np.maximum(self._scale, self._scale_of(trial, states))
        finer = trial.replace(dt=self.dt / 2).advance(states[:-1], 2 * edges)[0]
        # A stretch that has run away must not be judged on the scale that it reaches afterwards.
        so_far = np.maximum(np.maximum.accumulate(abs(states[:-1])), self._reach)
        errors = (abs(finer - states[1:]) / np.clip(so_far, 1e-3 * scale, scale)).max(axis=1)
        errors = np.nan_to_num(errors, nan=np.inf)
        lasting = np.minimum(errors[1:], errors[:-1]).max()
        excess = max(lasting / ERROR, errors.max() / LONE_ERROR)
        if excess > 1:
            return float(np.clip(0.9 * excess**-0.2, 0.2, 0.8))
        watched = {int(errors.argmax()), pairs // 3, pairs}
        rate = max(fastest_rate(trial, states[j], scale, 2 * j) for j in watched)
        if rate * self.dt > STABLE:
            return max(0.2, 0.9 * STABLE / (rate * self.dt))
        self.rate = max(self.rate, rate)
        self.u = states[-1]
        self.time += 2 * pairs * self.dt
        self._scale = scale
        self._reach = np.maximum(self._reach, abs(states).max(axis=0))
        return 1.0

    def _scale_of(self, trial: Dynamics, states: Array) -> Array:
        size = sizes(trial, states, 2 * np.arange(len(states)))
        scale = variable_scales(states, self._reach, size)[0]
        angles = angle_scales(trial, states[:: max(1, len(states) // FIRST_PAIRS)], size)
        return np.where(angles > 0, np.minimum(scale, angles), scale)


def record(dynamics: Dynamics, u0: Array, steps: int, count: int = 0) -> tuple[Array, Array]:
    """Run from u0, and give evenly spaced states and the mean objectives between them."""
    count = count or max(min(steps, 8 * STRETCH_NUMBERS // len(u0), RECORDED), 4 * BATCHES)
    with np.errstate(all="ignore"):
        return dynamics.orbit(u0, np.arange(count + 1) * max(1, steps // count))


def means_agree(coarse: Array, fine: Array) -> bool:
    """Tell whether two records of the objectives have the same means, once they have settled."""
    batches = []
    for means in (coarse, fine):
        parts = np.array_split(means[len(means) // 4 :], BATCHES)
        weights = [np.sin(np.pi * (np.arange(len(x)) + 0.5) / len(x)) ** 4 for x in parts]
        batches.append([w @ x / w.sum() for w, x in zip(weights, parts, strict=True)])
    differences = np.subtract(batches[0], batches[1])
    noise = differences.std(axis=0, ddof=1) / np.sqrt(BATCHES)
    size = np.ptp(fine[len(fine) // 4 :], axis=0) + 1e-3 * abs(fine).max(axis=0)
    return bool((abs(differences.mean(axis=0)) <= SIGMAS * noise + SAME_MEAN * size).all())
