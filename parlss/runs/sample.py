"""The slopes across one step, with their error, from the designs that have been run so far."""

from dataclasses import dataclass

import numpy as np

from parlss.core.arrays import Array, all_finite
from parlss.core.error_bars import ErrorBars
from parlss.runs.moves import Moves
from parlss.runs.replicas import BINS, Means

FREEDOM = 8  # degrees, from which the scatter between designs can be trusted by itself
# Times that scatter's variance. Within the runs, more than this is something that they all share.
SHARED = 3.0
ROUNDING = 1e-12  # of a mean


@dataclass(frozen=True)
class Round:
    """Designs of one length."""

    slopes: Array  # (designs, slopes, objectives)
    steps: int
    within: Array  # (objectives,) the variance of their mean, as its course in time shows it

    @classmethod
    def of(cls, means: Means, signs: Array, moves: Moves, step: float, steps: int) -> "Round":
        rises = (means.bins[::2] - means.bins[1::2]) / (2 * step * moves.pairs)
        signs = signs.reshape(-1, moves.pairs, moves.slopes)
        rises = rises.reshape(len(signs), moves.pairs, BINS, -1)
        slopes = np.einsum("dps,dpo->dso", signs, rises.sum(axis=2))
        course = np.tensordot(signs, rises, ((0, 1), (0, 1))).swapaxes(0, 1) / len(signs)
        return cls(slopes, steps, variance_in_time(course, means.weights).mean(axis=0))


def variance_in_time(bins: Array, weights: Array) -> Array:
    if not all_finite(bins):
        return np.full(bins.shape[1:], np.nan)
    return ErrorBars(weights, span=np.inf).of(bins) ** 2


class Sample:
    """Its slopes are for a step of 1, and are NaN if any run failed."""

    def __init__(self, moves: Moves, step: float) -> None:
        self.moves = moves
        self.step = step
        self.rounds: list[Round] = []
        self.designs = 0  # ever run, so that new ones get new starts
        self.lengthening = 1  # of the spin-up and the runs, to outlast a transient

    def add(self, new: Round, replaces: bool, largest: Array) -> None:
        """`largest` is of each objective."""
        self.rounds = [new] if replaces else [*self.rounds, new]
        self.designs += len(new.slopes)
        slopes = np.concatenate([x.slopes for x in self.rounds])
        weights = np.concatenate([np.full(len(x.slopes), float(x.steps)) for x in self.rounds])
        self.work = 2 * self.moves.pairs * weights.sum()
        self.value = np.tensordot(weights / weights.sum(), slopes, 1)  # (slopes, objectives)
        freedom = (len(slopes) - 1) * self.moves.slopes
        squares = np.tensordot(weights, (slopes - self.value) ** 2, 1).sum(axis=0)
        scatter = squares / max(freedom, 1)  # of a design of one step
        share = len(new.slopes) * new.steps / weights.sum()
        between = scatter / weights.sum()
        # Replicas share a transient, and any forcing, which only their course in time shows.
        shared = np.maximum(new.within - SHARED * between / share, 0.0)
        variance = between * (1 + 2.5 / max(freedom, 1)) + shared  # as Student's t widens it
        if freedom < FREEDOM:
            variance = np.maximum(between, new.within * share)
        self.is_shared = (freedom >= FREEDOM) & (shared > between)
        self.error = np.sqrt(variance + (ROUNDING * largest / self.step) ** 2)  # of each slope

    @property
    def has_failed(self) -> bool:
        return not all_finite(self.value)
