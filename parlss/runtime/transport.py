"""Moves arrays and bytes between ranks."""

from typing import Any

import numpy as np

from parlss.core.arrays import Array
from parlss.runtime.launch import mpi


class Transport:
    """Wraps a communicator, or None without MPI. A method is collective unless it says not."""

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
        """Give every rank a list of all the ranks' data."""
        if self.size == 1:
            return [data]
        lengths = self.each(len(data))
        buffer = bytearray(int(lengths.sum()))
        self.comm.Allgatherv(data, (buffer, lengths.tolist()))
        return [
            bytes(buffer[end - n : end]) for n, end in zip(lengths, lengths.cumsum(), strict=True)
        ]

    def each(self, count: int) -> Array:
        """Give every rank an array of all the ranks' counts."""
        counts = np.zeros(self.size)
        counts[self.rank] = count
        return self.sum(counts).astype(np.int64)

    def gather(self, values: Array) -> Array:
        """Stack all the ranks' values on the first rank. The others get an empty stack."""
        stacked = np.empty((self.size if self.is_first else 0, *values.shape))
        self.comm.Gather(np.ascontiguousarray(values), stacked if self.is_first else None)
        return stacked

    def scatter(self, stacked: Array) -> Array:
        """Send each rank its row of the first rank's stack."""
        values = np.empty(stacked.shape[1:])
        self.comm.Scatter(np.ascontiguousarray(stacked) if self.is_first else None, values)
        return values

    def shift(self, values: Array, by: int) -> Array:
        """Send the values to rank + by. Give what rank − by sent, or zeros if there is none."""
        received = np.zeros(values.shape)
        if self.size > 1:
            to, source = (
                rank if 0 <= rank < self.size else mpi().PROC_NULL
                for rank in (self.rank + by, self.rank - by)
            )
            self.comm.Sendrecv(np.ascontiguousarray(values, float), to, 0, received, source, 0)
        return received

    def send(self, values: Array, to: int) -> None:
        """Send an array to one rank. This is not collective."""
        self.comm.Send(np.ascontiguousarray(values, float), to, 0)

    def receive(self, source: int) -> Array:
        """Receive a flat array from one rank. This is not collective."""
        status = mpi().Status()
        self.comm.Probe(source, 0, status)
        values = np.empty(status.Get_count(mpi().DOUBLE))
        self.comm.Recv(values, source, 0)
        return values

    def on_this_node(self) -> int:
        """Count the ranks that share this rank's memory."""
        if self.size == 1:
            return 1
        node = self.comm.Split_type(mpi().COMM_TYPE_SHARED)
        count = node.size
        node.Free()
        return count
