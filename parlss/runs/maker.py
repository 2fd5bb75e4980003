"""A maker knows how to make runs, and what they cost, but no statistics.

`lanes.py` has the one for models that take steps, and `launches.py` that for a `Simulation`.
"""

from abc import ABC, abstractmethod

import numpy as np

from parlss.core.arrays import Array
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.dynamics.gaps import Gaps
from parlss.runs import batch
from parlss.runs.run import BINS, Round, Runs
from parlss.runtime.loop import ChunkedLoop

OVERFLOWING = 1e120  # a larger mean counts as infinite, as the sums of its squares would be


class Maker(ABC):
    """Collective."""

    dynamics: Dynamics
    loop: ChunkedLoop

    @abstractmethod
    def seconds_per_step(self) -> float:
        """Give the time that all the workers together need for a step, as measured or guessed."""

    @abstractmethod
    def make(self, wanted: list[Runs], spare: float) -> list[Round]:
        """Make these runs, and give at most `spare` failed ones a second try.

        Only successes are stored, so a run that has failed is tried anew when a study resumes.
        """

    @abstractmethod
    def require_service(self, rounds: list[Round], spare: float) -> int:
        """After failures, raise an error if the model now fails even where it has worked.

        It gives the number of runs that it took to find out, which is at most `spare`.
        """

    def failed(self, table: Array) -> Array:
        """Mark the runs that lack an objective that is needed, or have none at all."""
        is_finite = abs(table[:, batch.MEAN]) < OVERFLOWING
        lacks_one = ~is_finite[:, needed_of(self.dynamics)].all(axis=1)
        return np.asarray(lacks_one | ~is_finite.any(axis=1))

    def round_of(self, runs: Runs, table: Array, weights: Array) -> Round:
        """Make a round of the rows that `batch.rows_of` gave for these weights."""
        failed = self.failed(table)
        table[failed] = 0.0
        if isinstance(self.dynamics.outputs, Gaps):
            self.dynamics.outputs.noted(table)
        return Round(
            runs=runs,
            mean=table[:, batch.MEAN],
            bins=table[:, :BINS],
            weights=weights.sum(axis=1),
            spreads=table[:, batch.SPREADS].swapaxes(0, 1),
            largest=table[:, batch.LARGEST],
            failed=failed,
        )


def needed_of(dynamics: Dynamics) -> Array | slice:
    """Select the objectives without which a run has failed."""
    return dynamics.outputs.is_needed if isinstance(dynamics.outputs, Gaps) else slice(None)


def outage(cause: object) -> str:
    return (
        f"the model now fails even where it has worked: {cause}. Once it is back, the same command "
        "with a --checkpoint goes on from here"
    )
