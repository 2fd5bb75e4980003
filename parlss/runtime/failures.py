"""One rank's failure, raised on all of them."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from parlss.core.errors import (
    ComputationError,
    InputError,
    Interrupted,
    ParlssError,
    TimeIsUsed,
    TooLarge,
    describe,
)
from parlss.runtime.space import Space
from parlss.runtime.transport import Transport


class Alarmed(ParlssError):
    """Another rank has failed, and will say why."""


class Cancelled(KeyboardInterrupt):
    """An interrupt that all the ranks know of."""


# Where ranks fail differently, the earlier kind is the one reported.
KINDS = (Cancelled, TimeIsUsed, TooLarge, InputError, ComputationError, Interrupted, Alarmed)


def as_ours(error: BaseException) -> BaseException:
    """Wrap any exception in one of the kinds that can be sent to the other ranks."""
    if isinstance(error, KINDS):
        return error
    if isinstance(error, KeyboardInterrupt):
        return Cancelled()
    advice = "out of memory; use more nodes, a shorter --time or --scheme subspace"
    ours = ComputationError(advice if isinstance(error, MemoryError) else describe(error))
    ours.__cause__ = error
    return ours


def agreed(ranks: Transport, error: BaseException | None) -> BaseException | None:
    """Collective. Choose the one error that all ranks raise, or None if no rank has failed.

    It is the error of the gravest kind, from the first rank that has that kind.
    """
    if ranks.size == 1:
        return error
    own = [ranks.rank if isinstance(error, kind) else np.inf for kind in KINDS]
    for kind, rank in zip(KINDS, ranks.min(own), strict=True):
        if rank < np.inf:
            message = ranks.broadcast(str(error).encode(errors="backslashreplace"), int(rank))
            return error if ranks.rank == rank else kind(message.decode())
    return None


def agreed_in(space: Space, error: BaseException | None) -> BaseException | None:
    """Agree on an error among the ranks of one state. It is collective unless they already have."""
    if space.size == 1 or getattr(error, "is_agreed", False):
        return error
    return marked(agreed(space.meet(error), error))


def marked(error: BaseException | None) -> BaseException | None:
    """Note on the error that the ranks have agreed on it, so that they do not try again."""
    if error is not None:
        vars(error)["is_agreed"] = True
    return error


@contextmanager
def together_in(space: Space) -> Iterator[None]:
    """Raise on all the ranks of one state what the body raises on any."""
    error = None
    try:
        yield
    except (Exception, SystemExit) as caught:
        error = as_ours(caught)
    if error := agreed_in(space, error):
        raise error
