"""Fourier transforms along one axis of a flat array, whose real parts precede its imaginary ones.

Each line is copied to scratch that fits the first-level cache. An array with no lanes of its own
has several of its lines transformed side by side.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from parlss.arrays import Array
from parlss.native.builder import Builder
from parlss.native.compiler import vector_lanes
from parlss.native.linear import Fourier, complex_product, real_halves
from parlss.native.values import Buffer


@dataclass(frozen=True)
class Transform:
    """y_j = Σ x_n exp(−2πi j n / length), of an array (outer, length, inner).

    Of real numbers, whose length must be even, it gives only j ≤ length / 2.
    """

    outer: int
    length: int
    inner: int
    is_real: bool

    @property
    def name(self) -> str:
        return repr(self)

    @property
    def shape(self) -> tuple[int, int]:
        lines = self.outer * self.inner
        if self.is_real:
            return lines * (self.length + 2), lines * self.length
        return 2 * lines * self.length, 2 * lines * self.length

    @property
    def cost(self) -> int:
        return round(self.shape[1] * 2 * math.log2(self.length))

    def reach(self, x: Array) -> Array:
        return np.broadcast_to(x.any(axis=0), (self.shape[0], x.shape[1]))

    def write(self, k: Builder, x: Buffer, y: Buffer, transpose: bool = False) -> None:
        lines = self.outer * self.inner
        together = min(vector_lanes(), 1 << lines.bit_length() - 1) if x.lanes == 1 else 1
        lanes = x.lanes * together
        count = self.length // 2 if self.is_real else self.length
        points, sums, spectrum = (k.scratch(count + 1, 2, lanes=lanes) for _ in range(3))
        spectrum = spectrum if self.is_real else sums
        sides = [(points, not self.is_real), (spectrum, True)][:: -1 if transpose else 1]
        source, target = (sums, points) if transpose else (points, sums)
        for group in k.range(-(-lines // together)):
            for at, place, scratch in self._entries(k, group, together, *sides[0]):
                scratch[place] = x[at]
            if self.is_real and transpose:
                _merge(k, spectrum, sums, count)
            Fourier(count, -1).write(k, source, target, transpose)
            if self.is_real and not transpose:
                _part(k, sums, spectrum, count)
            for at, place, scratch in self._entries(k, group, together, *sides[1]):
                y[at] = scratch[place]

    def _entries(
        self, k: Builder, group: Any, together: int, scratch: Buffer, is_complex: bool
    ) -> Iterator[tuple[Any, Any, Buffer]]:
        """Each one's index in the array, and in a view of the scratch. Idle lanes repeat a line."""
        lines = self.outer * self.inner
        length = self.length // 2 + 1 if self.is_real and is_complex else self.length
        planes = 2 if is_complex else 1
        view = scratch.viewed(lanes=scratch.lanes // together)
        for lane in k.range(together):
            line = k.value(group * together + lane)
            line = k.select(line < lines, line, lines - 1)
            first = line + line // self.inner * ((length - 1) * self.inner)
            for j in k.range(length):
                for plane in range(planes):
                    at = first + j * self.inner + plane * lines * length
                    yield at, (j * planes + plane) * together + lane, view


def _weights(k: Builder, count: int) -> Buffer:
    return k.table(np.column_stack(real_halves(2 * count)).view(float))


def _part(k: Builder, sums: Buffer, spectrum: Buffer, count: int) -> None:
    """From the transform of (even + i odd) points to that of all."""
    weights = _weights(k, count)
    for plane in range(2):
        sums[count, plane] = sums[0, plane]
    for j in k.range(count + 1):
        own = complex_product((sums[j, 0], sums[j, 1]), (weights[j, 0], weights[j, 1]))
        mirror = sums[count - j, 0], -sums[count - j, 1]
        mirrored = complex_product(mirror, (weights[j, 2], weights[j, 3]))
        for plane in range(2):
            spectrum[j, plane] = own[plane] + mirrored[plane]


def _merge(k: Builder, spectrum: Buffer, sums: Buffer, count: int) -> None:
    """The transpose of `_part`."""
    weights = _weights(k, count)
    for j in k.range(count + 1):
        own = complex_product((spectrum[j, 0], spectrum[j, 1]), (weights[j, 0], -weights[j, 1]))
        i = count - j
        mirrored = complex_product(
            (spectrum[i, 0], -spectrum[i, 1]), (weights[i, 2], weights[i, 3])
        )
        for plane in range(2):
            sums[j, plane] = own[plane] + mirrored[plane]
    for plane in range(2):
        sums[0, plane] += sums[count, plane]
