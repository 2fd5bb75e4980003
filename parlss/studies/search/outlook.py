"""What the slopes at a search's centre promise, and whether that is more than their errors.

A step's *gain* is the fall of the cost that the quadratic model predicts for it. Errors in the
slopes send the step a little astray, and its *loss* is what that takes from the gain, on average.
Those errors have two sources: the runs' noise, and the bend that the regression leaves out.
"""

from dataclasses import replace

import numpy as np

from parlss.core.arrays import Array
from parlss.studies.search.goals import Goal
from parlss.studies.search.neighbourhood import Neighbourhood
from parlss.studies.search.points import Local
from parlss.studies.search.trust_region import Step, best_step

ALL_ERROR = 2.5  # a gain of up to this many times the loss is no gain
BEND_OVER_NOISE = 4.0  # at the end, the bend may lose this many times what the noise does
POLISHED = 1e-3  # where there is no noise, the gain must fall to this share of a negligible loss


class Outlook:
    """Plans the steps along a `basis` of the moves that no bound stops.

    `step` is the next one, within the radius and a `bend` that the last step has shown.
    `whole_step` goes all the way to the model's least value, and the search is judged by that one.
    """

    def __init__(
        self,
        goal: Goal,
        near: Neighbourhood,
        local: Local,
        basis: Array,
        radius: float,
        bend: float,
    ) -> None:
        self._basis = basis
        self._room = goal.unknowns.room(local.point.p)
        self._has_covariance = bool(goal.damping)
        if basis.size:
            model = goal.quadratic(local, basis)
            self._model = model = replace(model, bend=min(model.bend, bend))
            unbent = replace(model, bend=0.0)
            self.whole_step = best_step(unbent, basis, self._room, max(1.0, radius))
            self.losses = self.whole_step.losses  # from the noise, and from the bend
        else:  # bounds hold every entry, but the slopes must still be sharp for a covariance
            every_move = near.basis(local, at_bounds=True)
            model = goal.quadratic(local, every_move)
            self.whole_step = self.step_within(0.0)
            self.losses = best_step(model, every_move, self._room, 1.0).losses
        self.step = self.step_within(radius)
        self.negligible = goal.negligible(local.point, model, self.whole_step.gain)

    def step_within(self, radius: float) -> Step:
        if not self._basis.size:
            return Step(np.zeros(len(self._basis)), 0.0, False, 0.0, 0.0, np.zeros(2))
        return best_step(self._model, self._basis, self._room, radius)

    @property
    def is_near(self) -> bool:
        """Whether so little is left to gain that the search is about to end."""
        return self.whole_step.gain <= 4 * (ALL_ERROR * self.whole_step.loss + self.negligible)

    @property
    def is_level(self) -> bool:
        """Whether errors in the slopes could explain all that seems left to gain."""
        loss = min(self.whole_step.loss, self._excused)
        return bool(self.whole_step.gain <= ALL_ERROR * loss + POLISHED * self.negligible)

    @property
    def is_sharp(self) -> bool:
        """Whether those errors are within the tolerance."""
        if not self._basis.size and not self._has_covariance:
            return True
        return bool(self.losses.sum() <= self.negligible and self.losses[1] <= self._excused)

    @property
    def _excused(self) -> float:
        """The most that the bend may lose. Beyond that, a narrower ring of runs would be better."""
        return float(BEND_OVER_NOISE * self.losses[0] + POLISHED * self.negligible)
