"""Runs a rank's long loops in short chunks, between which it can stop, save and report."""

from collections.abc import Callable
from time import perf_counter

import numpy as np

from parlss.core.arrays import Array, Arrays
from parlss.core.errors import Interrupted
from parlss.runtime.checkpoint import CheckpointStore
from parlss.runtime.progress import Progress
from parlss.runtime.team import Team

CHUNK_SECONDS = 0.1  # so that a signal is answered at once
CHUNK_BYTES = 2**21  # so that NumPy's passes over a chunk stay in cache
CAUTION = 4.0  # a first chunk is sized as if it took this many times its estimate
# Saves come after a tenth of the time worked so far, within these bounds in seconds.
SOONEST_SAVE, LATEST_SAVE = 0.25, 60.0
Compute = Callable[[range, Array], tuple[Arrays, Array]]


class ChunkedLoop:
    def __init__(
        self,
        team: Team,
        progress: Progress,
        store: CheckpointStore | None = None,
        saves_its_end: bool = True,
    ) -> None:
        self.team = team
        self.progress = progress
        self.store = store
        self._start = perf_counter()
        self._saves_its_end = saves_its_end

    def on(self, team: Team) -> "ChunkedLoop":
        """Make the same loop for a part of the ranks."""
        return ChunkedLoop(team, self.progress, self.store)

    def unsaved(self) -> "ChunkedLoop":
        """Make the same loop without its checkpoint, for work that is not to be saved."""
        return ChunkedLoop(self.team, self.progress)

    def quietly(self) -> "ChunkedLoop":
        """Make a loop for work inside a chunk.

        It shows no progress, and saves only long or stopped work.
        """
        return ChunkedLoop(self.team, Progress(False), self.store, saves_its_end=False)

    def run(
        self,
        kind: str,
        blocks: range,
        compute: Compute,
        carry: Array,
        block_bytes: int = 8,
        save: bool = True,
        block_seconds: float = np.inf,
    ) -> tuple[Arrays, Array]:
        """Compute or restore arrays with a row for each block. Give them, and the last carry.

        `compute(part, carry)` gives the rows of some blocks, and the carry for those that follow.
        It handles about `block_bytes` for each block. `kind` names the work in the checkpoint.
        Unless `block_seconds` estimates its time, a first block is timed alone.
        """
        rows = _Rows(kind, blocks, carry, self.store if save else None)
        largest = CHUNK_BYTES // block_bytes
        count = max(1, min(int(CHUNK_SECONDS / CAUTION / block_seconds), largest))
        try:
            while rows.done < blocks.stop:
                self.team.check()
                if not rows.restore():
                    part = range(rows.done, min(rows.done + count, rows.next_stored))
                    affordable = self._advance(rows, part, compute)
                    count = max(1, min(affordable, largest))
                    count = int(self.team.space.min(count))
                    self.progress.update(
                        kind.partition("_")[0], (part.stop - blocks.start) / len(blocks)
                    )
        except Interrupted:
            rows.save()
            raise
        if self._saves_its_end:
            rows.save()
        return rows.arrays, rows.carry

    def _advance(self, rows: "_Rows", part: range, compute: Compute) -> int:
        """Compute these blocks, and give how many the next chunk can afford."""
        start = perf_counter()
        rows.append(part.stop, *compute(part, rows.carry))
        now = perf_counter()
        interval = min(max((now - self._start) / 10, SOONEST_SAVE), LATEST_SAVE)
        if self.team.space.any(now - rows.saved_at > interval):
            rows.save()
        return int(len(part) * CHUNK_SECONDS / max(now - start, 1e-6))


class _Rows:
    """Holds the rows that a loop has so far, and knows which of them the checkpoint has."""

    def __init__(
        self, kind: str, blocks: range, carry: Array, store: CheckpointStore | None
    ) -> None:
        self.arrays = Arrays()
        self.carry = carry
        self.done = blocks.start
        self.saved_at = perf_counter()
        self._kind = kind
        self._blocks = blocks
        self._store = store
        self._saved = blocks.start
        self._stored = store.pieces(kind) if store else []

    @property
    def next_stored(self) -> int:
        """The first later block that the checkpoint has, or else the end of the loop."""
        later = [piece.start for piece in self._stored if piece.start > self.done]
        return min([self._blocks.stop, *later])

    def append(self, stop: int, rows: Arrays, carry: Array) -> None:
        first = self.done - self._blocks.start
        count = stop - self.done
        for name, array in rows.items():
            if name not in self.arrays:
                self.arrays[name] = np.empty((len(self._blocks), *array.shape[1:]))
            self.arrays[name][first : first + count] = array[:count]
        self.done = stop
        self.carry = carry

    def restore(self) -> bool:
        """Try a stored piece that holds the next block. False if there is none left to try."""
        piece = next((piece for piece in self._stored if self.done in piece), None)
        if piece is None or self._store is None:
            return False
        self._stored.remove(piece)
        if loaded := self._store.load_piece(self._kind, piece):
            self.save()
            rows = {name: x[self.done - piece.start :] for name, x in loaded[0].items()}
            self.append(min(piece.stop, self._blocks.stop), rows, loaded[1])
            self._saved = self.done
        return True

    def save(self) -> None:
        if self._store and self._saved < self.done:
            part = slice(self._saved - self._blocks.start, self.done - self._blocks.start)
            rows = {name: array[part] for name, array in self.arrays.items()}
            self._store.save_piece(self._kind, range(self._saved, self.done), rows, self.carry)
        self._saved = self.done
        self.saved_at = perf_counter()
