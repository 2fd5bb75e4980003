"""A set of ranks that fail together.

Local work that can fail goes inside `together()`: its error is then raised on every rank.
Outside it, a ParlssError must follow from values that all the ranks share.
"""

from __future__ import annotations

import math
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any

from parlss.core.errors import ComputationError, InputError, ParlssError
from parlss.runtime.failures import (
    Alarmed,
    Cancelled,
    agreed,
    agreed_in,
    as_ours,
    marked,
    together_in,
)
from parlss.runtime.launch import mpi, world
from parlss.runtime.signals import require_no_signal
from parlss.runtime.space import WHOLE, Space
from parlss.runtime.transport import Transport

_ALARM = 1  # the tag of the empty message that stops a busy rank


class Team(Transport):
    """Joins the ranks that do one piece of work. `root` is the team of the whole call.

    Where a state is split, each rank has its peers in `space`. They belong to teams of their own,
    which do all that this one does, at the same time.
    """

    def __init__(self, comm: Any = None, root: Team | None = None, space: Space = WHOLE) -> None:
        super().__init__(comm)
        self.root = root or self
        self.space: Space = root.space if root else space
        self.alarms: list[Any] = []  # the messages that this rank has sent, on the root team
        self.deadline = math.inf  # of the root team: the time by `perf_counter` at which it fails
        self._children: dict[Any, Team | None] = {}

    def split(self, key: Any, colour: int | None) -> Team | None:
        """Collective. Make a team of the ranks that give the same colour, or None for no colour.

        `key` names the split, so that it is made only once.
        """
        if self.size == 1:
            return None if colour is None else self
        if key not in self._children:
            comm = self.comm.Split(mpi().UNDEFINED if colour is None else colour, self.rank)
            self._children[key] = None if colour is None else Team(comm, self.root)
        return self._children[key]

    def first(self, count: int) -> Team | None:
        """Collective. Make a team of the first `count` ranks. The other ranks get None."""
        if count >= self.size:
            return self
        return self.split(("first", count), 0 if self.rank < count else None)

    def check(self) -> None:
        """Stop if a signal has come, the deadline has passed or another rank has failed.

        Long local work calls this often.
        """
        with together_in(self.space):
            require_no_signal()
            if perf_counter() > self.root.deadline:
                raise ComputationError("it would overrun its share of the budget")
            if self._is_alarmed():
                raise Alarmed

    def pause(self) -> None:
        """Collective. Stop all the ranks if a signal has come to any of them."""
        with self.together():
            self.check()

    @contextmanager
    def together(self, alarm: bool = True) -> Iterator[None]:
        """Collective. Raise on every rank what the body raises on any.

        With `alarm`, a rank that fails also tells the busy ones, which stop at their next `check`.
        """
        error: BaseException | None = None
        try:
            yield
        except (Exception, SystemExit, KeyboardInterrupt) as caught:
            if self.root.size * self.space.size == 1 and isinstance(caught, KeyboardInterrupt):
                raise
            error = as_ours(caught)
        error = agreed_in(self.space, error)
        if error and (alarm or isinstance(error, Cancelled)):
            self._raise_alarm()
        if error := marked(agreed(self, error)):
            raise error

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """End the job on an error that the other ranks cannot learn of, as they would hang."""
        try:
            yield
        except (Exception, SystemExit, KeyboardInterrupt) as error:
            if self.size * self.space.size > 1 and not isinstance(error, ParlssError | Cancelled):
                is_interrupt = isinstance(error, KeyboardInterrupt)
                text = "parlss: interrupted" if is_interrupt else traceback.format_exc()
                print(text, file=sys.stderr, flush=True)
                mpi().COMM_WORLD.Abort(130 if is_interrupt else 1)
            raise

    def close(self) -> None:
        """Take in any alarms that are under way, and free the communicators."""
        if self is self.root and self.size > 1:
            own = 1 if self.alarms else 0
            other_senders = int(self.sum(own)) - own
            for _ in range(other_senders):
                self.comm.Recv(bytearray(), tag=_ALARM)
            mpi().Request.Waitall(self.alarms)
        for child in filter(None, self._children.values()):
            child.close()
        if self.comm is not None:
            self.comm.Free()

    def _is_alarmed(self) -> bool:
        # The first probe may only move the message in from the network.
        root = self.root
        return root.size > 1 and any(root.comm.Iprobe(tag=_ALARM) for _ in range(2))

    def _raise_alarm(self) -> None:
        root = self.root
        if root.size > 1 and not root.alarms and not self._is_alarmed():
            others = (rank for rank in range(root.size) if rank != root.rank)
            root.alarms = [root.comm.Isend(b"", rank, _ALARM) for rank in others]


@contextmanager
def team_of(comm: Any, space: Space = WHOLE) -> Iterator[Team]:
    """Collective. Make a team on a private copy of `comm`, or of all ranks if that is None."""
    if comm is None:
        comm = world()
    elif mpi() is None or not isinstance(comm, mpi().Intracomm) or not comm:
        raise InputError(f"comm must be an mpi4py communicator that holds this rank, not {comm!r}")
    team = Team(None if comm is None else comm.Dup(), space=space)
    try:
        with team.guarded():
            yield team
    finally:
        team.close()
