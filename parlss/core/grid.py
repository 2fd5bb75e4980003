"""Cuts a trajectory's steps into blocks, and a run of things into nearly equal parts."""

from dataclasses import dataclass

import numpy as np

from parlss.core.arrays import Array


def portion(count: int, parts: int, part: int) -> range:
    """Cut range(count) into `parts` nearly equal pieces, and give the piece with this index."""
    return range(part * count // parts, (part + 1) * count // parts)


@dataclass(frozen=True)
class Grid:
    """A trajectory's steps, cut into blocks; the last block may be short."""

    steps: int
    block: int

    @property
    def blocks(self) -> int:
        return -(-self.steps // self.block)

    def edges(self, blocks: range) -> Array:
        """Give the step at which each of these blocks starts, and at which the last ends."""
        edges = np.arange(blocks.start * self.block, blocks.stop * self.block + 1, self.block)
        edges[-1] = min(edges[-1], self.steps)
        return edges
