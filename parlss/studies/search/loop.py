"""The policy of `fit` and `minimize`: runs about a centre, a regression, and a step.

`outlook.py` says what a step may gain, and what errors in the slopes lose of that. The runs get
more work only while their noise loses much of the gain, and they spread as far as makes the bend
lose as much as the noise. The search ends on evidence alone: errors could explain all of the gain,
they are within the tolerance, and fresh runs at the answer give what was predicted.

Its choices rest on the runs alone, and only its end on the clock. So a checkpoint's runs replay it,
on any number of ranks.
"""

from typing import Any

import numpy as np

from parlss.core.arrays import TINY, Array
from parlss.core.errors import ComputationError
from parlss.runs.looks import CLEAR
from parlss.runs.moves import STEP
from parlss.runs.runner import Unsettled
from parlss.studies.search.adjoint import Adjoint
from parlss.studies.search.explorer import Explorer, Spent
from parlss.studies.search.goals import Goal
from parlss.studies.search.neighbourhood import Neighbourhood
from parlss.studies.search.outlook import POLISHED, Outlook
from parlss.studies.search.points import Local, Point
from parlss.studies.search.trust_region import Step

NOISE_SHARE = 0.25  # errors may cost this share of a step's gain
TRIAL_SHARE = 1 / 3  # a new centre gets this share of a round's work
SHRINKING, GROWTH = 3.0, 2.5  # of the radius within which steps are trusted
WILD = 30.0  # a trial that is this many times noisier than expected has run away
FIRST_RADIUS = 5 * STEP
SETBACKS = 3  # after so many rejections, a step that gains next to nothing ends the search
MOST_ROUNDS, MOST_HALVINGS = 500, 8


class Search:
    """Collective. After `run`, `centre` is the answer, and `near.latest` has its slopes."""

    def __init__(self, goal: Goal, explorer: Explorer, adjoint: Adjoint, start: Point) -> None:
        self.centre = start
        self.history: list[tuple[Point | None, dict[str, Any]]] = []
        self.obstacle = ""  # what the last rejected trial met, if not just a higher cost
        self.work = 0.0  # of a round
        self.negligible = 0.0  # the loss of cost that the tolerance allows
        self.step_error = np.zeros((0, len(start.means)))  # of the means, from a chosen dt
        self.near = Neighbourhood(goal, explorer, adjoint)
        self._goal = goal
        self._unknowns = goal.unknowns
        self._explorer = explorer
        self._runner = explorer.runner
        self._adjoint = adjoint
        self._radius = 0.0  # within which steps are trusted; 0 until the first
        self._bend = np.inf  # along the last step, where it may be far less than in a ring
        self._setbacks = 0  # the rejections since the radius last grew
        self._planned: Step | None = None  # the next one
        self._beyond: Point | None = None  # the best trial in another regime
        self._is_near = False  # the end is near, so the rings have runs on both sides
        self._has_gained = False  # the last step lowered the cost clearly
        self._is_stale = False  # the centre's runs no longer count
        self._note(start, start.p, "start")

    def run(self, checks_dt: bool) -> str:
        """Search, and give the reason why it ended."""
        for _ in range(MOST_ROUNDS):
            try:
                reason = self._advance()
                if reason and not (self._crosses() or (checks_dt and self._halves_dt())):
                    return reason
            except Unsettled:
                self._is_stale = True
            except Spent as spent:
                return str(spent)
        return "stalled"

    def take_last_step(self) -> None:
        """Try the step that the last runs call for, now that no more can be afforded."""
        step = self._planned
        if step and step.gain > step.loss:
            self._try(step, self.work / 2)

    def _advance(self) -> str:
        """Make one round and one step. It gives a reason to end, if there is one."""
        if self._is_stale:
            self._measure_centre()
        was_near = self._is_near and not self._has_gained
        is_two_sided = was_near or not self._runner.lengths.is_chaotic
        local = self.near.explore(self.centre, self.work, is_two_sided)
        self.work = max(self.work, self.near.work)
        if not local:
            return self._narrow_after_failure()
        outlook = self._outlook(local)
        step = self._planned = outlook.step
        self.negligible = outlook.negligible
        if self._goal.is_met(local.point) and self._goal.is_met(self.centre):
            return "tolerance"
        self._is_near = outlook.is_near
        if outlook.is_level and outlook.is_sharp and is_two_sided:
            return self._conclude(local, outlook)
        doubt = self._goal.cost(self.centre)[1] if self.obstacle else 0.0
        gains_nothing = step.is_limited and step.gain <= outlook.negligible + doubt
        if self._setbacks >= SETBACKS and gains_nothing:
            if self._beyond:  # see what the other regime has to offer, well inside it
                self._try(outlook.step_within(FIRST_RADIUS), TRIAL_SHARE * self.work)
            return "stalled"
        self._has_gained = False
        if step.length:
            self._try(step, TRIAL_SHARE * self.work)
        losses = outlook.losses if self._is_near else step.losses
        self._adapt(losses, step, max(len(local.duals), 1))
        return ""

    def _outlook(self, local: Local) -> Outlook:
        basis = self.near.basis(local)
        self._radius = self._radius or max(FIRST_RADIUS, 1.5 * STEP * np.sqrt(basis.shape[1]))
        return Outlook(self._goal, self.near, local, basis, self._radius, self._bend)

    def _conclude(self, local: Local, outlook: Outlook) -> str:
        """End the search, unless better slopes, an idle entry or fresh runs speak against that."""
        if self._adjoint.improve(self.centre.p):
            return ""
        if self.near.wakes_an_entry(local, outlook.negligible, TRIAL_SHARE * self.work):
            self._is_near = False
            return ""
        return "tolerance" if self._confirms(local, outlook.whole_step) else ""

    def _measure_centre(self) -> None:
        """Measure the centre anew, as the runs have become longer or their step shorter."""
        self.work = 0.0
        point = self._explorer.point(self.centre.p, 0.0)
        if not point:
            raise ComputationError(f"in longer or finer runs, {self._explorer.obstacle}")
        self.centre = point
        self._beyond = None
        self._is_stale = self._is_near = False
        self._setbacks = 0
        self._radius = 0.0
        self.near.spread = max(self.near.spread, STEP / SHRINKING)

    def _narrow_after_failure(self) -> str:
        self.near.spread /= SHRINKING
        if self.near.spread > 1e-9:
            return ""
        self.obstacle = self._runner.ledger.failure or "the motion dies out"
        if not self.near.latest:
            raise ComputationError(f"no move of the parameters gives a mean: {self.obstacle}")
        return "stalled"

    def _adapt(self, losses: Array, step: Step, directions: int) -> None:
        """Set the next round's work by the noise's loss, and its spread by the bend's."""
        allowed = max(NOISE_SHARE * step.gain, self.negligible) + TINY
        noise, bend = losses
        least = allowed * (POLISHED / 2 if self._is_near else NOISE_SHARE)
        # The noise's loss falls as the spread's square, and the bend's rises as that.
        factor = (max(noise, least) / (bend + least / 10)) ** 0.25
        spread = self.near.spread * float(np.clip(factor, 1 / SHRINKING, 1.5))
        if noise < POLISHED * allowed:  # then nothing is gained by runs far beyond the step
            reach = max(self.near.spread / SHRINKING, step.length / np.sqrt(directions))
            spread = min(spread, reach)
        spread = min(spread, self._unknowns.widest)
        noise *= (self.near.spread / spread) ** 2
        self.near.spread = spread
        if losses[0] > allowed / 2 and not self._has_gained:
            # The regression keeps the earlier rounds, so the next need not do it all.
            self.work *= float(np.clip(np.sqrt(noise / allowed / 2), 1.25, 4.0))

    def _try(self, step: Step, work: float) -> bool:
        """Run the model after a step, and move there unless it is clearly worse."""
        assert self.near.latest
        p = self._unknowns.moved(self.centre.p, step.change)
        trial = self._explorer.point(p, work)
        self._planned = None
        if not trial:
            return self._reject(step, None, p, self._explorer.obstacle)
        if self.centre.is_moving and not trial.is_moving:
            self._beyond = min(self._beyond or trial, trial, key=self._goal.cost)
            return self._reject(step, trial, p, "the motion dies out")
        local = self.near.latest
        on_plane = local.point.means + local.slopes @ step.change
        miss, _ = self._goal.distance(trial, on_plane, local.point.noise)
        self._bend = miss / (step.length**4 + TINY)
        fall, error = self._goal.fall(local.point, trial)
        expected = step.gain + self.negligible + self._goal.cost(self.centre)[1]
        is_wild = not error < WILD * expected  # which an error of NaN is too
        if is_wild or fall + CLEAR * error < -POLISHED * self.negligible:
            return self._reject(step, trial, p, "")
        if fall + 2 * error < step.gain / 4:
            self._adjoint.distrust()
            self._radius = step.length / 1.5
        elif step.is_limited and fall + error > step.gain / 2:
            self._radius = GROWTH * step.length
            self._setbacks = 0
            self.obstacle = ""
        self._has_gained = fall - error > max(NOISE_SHARE * step.gain, 4 * self.negligible)
        self.near.steps = [*self.near.steps[-3:], step.change]
        self.centre = trial
        self._note(trial, p, "accepted")
        return True

    def _reject(self, step: Step, trial: Point | None, p: Array, obstacle: str) -> bool:
        self._note(trial, p, "rejected", obstacle)
        self._radius = max(step.length / SHRINKING, 1e-15)
        self._setbacks += 1
        self.obstacle = obstacle
        if not obstacle:
            self._adjoint.distrust()
        return False

    def _confirms(self, local: Local, step: Step) -> bool:
        """Take the last step, and see whether fresh runs there give what the regression says."""
        change = step.change
        if not self._try(step, self.work / 2):
            change = np.zeros(len(change))
            if not (fresh := self._explorer.point(self.centre.p, self.work / 2)):
                return False
            self.centre = fresh
        offset = local.duals @ change
        bent = (offset @ local.surface.pairs @ offset) @ local.surface.curvatures
        predicted = local.point.means + local.slopes @ change + bent
        errors = (np.append(1.0, offset) @ local.surface.errors).reshape(-1, len(predicted))
        squares, noise = self._goal.distance(self.centre, predicted, errors)
        return squares <= CLEAR**2 * noise + self._goal.tolerable(self.negligible)

    def _crosses(self) -> bool:
        """Move into another regime, once this one has nothing as good as a trial there."""
        beyond, self._beyond = self._beyond, None
        if beyond is None:
            return False
        fall, error = self._goal.fall(self.centre, beyond)
        if fall <= (CLEAR + 1) * error + self._goal.clear_fall:
            return False
        self.centre = beyond
        self._note(beyond, beyond.p, "accepted")
        self._radius = 0.0
        self._setbacks = 0
        return True

    def measure_step_error(self) -> bool:
        """Run the centre with half the step, for `step_error`, and tell whether that matters."""
        runner = self._runner
        runner.halvings += 1
        try:
            finer = self._explorer.point(self.centre.p, self.work / 4)
        finally:
            runner.halvings -= 1
        if not finer:
            return False
        squares, noise = self._goal.distance(finer, self.centre.means, self.centre.noise)
        share = np.sqrt(max(1 - noise / (squares + TINY), 0.0))
        self.step_error = share * (self.centre.means - finer.means)[None]
        return squares > CLEAR**2 * noise + self._goal.tolerable(self.negligible) / 4

    def _halves_dt(self) -> bool:
        """Go on with half the step, if the step's error matters at the centre."""
        if not self.measure_step_error() or self._runner.halvings >= MOST_HALVINGS:
            return False
        self._runner.halvings += 1
        self._is_stale = True
        return True

    def _note(self, point: Point | None, p: Array, outcome: str, obstacle: str = "") -> None:
        cost, error = self._goal.cost(point) if point else (np.nan, np.nan)
        row = {"outcome": outcome, "cost": cost, "cost_stderr": error, "obstacle": obstacle}
        row["route"] = self.near.latest.route if self.near.latest else ""
        row["params"] = p
        row["steps"] = self._runner.ledger.work + self._adjoint.steps
        row["seconds"] = self._explorer.budget.spent()
        self.history.append((point, row))
        self._runner.loop.progress.label = f"trial {len(self.history)}, cost {cost:.4g}, "
