"""The ranks that hold the parts of one state. Sums over the state go through them."""

import sys
import time
from typing import Any

import numpy as np

from parlss.core.arrays import Array
from parlss.runtime.transport import Transport

PATIENCE = 20.0  # seconds that a rank which has failed waits for the others


class Space(Transport):
    """Joins the ranks that share one state. With one rank, which is usual, nothing is sent.

    `errors` is a second communicator, on which the ranks tell one another of failures.
    """

    def __init__(self, comm: Any = None, errors: Any = None) -> None:
        super().__init__(comm)
        self._errors = Transport(errors)

    def total(self, local: Array) -> Array:
        """Collective. Sum an array over the ranks, without copying it if there is only one."""
        return local if self.size == 1 else self.sum(local)

    def any(self, local: Any) -> bool:
        count = np.count_nonzero(local)
        return bool(count if self.size == 1 else self.max(count))

    def rms(self, x: Array, axis: int | None = None) -> Any:
        """Collective. Take the root mean square along the state's axis, or of all entries."""
        count = x.size if axis is None else x.shape[axis]
        return np.sqrt(
            self.total((x * x).sum(axis=axis)) / np.maximum(self.total(np.array(count)), 1)
        )

    def generator(self, *seed: int) -> np.random.Generator:
        """Make a seeded generator that gives different numbers on each rank."""
        return np.random.default_rng([*seed, self.rank] if self.rank else [*seed])

    def meet(self, failure: BaseException | None) -> Transport:
        """Collective. Wait for the other ranks, and give the transport for agreeing on a failure.

        If this rank has failed, the others may be stuck in the simulator's own messages. Only
        ending the job can free them, so it is ended if they do not come in time.
        """
        if self.size > 1:
            request = self._errors.comm.Ibarrier()
            deadline = time.monotonic() + PATIENCE
            while failure and not request.Test():
                time.sleep(0.001)
                if time.monotonic() > deadline:
                    print(f"parlss: error: {failure}", file=sys.stderr, flush=True)
                    self._errors.comm.Abort(getattr(failure, "status", 1))
            request.Wait()
        return self._errors


WHOLE = Space()  # the space of a state that one rank holds whole
