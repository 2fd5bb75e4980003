"""Moves arrays and bytes between ranks."""

from typing import Any

import numpy as np

from parlss.core.arrays import Array
from parlss.runtime.launch import mpi


class Transport:
    """Every method is collective unless it says otherwise. `comm` is None without MPI."""

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self.is_first = self.rank == 0
        self.is_last = self.rank == self.size - 1

    def sum(self, values: Any) -> Array:
        return self._reduce(values, "SUM")

    def max(self, values: Any) -> Array:
        return self._reduce(values, "MAX")

    def min(self, values: Any) -> Array:
        return self._reduce(values, "MIN")

    def _reduce(self, values: Any, operation: str) -> Array:
        values = np.array(values, dtype=float, order="C")
        if self.size > 1:
            self.comm.Allreduce(mpi().IN_PLACE, values.reshape(-1), getattr(mpi(), operation))
        return values

    def broadcast(self, data: bytes, root: int = 0) -> bytes:
        if self.size == 1:
            return data
        length = np.array([len(data)])
        self.comm.Bcast(length, root)
        buffer = bytearray(data if self.rank == root else int(length[0]))
        self.comm.Bcast(buffer, root)
        return bytes(buffer)

    def collect(self, data: bytes) -> list[bytes]:
        """Every rank's data, on every rank."""
        if self.size == 1:
            return [data]
        lengths = self.each(len(data))
        buffer = bytearray(int(lengths.sum()))
        self.comm.Allgatherv(data, (buffer, lengths.tolist()))
        return [
            bytes(buffer[end - n : end]) for n, end in zip(lengths, lengths.cumsum(), strict=True)
        ]

    def each(self, count: int) -> Array:
        """Every rank's count, on every rank."""
        return self.sum(np.eye(1, self.size, self.rank)[0] * count).astype(np.int64)

    def gather(self, values: Array) -> Array:
        """Every rank's values, stacked on the first rank; empty elsewhere."""
        stacked = np.empty((self.size if self.is_first else 0, *values.shape))
        self.comm.Gather(np.ascontiguousarray(values), stacked if self.is_first else None)
        return stacked

    def scatter(self, stacked: Array) -> Array:
        """The inverse of `gather`."""
        values = np.empty(stacked.shape[1:])
        self.comm.Scatter(np.ascontiguousarray(stacked) if self.is_first else None, values)
        return values

    def shift(self, values: Array, by: int) -> Array:
        """Send to rank + by, and return what rank − by sent: zeros if there is none."""
        received = np.zeros(values.shape)
        if self.size > 1:
            to, source = (
                rank if 0 <= rank < self.size else mpi().PROC_NULL
                for rank in (self.rank + by, self.rank - by)
            )
            self.comm.Sendrecv(np.ascontiguousarray(values, float), to, 0, received, source, 0)
        return received

    def send(self, values: Array, to: int) -> None:
        """Not collective."""
        self.comm.Send(np.ascontiguousarray(values, float), to, 0)

    def receive(self, source: int) -> Array:
        """Not collective. The values arrive flat."""
        status = mpi().Status()
        self.comm.Probe(source, 0, status)
        values = np.empty(status.Get_count(mpi().DOUBLE))
        self.comm.Recv(values, source, 0)
        return values

    def on_this_node(self) -> int:
        """How many of the ranks share this rank's memory."""
        if self.size == 1:
            return 1
        node = self.comm.Split_type(mpi().COMM_TYPE_SHARED)
        count = node.size
        node.Free()
        return count
