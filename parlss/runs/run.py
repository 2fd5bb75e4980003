"""What plain runs are asked to do, and what they give. A run does not know what it is for."""

import hashlib
from dataclasses import dataclass, field

import numpy as np

from parlss.core.arrays import Array
from parlss.core.error_bars import cosine_waves

BINS = 32  # each run's time is cut into this many, from which it can tell its own error
DRAWS = 8  # the draws of a run's noise that its bins give
ROUNDING = 1e-12  # no mean is known to a smaller share of its size
# Where the bins show this many times the variance between runs, the runs share some noise.
SHARED = 3.0
APART = 5.0  # runs that settle in different states are this many of their own errors apart


@dataclass(frozen=True)
class Runs:
    """Asks for runs of one length."""

    parameters: Array  # (runs, parameters)
    seeds: Array  # (runs,); two runs with one seed have the same start
    spinup: int  # steps, as is the next
    steps: int
    lanes: int = 1  # so many of them go side by side, as a batch
    halvings: int = 0  # each step is taken as 2 ** halvings shorter ones
    keeps_end: bool = False  # later runs may start from where these end
    # The settled state near which they start. If it is empty, they start near u0.
    origin: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def count(self) -> int:
        return len(self.seeds)

    @property
    def work(self) -> int:
        """The steps that they take in all."""
        return self.count * (self.spinup + self.steps) * 2**self.halvings

    @property
    def key(self) -> str:
        """A name that tells them from all other runs of the same model."""
        digest = hashlib.sha256(self.parameters.tobytes() + self.seeds.astype("<i8").tobytes())
        digest.update(repr((self.spinup, self.steps, self.lanes, self.halvings)).encode())
        return digest.hexdigest()[:16]


@dataclass(frozen=True)
class Round:
    """Holds what some runs gave. The rows of a run that failed mean nothing."""

    runs: Runs
    mean: Array  # (runs, objectives)
    bins: Array  # (runs, bins, objectives): the mean within each bin
    weights: Array  # (bins,): each bin's share of the whole mean
    spreads: Array  # (3, runs, objectives): the deviation in time, overall, early and late
    largest: Array  # (runs, objectives): the largest size, in the spin-up too
    failed: Array  # (runs,) booleans
    spared: int = 0  # the steps that each run left out, so that its blocks are equally long
    drifting: str = ""  # names a variable that had not settled, if there is one
    # If it is given, this is the variance between runs, and the bins are made up to match it.
    scatter: Array | None = None
    retried: int = 0  # the runs that got a second try, and those of them that then succeeded
    recovered: int = 0
    failure: str = ""  # why a run failed, if one did
    end: Array | None = None  # the state in which the first ended, if they keep it

    def noise(self, which: Array) -> Array:
        """Give draws (runs, DRAWS, objectives) of these runs' errors.

        Each is a slow cosine wave of the bins, scaled to vary as much as the mean does. Runs that
        share a forcing or a transient share it in their draws too.
        """
        waves = cosine_waves(DRAWS, BINS)
        waves = (waves - (waves @ self.weights)[:, None]) * self.weights
        waves *= np.linalg.norm(self.weights) / np.linalg.norm(waves, axis=1, keepdims=True)
        return np.asarray(waves @ self.bins[which])

    def deviations(self) -> Array:
        """Give samples (rows, objectives) of a run's error, from runs of equal parameters."""
        latest: dict[bytes, Array] = {}
        rows = [np.zeros((0, self.mean.shape[1]))]
        for i in np.flatnonzero(~self.failed):
            parameters = self.runs.parameters[i].tobytes()
            if parameters in latest:
                rows.append((self.mean[i] - latest[parameters]) / np.sqrt(2))
            latest[parameters] = self.mean[i]
        return np.vstack(rows)

    def is_split(self) -> Array:
        """Mark the objectives in which like runs differ by far more than their own noise."""
        deviations = self.deviations()
        if not len(deviations):
            return np.zeros(self.mean.shape[1], dtype=bool)
        own = (self.noise(~self.failed) ** 2).mean(axis=(0, 1))
        unimportant = (1e-3 * self.largest[~self.failed].max(axis=0)) ** 2
        return np.asarray((deviations**2).mean(axis=0) > APART**2 * (own + unimportant))

    def estimate(self) -> tuple[Array, Array]:
        """Average runs of equal parameters.

        It gives the means, and rows e of their error, such that eᵀe is its covariance.
        """
        each = self.mean[~self.failed]
        count = len(each)
        means = each.mean(axis=0)
        between = (each - means) / np.sqrt(max(count * (count - 1), 1))
        within = self.noise(~self.failed).mean(axis=0) / np.sqrt(DRAWS)
        is_shared = (within**2).sum(axis=0) > SHARED * (between**2).sum(axis=0)
        share = np.where(is_shared, 0.0, (count - 1) / (count - 1 + DRAWS))
        rounding = ROUNDING * self.largest[~self.failed].max(axis=0)
        return means, np.vstack([np.sqrt(share) * between, np.sqrt(1 - share) * within, rounding])
