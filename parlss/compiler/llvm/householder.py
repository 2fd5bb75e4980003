"""Householder's QR factorisation inside a kernel, for a frame [A | B] whose rows are vectors:

    A = Q R,    B = Q b + B*,    B* ⊥ Q,    with R's diagonal positive.

The frame becomes [Q | B*]. On tens of columns, calling LAPACK from Python takes four times as long.
"""

from typing import Any

from parlss.compiler.llvm.builder import Builder
from parlss.compiler.llvm.values import Buffer

ROWS = 4  # the rows that are summed side by side
UNDERFLOWS = 1e-290  # a squared length below this counts as zero


def padded(rows: int) -> int:
    """Round up to the rows that must be allocated. Those beyond the frame's own must be zero."""
    return -(-rows // ROWS) * ROWS


class Householder:
    """Declares three arguments, and writes the factorisation.

    They are the number of columns of A, the frame (padded rows, panels), and space for the
    reflectors, (columns of A, padded rows + 2), which starts as zeros.
    """

    def __init__(self, k: Builder, rows: int, panels: Any, lanes: int) -> None:
        self._k = k
        self._rows = padded(rows)
        self._panels = panels
        self._lanes = lanes
        self._count = k.integer()
        self.frame = k.array(panels, lanes=lanes, alias=True)
        self._reflectors = k.array(self._rows + 2)  # each ends with its weight, and its sign
        self._entries = self.frame.viewed(panels * lanes)

    def factor(self, triangle: Buffer) -> None:
        """Factor the frame, and write R and b, side by side, into `triangle`."""
        k = self._k
        entries = self._entries
        for c in k.range(self._count):
            self._find_reflector(c)
            self._reflect(c)
        for c in k.range(self._count):
            sign = self._reflectors[c, self._rows + 1]
            for column in k.range(self._panels * self._lanes):
                triangle[c, column] = k.select(column < c, 0.0, sign * entries[c, column])
                entries[c, column] = 0.0
            entries[c, c] = sign
        for i in k.range(self._count, self._rows):
            for column in k.range(self._count):
                entries[i, column] = 0.0
        for done in k.range(self._count):
            self._reflect(self._count - 1 - done)

    def _find_reflector(self, c: Any) -> None:
        k = self._k
        h = self._reflectors[c]
        total = k.scratch(1)
        total[0] = 0.0
        for i in k.range(c, self._rows):
            h[i] = x = self._entries[i, c]
            total[0] += x * x
        sign = k.select(h[c] > 0.0, -1.0, 1.0)
        diagonal = sign * k.intrinsic("sqrt", total[0])
        h[self._rows] = k.select(total[0] < UNDERFLOWS, 0.0, 1.0 / (total[0] - h[c] * diagonal))
        h[self._rows + 1] = k.select(total[0] < UNDERFLOWS, -sign, sign)
        h[c] -= diagonal

    def _reflect(self, c: Any) -> None:
        k = self._k
        h = self._reflectors[c]
        sums = k.scratch(ROWS, lanes=self._lanes)
        for panel in k.range(c // self._lanes, self._panels):
            for a in range(ROWS):
                sums[a] = 0.0
            for top in k.range(c // ROWS, self._rows // ROWS):
                for a in range(ROWS):
                    sums[a] += h[top * ROWS + a] * self.frame[top * ROWS + a, panel]
            share = h[self._rows] * sum((sums[a] for a in range(1, ROWS)), sums[0])
            for top in k.range(c // ROWS, self._rows // ROWS):
                for a in range(ROWS):
                    self.frame[top * ROWS + a, panel] -= h[top * ROWS + a] * share
