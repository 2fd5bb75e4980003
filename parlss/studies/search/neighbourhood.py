"""Learns the slopes at a search's centre: where to run, and what the runs then say."""

from dataclasses import replace

import numpy as np

from parlss.core.arrays import TINY, Array
from parlss.runs.looks import CLEAR
from parlss.runs.moves import STEP
from parlss.runs.run import ROUNDING
from parlss.studies.search.adjoint import Adjoint
from parlss.studies.search.explorer import Explorer, Spent
from parlss.studies.search.goals import Goal
from parlss.studies.search.points import Local, Point, point_of
from parlss.studies.search.surface import surface_of

FARTHER = 100.0  # an entry that seems to do nothing is tried this many times farther, thrice


class Neighbourhood:
    """Collective."""

    def __init__(self, goal: Goal, explorer: Explorer, adjoint: Adjoint) -> None:
        self.latest: Local | None = None
        self.spread = STEP  # of each entry in a ring of runs, in units
        self.steps: list[Array] = []  # the last few that the search has taken
        self.work = 0.0  # of the last ring
        self.left_out = 0  # the runs of the last ring that came to rest
        self._goal = goal
        self._unknowns = goal.unknowns
        self._explorer = explorer
        self._adjoint = adjoint
        self._ceilings = goal.unknowns.first_units  # of the units of entries that are near zero
        self._steepness = np.zeros(len(self._ceilings))  # each entry's largest relative slope

    def explore(self, centre: Point, work: float, is_two_sided: bool) -> Local | None:
        """Make runs about the centre, and regress all that are near. None if too many failed."""
        p = centre.p
        units = self._unknowns.units(p, self._steepness, self._ceilings)
        if self._adjoint.is_stale(p, work):
            if self._adjoint.seconds > self._explorer.seconds_left():
                raise Spent("budget")
            self._adjoint.solve(p, units)
        if self._adjoint.slopes is None:
            axes = np.eye(len(units))[:, self._unknowns.is_free]
        else:  # the runs go only along the directions that the adjoint shows to matter
            guessed = self._local(centre, units, np.zeros((len(units), 0)), 0.0)
            if not guessed or self._adjoint.route == "shadowing":
                return guessed
            axes = self.basis(guessed, at_bounds=True) / units[:, None]
        entry = self._explorer.ring(p, self.spread * units[:, None] * axes, work, is_two_sided)
        self.work = entry.count.sum() * entry.steps
        self.left_out = entry.resting if centre.is_moving else 0
        return self._local(centre, units, axes, self.spread * np.sqrt(axes.shape[1]))

    def _local(self, centre: Point, units: Array, axes: Array, radius: float) -> Local | None:
        """Regress the runs along these orthonormal axes. The latest had this radius."""
        goal = self._goal
        duals = axes.T / units
        sample, moves = self._explorer.sample(centre, units, duals, radius)
        guess = self._adjoint.slopes
        metric = goal.metric(centre, sample.means.std(axis=0))
        if guess is not None:
            sample = replace(sample, means=sample.means - moves @ guess.T)
        pairs = goal.pairs(len(duals))
        largest = self._explorer.runner.ledger.largest
        if not (surface := surface_of(sample, metric, ROUNDING * largest, pairs)):
            return None
        noise = surface.errors[:, :, 0].reshape(-1, len(largest))
        if not (point := point_of(centre.p, surface.means, noise, goal.derived, centre.is_moving)):
            return None
        slopes = surface.slopes @ duals + (0.0 if guess is None else guess)
        direct = goal.derived.in_parameters(point.means, point.p)[:, self._unknowns.entries]
        sizes = np.maximum(largest, abs(point.means))
        self._steepness = (abs(slopes) / np.where(sizes, sizes, np.inf)[:, None]).max(axis=0)
        route = self._adjoint.route
        self.latest = Local(point, surface, route, units, duals, slopes, direct, self.spread)
        return self.latest

    def basis(self, local: Local, at_bounds: bool = False) -> Array:
        """Give the moves (unknowns, count) that a step may combine, orthonormal in units.

        They leave out the entries that a bound holds, unless `at_bounds`.
        """
        from scipy.linalg import orth

        units = local.units
        is_free = self._unknowns.is_free
        if not at_bounds:
            is_free = is_free & ~self.held(local)
        if local.route == "brute force":
            return np.diag(units)[:, is_free]
        span = local.duals.T * units[:, None] ** 2
        if not span.size:
            span = np.column_stack([self._goal.leading(local), *self.steps])
        span = span * (is_free / units)[:, None]
        return units[:, None] * orth(span / (np.linalg.norm(span, axis=0) + TINY), 1e-6)

    def held(self, local: Local) -> Array:
        """Mark the entries that are at a bound, beyond which the cost would fall."""
        down, up = self._unknowns.room(local.point.p)
        return np.where(self._goal.gradient(local) > 0, down, up) == 0

    def wakes_an_entry(self, local: Local, negligible: float, work: float) -> bool:
        """Try much farther moves of entries that seem to do nothing, as a tiny start does."""
        unknowns = self._unknowns
        if local.route != "brute force":
            return False
        basis = self.basis(local, at_bounds=True)
        model = self._goal.quadratic(local, basis)
        effects = np.full(len(local.units), np.inf)
        own_curvature = model.hessian.diagonal() - self._goal.damping
        effects[unknowns.is_free] = abs(model.gradient) + abs(own_curvature) / 2
        may_grow = unknowns.units(local.point.p, self._steepness, FARTHER * self._ceilings)
        is_idle = (effects <= 4 * negligible) & (may_grow > 2 * local.units)
        is_idle &= self._ceilings < FARTHER**4 * unknowns.first_units
        if not is_idle.any():
            return False
        outwards = np.copysign(STEP * local.units, local.point.p[unknowns.entries])
        away = np.where(is_idle, outwards, 0.0)
        for factor in FARTHER ** np.arange(1, 4):
            p = unknowns.moved(local.point.p, factor * away)
            if not (trial := self._explorer.point(p, work)):
                break
            squares, noise = self._goal.distance(trial, local.point.means, local.point.noise)
            if squares > 2 * CLEAR**2 * noise + 1e-12 * negligible:
                self._ceilings = np.where(is_idle, factor * self._ceilings, self._ceilings)
                self.spread = STEP
                return True
        return False
