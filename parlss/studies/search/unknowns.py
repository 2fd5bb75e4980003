"""The entries that a search varies: their bounds, and the unit in which each is moved."""

from dataclasses import dataclass

import numpy as np

from parlss.core.arrays import TINY, Array
from parlss.runs.moves import STEP, Moves, has_one_sign, moves_of
from parlss.studies.search.gaussian import Gaussian
from parlss.survey.plan import PilotResult
from parlss.survey.problem import Problem

# The first runs spread an array by at most these shares of its prior's deviation, and of its size.
# Its entries' effects add up like noise, so they stay linear for longer than a single number's.
OF_PRIOR, OF_SIZE = 0.7, 0.25


@dataclass(frozen=True)
class Unknowns:
    entries: Array  # among all the parameters; the other arrays run over these
    bounds: Array  # (2, entries); an entry whose bounds are equal is held
    first_units: Array
    least_units: Array
    shares: Array  # its unit is at least this share of its own size
    has_prior: Array
    widest: float  # the largest spread of a ring of runs, in units

    @property
    def is_free(self) -> Array:
        return self.bounds[0] < self.bounds[1]

    def units(self, p: Array, steepness: Array, ceilings: Array) -> Array:
        """Give the units at p. They follow an entry's size, so it may move by decades.

        Near zero it has no size to go by. There its unit is what changes some mean by a quarter of
        that mean's size, which `steepness` says, up to its ceiling.
        """
        floors = np.minimum(ceilings, np.maximum(OF_SIZE / (steepness + TINY), self.least_units))
        units = np.maximum(self.shares * abs(p[self.entries]), floors)
        widths = np.where(self.is_free, self.bounds[1] - self.bounds[0], np.inf)
        return np.minimum(np.where(self.has_prior, self.first_units, units), widths / OF_SIZE)

    def moved(self, p: Array, change: Array) -> Array:
        """Give all the parameters after this change of the entries, cut off at the bounds."""
        p = p.copy()
        x = np.clip(p[self.entries] + change, *self.bounds)
        for bound in self.bounds:  # which rounding may have just missed
            x = np.where(abs(x - bound) < 1e-12 * abs(change), bound, x)
        p[self.entries] = x
        return p

    def room(self, p: Array) -> Array:
        """Give (2, entries): how far each may go down, which is negative, and up."""
        return self.bounds - p[self.entries]


def unknowns_of(
    problem: Problem, pilot: PilotResult | None, bounds: Array, priors: list[Gaussian]
) -> Unknowns:
    layout = problem.model.layout
    survey = (lambda: pilot) if pilot else None
    every = [moves_of(x, layout.slices[x], problem.dynamics, survey) for x in problem.varied]
    units = np.concatenate([abs(moves.units) for moves in every])
    share = np.concatenate([_shares(x, problem.dynamics.parameters[x.at]) for x in every])
    deviations = np.zeros(len(units))
    for prior in priors:
        at = prior.entries
        deviations[at] = prior.deviations
        most = (OF_SIZE if len(at) > 1 else STEP) * units[at]
        if len(at) > 1 and not share[at].any():  # signed entries, as weights are, have no size
            most[:] = np.inf
        units[at] = np.minimum(OF_PRIOR * prior.deviations, most) / STEP
    entries = layout.entries(problem.varied)
    widest = max(OF_SIZE, float((deviations / units).min()))
    has_no_size = share * problem.dynamics.parameters[entries] == 0
    least_units = np.where(has_no_size, units, 0.0)
    return Unknowns(entries, bounds, units, least_units, share, deviations > 0, widest)


def _shares(moves: Moves, values: Array) -> Array:
    """Give each entry's unit as a share of its size, or 0 where its size is no guide."""
    if has_one_sign(values):
        return abs(moves.units / values)
    return np.ones(1) if len(values) == 1 else np.zeros(len(values))
