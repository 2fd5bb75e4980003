"""A trust-region search whose means and slopes are noisy.

A step is judged with the noise of its cost allowed for (Sun and Nocedal, 2023). Means and slopes
are measured only so well that their noise costs a share of the step's gain. The search ends when
the gain is all noise, and that noise is within the tolerance.

Its choices rest on the runs alone, and only its end on the clock. So a checkpoint's runs replay it,
on any number of ranks.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from parlss.core.arrays import Array
from parlss.core.errors import ComputationError
from parlss.model.derived import Derived
from parlss.runtime.budget import Budget
from parlss.runtime.progress import Progress
from parlss.studies.search.goals import Goal
from parlss.studies.search.routes import Routes
from parlss.studies.search.simulator import NoSlopes, OutOfTime, Point, Simulator, Slopes
from parlss.studies.search.trust_region import Step, best_step

NOISE_SHARE = 0.25  # of a step's gain, that noise may cost
SHARES = np.array([0.3, 0.7])  # of that, for the means and for the slopes, which cost more
SHARPENING = 1.5, 4.0  # the least and the most by which one round cuts a noise's variance
MEANS_WORK = 1 / 8  # of the slopes', at least
ALL_NOISE = 2.5  # times the noise's loss: a gain up to this is no gain
POLISHED = 1e-3  # of the negligible loss: where there is no noise, the gain at which to stop
SPARE = 16.0  # times as sharp as it need be, from which an ensemble's spread is cut
KEPT_GAIN = 0.7  # of a noisy step's, that a quieter one must offer
CLEAR = 4.0  # times the cost's error: a gain that a trial can confirm
POOR, GOOD, SIGMAS = 0.1, 0.5, 2.0  # shares of the predicted gain
SHRINKING, GROWTH, LARGEST_RADIUS = 3.0, 2.5, 1e6
MOST_TRIALS = 500


@dataclass(frozen=True)
class Ending:
    reason: str  # "tolerance", "budget", or "stalled"
    p: Array
    point: Point  # the last that was measured, and the last slopes
    slopes: Slopes | None
    obstacle: str = ""  # what the last rejected trial met, if not just a higher cost


class Search:
    """Collective."""

    def __init__(
        self,
        goal: Goal,
        simulator: Simulator,
        routes: Routes,
        derived: Derived,
        watch: tuple[Budget, Progress],
    ) -> None:
        self._goal = goal
        self._simulator = simulator
        self._routes = routes
        self._derived = derived
        self._budget, self._progress = watch
        self._radius = 1.0
        self._was_rejected = False
        self._obstacle = ""
        self._beyond: Point | None = None  # the best trial in another regime
        self._slopes: Slopes | None = None
        self._is_fresh = False  # the slopes are
        self.work = 0.0  # of a point's means
        self.trials: list[tuple[Point | None, dict[str, Any]]] = []

    def run(self, start: Point) -> Ending:
        self._point = start
        self.work = start.work
        self._note(start, "start", "")
        try:
            while len(self.trials) < MOST_TRIALS:
                if (ending := self._advance()) and not self._crosses():
                    return ending
        except OutOfTime:
            return Ending("budget", self._point.p, self._point, self._slopes)
        except NoSlopes:
            self._obstacle = self._simulator.failure
            if self._slopes is None:
                message = f"no move of the parameters gives a mean: {self._obstacle}"
                raise ComputationError(message) from None
        return Ending("stalled", self._point.p, self._point, self._slopes, self._obstacle)

    def _advance(self) -> Ending | None:
        point, goal = self._point, self._goal
        if self._slopes and goal.is_met(point):
            return Ending("tolerance", point.p, point, self._slopes)
        if self._slopes is None or not self._is_fresh:
            self._slopes = self._routes.slopes(point, goal.leading, goal.nearness)
            self._is_fresh = True
        step = self._step(self._slopes)
        negligible = goal.negligible(point, step.gain)
        step = self._quieter(step, self._slopes, negligible)
        allowed = max(NOISE_SHARE * step.gain, negligible)
        is_last = self._simulator.affordable(0.5) < self._routes.work / 2  # of these slopes
        if step.losses.sum() > allowed and not (is_last and step.gain > 2 * step.losses.sum()):
            # A trial costs less than sharper slopes, and shows whether these will do for now.
            is_clear = step.gain > max(2 * negligible, CLEAR * goal.cost(point)[1])
            if not (is_clear and self._gains(step)):
                self._sharpen(step.losses / (SHARES * allowed))
            return None
        is_known = np.isfinite(negligible)
        least = ALL_NOISE * step.losses.sum() + POLISHED * negligible if is_known else 0.0
        if step.gain > least and step.length > 1e-12:
            self._try(step)
            return None
        if (
            step.is_limited
            and not self._was_rejected
            and self._radius < LARGEST_RADIUS
            and is_known
        ):
            self._radius *= GROWTH
            return None
        is_sharp = is_known and SPARE * step.losses[1] < negligible
        if self._routes.improve(point) or (is_sharp and self._routes.narrow(4.0)):
            self._is_fresh = False
            return None
        if step.is_limited and (
            self._obstacle or self._step(self._slopes, 30 * self._radius).gain > 10 * allowed
        ):
            return Ending("stalled", point.p, point, self._slopes, self._obstacle)
        return Ending("tolerance", goal.unknowns.moved(point.p, step.change), point, self._slopes)

    def _step(self, slopes: Slopes, radius: float = 0.0) -> Step:
        from scipy.linalg import orth

        point, goal = self._point, self._goal
        reach = goal.unknowns.reach
        room = goal.unknowns.room(point.p)
        gradient = goal.gradient(point, slopes)
        is_free = np.where(gradient > 0, -room[0], room[1]) > 1e-9 * reach
        if slopes.route == "brute force":
            axes = np.eye(len(reach))[:, is_free]
        else:
            span = goal.leading(point, slopes) if slopes.route == "shadowing" else slopes.moves
            span = span * (is_free / reach)[:, None]
            axes = orth(span / (np.linalg.norm(span, axis=0) + 1e-300), 1e-6)
        if not axes.size:
            return Step(0 * reach, 0.0, False, 0.0, np.zeros(2))
        basis = reach[:, None] * axes
        return best_step(goal.quadratic(point, slopes, basis), basis, room, radius or self._radius)

    def _quieter(self, step: Step, slopes: Slopes, negligible: float) -> Step:
        """A shorter step leaves out the weak directions, where the noise does most harm."""
        best = step
        while best.losses.sum() > NOISE_SHARE * best.gain:
            best = self._step(slopes, best.length / 2)
            if not best.gain > max(KEPT_GAIN * step.gain, 2 * negligible):
                return step
        return best

    def _sharpen(self, excess: Array) -> None:
        """Each noise is this many times what it may be."""
        factors = np.clip(1.2 * excess, *SHARPENING)
        if excess[1] > 1:
            most = self._simulator.affordable(0.5) / max(self._routes.work, 1.0)
            self._routes.sharpen(min(factors[1], max(most ** (2 / 3), SHARPENING[0])))
            self._is_fresh = False
        if excess[0] > 1:
            self.work = self._point.work * factors[0]
            self._point = self._measured(self._point.p) or self._point

    def _measured(self, p: Array) -> Point | None:
        self.work = max(self.work, MEANS_WORK * self._routes.work)
        return self._simulator.point(p, self.work, self._derived)

    def _gains(self, step: Step) -> bool:
        """Takes a noisy step if it turns out well. If not, the noise is to blame."""
        trial = self._measured(self._goal.unknowns.moved(self._point.p, step.change))
        if trial is None or self._point.is_moving > trial.is_moving:
            return False
        fall, error = self._fall(trial)
        if fall - error < NOISE_SHARE * step.gain:
            self._note(trial, "rejected", "")
            return False
        self._move_to(trial)
        excess = min((step.gain / fall) ** 2, step.losses[1] / (NOISE_SHARE * step.gain))
        self._routes.sharpen(float(np.clip(excess, *SHARPENING)))
        return True

    def _try(self, step: Step) -> None:
        goal = self._goal
        trial = self._measured(goal.unknowns.moved(self._point.p, step.change))
        assert self._slopes
        if trial is None:
            self._reject(step, self._simulator.failure)
            return
        if self._point.is_moving and not trial.is_moving:
            self._beyond = min(self._beyond or trial, trial, key=goal.cost)
            self._reject(step, "the motion dies out", trial)
            return
        fall, error = self._fall(trial)
        if fall + SIGMAS * error < POOR * step.gain:
            slope = float(goal.gradient(self._point, self._slopes) @ step.change)
            goal.learn_rise(step.change, -fall - slope, np.hypot(error, step.losses.sum()))
            self._reject(step, "", trial)
            return
        if fall + error < GOOD * step.gain:
            self._routes.distrust()
            self._radius = min(self._radius, step.length / 1.5)
        elif step.is_limited:
            self._radius = min(max(self._radius, GROWTH * step.length), LARGEST_RADIUS)
        spare = NOISE_SHARE * step.gain / (SHARPENING[1] * step.losses[1] + 1e-300)
        self._routes.work /= np.clip(spare, 1.0, SHARPENING[1])
        self._move_to(trial)

    def _fall(self, trial: Point) -> tuple[float, float]:
        (before, one), (after, other) = map(self._goal.cost, (self._point, trial))
        return before - after, float(np.hypot(one, other))

    def _move_to(self, trial: Point) -> None:
        self._note(trial, "accepted", "")
        self._routes.last_change = (trial.p - self._point.p)[self._goal.unknowns.entries]
        self._point = trial
        self._is_fresh = self._was_rejected = False
        self._obstacle = ""

    def _reject(self, step: Step, obstacle: str, trial: Point | None = None) -> None:
        """A second time running, the slopes are in doubt, and so is a cost that may be lucky."""
        self._note(trial, "rejected", obstacle)
        self._radius = step.length / SHRINKING
        self._obstacle = obstacle
        if self._was_rejected and not obstacle:
            self._routes.distrust()
            self._routes.narrow(2.0)
            self._is_fresh = False
            self._point = self._measured(self._point.p) or self._point
        self._was_rejected = True

    def _crosses(self) -> bool:
        """Into another regime, once this one has nothing as good as a trial there."""
        beyond, self._beyond = self._beyond, None
        if beyond is None:
            return False
        fall, error = self._fall(beyond)
        if fall <= 2 * SIGMAS * error + self._goal.clear_fall:
            return False
        self._move_to(beyond)
        self._radius = 1.0
        return True

    def _note(self, point: Point | None, outcome: str, obstacle: str) -> None:
        cost, error = self._goal.cost(point) if point else (np.nan, np.nan)
        row = {"outcome": outcome, "cost": cost, "cost_stderr": error, "obstacle": obstacle}
        row["route"] = self._slopes.route if self._slopes else ""
        row["steps"] = self._simulator.steps + self._routes.tangent_steps
        row["seconds"] = self._budget.spent()
        self.trials.append((point, row))
        self._progress.label = f"trial {len(self.trials)}, cost {cost:.4g}, "
