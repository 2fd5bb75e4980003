"""The entries that a search varies: their bounds, and how far it moves them at first."""

from dataclasses import dataclass

import numpy as np

from parlss.core.arrays import Array
from parlss.runs.ladder import FIRST_STEP
from parlss.runs.moves import moves_of
from parlss.studies.search.gaussian import Gaussian
from parlss.survey.plan import PilotResult
from parlss.survey.problem import Problem

REACH = 0.3  # of an entry's unit: the first trust region, where there is no prior
# An ensemble spreads an array as far as this share of its prior's deviation, and of its unit. Its
# entries' effects add up like noise, so they stay linear for longer than a single number's.
OF_PRIOR, OF_UNIT = 0.7, 0.25
SHRUNK = 0.25  # of its first size: the least unit of a number that has come near zero


@dataclass(frozen=True)
class Unknowns:
    entries: Array  # among all the parameters; the other arrays are by these
    bounds: Array  # (2, entries)
    first_units: Array
    is_relative: Array  # its unit is its own size
    spreads: Array  # of the first ensemble, in units
    reach: Array  # a step of this much in one entry has the length 1

    def units(self, p: Array) -> Array:
        own = np.maximum(abs(p[self.entries]), SHRUNK * self.first_units)
        return np.where(self.is_relative, own, self.first_units)

    def moved(self, p: Array, change: Array) -> Array:
        p = p.copy()
        x = np.clip(p[self.entries] + change, *self.bounds)
        for bound in self.bounds:  # which rounding may have just missed
            x = np.where(abs(x - bound) < 1e-9 * abs(change), bound, x)
        p[self.entries] = x
        return p

    def room(self, p: Array) -> Array:
        """(2, entries): how far each may go down, which is negative, and up."""
        return self.bounds - p[self.entries]


def unknowns_of(
    problem: Problem, pilot: PilotResult, bounds: Array, priors: list[Gaussian]
) -> Unknowns:
    layout = problem.model.layout
    moves = [moves_of(x, layout.slices[x], problem.dynamics, lambda: pilot) for x in problem.varied]
    units = np.concatenate([abs(x.units) for x in moves])
    is_relative = np.concatenate([np.full(len(x.units), x.is_relative) for x in moves])
    spreads = np.full(len(units), FIRST_STEP)
    reach = REACH * units
    for prior in priors:
        at = prior.entries
        reach[at] = prior.deviations * np.sqrt(len(at))
        widest = OF_UNIT if len(at) > 1 else FIRST_STEP
        spreads[at] = np.minimum(OF_PRIOR * prior.deviations / units[at], widest)
    return Unknowns(layout.entries(problem.varied), bounds, units, is_relative, spreads, reach)
