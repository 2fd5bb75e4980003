"""For `verify`: the slope at a point, along one direction, from three steps."""

from dataclasses import dataclass

import numpy as np

from parlss.core.arrays import TINY, Array
from parlss.core.errors import ComputationError
from parlss.model.dynamics.dynamics import Dynamics
from parlss.runs import parabola
from parlss.runs.moves import response
from parlss.runs.parabola import STEPS, Slope
from parlss.runs.replicas import Runs
from parlss.runs.sampler import Sampler
from parlss.survey.plan import PilotResult

# Pairs of replicas at each step, by whether the model is compiled. The middle step tells most of
# the slope at the point; a step that the user gave swaps its count with that one.
REPLICAS = {True: (6, 38, 4), False: (4, 8, 4)}
RELATIVE_STEP = 0.115  # the widest; a wider one cuts the noise, and is halved where it misfits
RETRIES = 2  # after a blow-up, each with a quarter of the step
HALVINGS = 2  # of the step, to find one across which the mean is smooth
TARGET = 6e-4  # the relative standard error at which a slope is good enough
NOISELESS = 1e-4  # and that at which a smaller step gains more than a longer run
BUDGET = 4e10  # in `Dynamics.cost`, for all directions: five to ten seconds of one core
RESOLUTION = 1e-9  # of a mean; windows and spin-ups leave errors that no replica shows


@dataclass(frozen=True)
class Difference:
    value: Array  # (objectives,), as are the next two
    error: Array
    rough: Array
    step: float  # the widest
    time: float  # on each side, over all steps and replicas


def default_step(dynamics: Dynamics, plan: PilotResult, at: slice) -> float:
    """A share of the parameter, or less if that would move the state by much of its scale."""
    dp = np.zeros(len(dynamics.parameters))
    dp[at] = 1.0
    moved = response(dynamics, plan, dp)
    size = abs(dynamics.parameters[at]).max()
    if size:
        return min(RELATIVE_STEP * size, 8 / max(moved, TINY))
    return 1 / moved if moved else RELATIVE_STEP


class Differences:
    """Collective. `direction` is in all the parameters. Unless the step `is_given`, it shrinks."""

    def __init__(self, sampler: Sampler, direction: Array, step: float, is_given: bool) -> None:
        self._sampler = sampler
        self._dynamics = sampler.replicas.dynamics
        self._direction = direction
        self._step = step
        self._is_given = is_given
        widest, middle, narrowest = REPLICAS[self._dynamics.traits.is_compiled]
        self._counts = (middle, widest, narrowest) if is_given else (widest, middle, narrowest)
        self._pairs = sum(self._counts)

    def measure(self, time: float | None, directions: int) -> Difference:
        """A first round measures the noise. A second runs longer where that is large, and
        takes a smaller step where there is next to none, as on a periodic orbit. So many
        `directions` share the budget."""
        dynamics = self._dynamics
        steps = max(2, round(time / dynamics.dt / self._pairs if time else self._sampler.shortest))
        slope = self._round(steps)
        noise = (slope.noise / np.maximum(abs(slope.value), TINY)).max()
        affordable = BUDGET / dynamics.cost.nanoseconds / (2 * self._pairs * directions)
        wanted = int(min(steps * min(noise / TARGET, 100) ** 2, affordable))
        if noise < NOISELESS and not self._is_given:
            self._step /= 10
            slope = self._round(steps)
        elif wanted > 2 * steps and not time and not slope.are_clear.any():
            steps = wanted
            slope = self._round(steps)
        lasting = np.zeros_like(slope.are_clear)
        for _ in range(0 if self._is_given else HALVINGS):
            if not (slope.are_clear | lasting).any():
                break
            self._step /= 2
            steps = steps if time else max(steps, min(4 * steps, int(affordable / 2)))
            wider, slope = slope, self._round(steps)
            lasting = (wider.are_clear | lasting) & ~slope.eases(wider)
        rough = slope.are_clear[0] | lasting.any(axis=0)
        value, error = np.where(rough, slope.widest, [slope.value, slope.error])
        return Difference(value, error, rough, self._step, steps * self._pairs * dynamics.dt)

    def _round(self, steps: int) -> Slope:
        for _ in range(0 if self._is_given else RETRIES):
            try:
                return self._slope(steps)
            except ComputationError:
                self._step /= 4
        try:
            return self._slope(steps)
        except ComputationError as error:
            move = self._step * abs(self._direction).max()
            raise ComputationError(
                f"with a parameter moved by ±{move:g}, {error}; or give a smaller --step"
            ) from error

    def _slope(self, steps: int) -> Slope:
        moves = np.outer(np.repeat(STEPS, self._counts), [self._step, -self._step]).ravel()
        parameters = self._dynamics.parameters + np.outer(moves, self._direction)
        spinup = self._sampler.spinup
        steps = int(min(steps, self._sampler.last - spinup))
        name = repr((parameters.tolist(), spinup, steps))
        runs = Runs(name, len(moves), parameters.__getitem__, 0, spinup, steps)
        means = self._sampler.replicas.means([runs])[0].bins.sum(axis=1)
        if (has_failed := np.isnan(means).any(axis=1)).any():
            raise ComputationError(self._sampler.replicas.failure(runs, int(has_failed.argmax())))
        rises = np.split(means[::2] - means[1::2], np.cumsum(self._counts)[:-1])
        return parabola.fit(rises, self._step, RESOLUTION * abs(means).max(axis=0), self._is_given)
