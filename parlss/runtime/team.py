"""A set of ranks that fail together.

Local work that can fail goes inside `together()`: its error is then raised on every rank.
Outside it, a ParlssError must follow from values that all the ranks share.
"""

from __future__ import annotations

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from parlss.errors import ComputationError, InputError, Interrupted, ParlssError, describe
from parlss.runtime.launch import mpi, world
from parlss.runtime.transport import Transport


class Alarmed(ParlssError):
    """Another rank has failed, and will say why."""


# Where ranks fail differently, the earlier kind is the one reported.
_KINDS = (InputError, ComputationError, Interrupted, Alarmed)
_ALARM = 1  # the tag of the empty message that stops a busy rank


class Team(Transport):
    """`root` is the team of the whole call, of which this one is a part."""

    def __init__(self, comm: Any = None, root: Team | None = None) -> None:
        super().__init__(comm)
        self.root = root or self
        self.signal: str | None = None  # set by a signal handler, on the root team
        self.alarms: list[Any] = []  # the messages that this rank has sent, on the root team
        self._children: dict[Any, Team | None] = {}

    def split(self, key: Any, colour: int | None) -> Team | None:
        """The ranks of this colour, or None for no colour. `key` names the split, for reuse."""
        if self.size == 1:
            return None if colour is None else self
        if key not in self._children:
            comm = self.comm.Split(mpi().UNDEFINED if colour is None else colour, self.rank)
            self._children[key] = None if colour is None else Team(comm, self.root)
        return self._children[key]

    def first(self, count: int) -> Team | None:
        """The first `count` ranks, or None on the others."""
        if count >= self.size:
            return self
        return self.split(("first", count), 0 if self.rank < count else None)

    def check(self) -> None:
        """Not collective. Long local work calls it often, to stop for a signal or a failure."""
        if self.root.signal:
            raise Interrupted(
                f"stopped by {self.root.signal}; the checkpoint is saved, and the same command "
                "resumes from it"
            )
        if self._is_alarmed():
            raise Alarmed

    @contextmanager
    def together(self, alarm: bool = True) -> Iterator[None]:
        """Raise on every rank what the body raises on any. `alarm` stops busy ranks early."""
        error: ParlssError | None = None
        try:
            yield
        except Exception as caught:
            error = _as_ours(caught)
            if alarm:
                self._raise_alarm()
        self._agree_on(error)

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """End the job on an error that the other ranks cannot learn of, as they would hang."""
        try:
            yield
        except Exception as error:
            if self.size > 1 and not isinstance(error, ParlssError):
                traceback.print_exc()
                sys.stderr.flush()
                self.comm.Abort(1)
            raise

    def close(self) -> None:
        """Take in any alarms that are under way, and free the communicators."""
        if self is self.root and self.size > 1:
            senders = int(self.sum(bool(self.alarms)))
            for _ in range(senders - bool(self.alarms)):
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

    def _agree_on(self, error: ParlssError | None) -> None:
        """Raise the error of the first rank that has the gravest kind, if any has one."""
        own = [self.rank if isinstance(error, kind) else np.inf for kind in _KINDS]
        for kind, rank in zip(_KINDS, self.min(own), strict=True):
            if rank < np.inf:
                message = self.broadcast(str(error).encode(errors="backslashreplace"), int(rank))
                raise error if error and self.rank == rank else kind(message.decode())


def _as_ours(error: Exception) -> ParlssError:
    if isinstance(error, _KINDS):
        return error
    advice = "out of memory; use more nodes, a shorter --time or --scheme subspace"
    ours = ComputationError(advice if isinstance(error, MemoryError) else describe(error))
    ours.__cause__ = error
    return ours


@contextmanager
def team_of(comm: Any) -> Iterator[Team]:
    """Collective. A team on a private copy of `comm`, or of all ranks for None."""
    if comm is None:
        comm = world()
    elif mpi() is None or not isinstance(comm, mpi().Intracomm) or not comm:
        raise InputError(f"comm must be an mpi4py communicator that holds this rank, not {comm!r}")
    team = Team(None if comm is None else comm.Dup())
    try:
        with team.guarded():
            yield team
    except KeyboardInterrupt:  # the other ranks may be anywhere, so nothing collective can follow
        raise
    except BaseException:
        team.close()
        raise
    team.close()
