"""Fourier transforms along one axis of a flat array, whose real parts precede its imaginary ones.

Each line passes through scratch that fits the first-level cache. An array with no lanes of its own
has several of its lines copied there, and transformed side by side.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from parlss.compiler.llvm.builder import Builder
from parlss.compiler.llvm.compiler import vector_lanes
from parlss.compiler.llvm.linear import Fourier, complex_product, real_halves
from parlss.compiler.llvm.values import Buffer
from parlss.core.arrays import Array


@dataclass(frozen=True)
class _StridedLine:
    """Views one line of an array, indexed by [point, 0 or 1] for the real or imaginary part."""

    array: Buffer
    first: Any
    stride: int
    apart: int  # the distance between a real part and its imaginary part

    @property
    def lanes(self) -> int:
        return self.array.lanes

    def __getitem__(self, at: tuple[Any, int]) -> Any:
        return self.array[self.first + at[0] * self.stride + at[1] * self.apart]

    def __setitem__(self, at: tuple[Any, int], value: Any) -> None:
        self.array[self.first + at[0] * self.stride + at[1] * self.apart] = value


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
        if x.lanes > 1:
            for line in k.range(lines):
                sides = self._line(x, line, transpose), self._line(y, line, not transpose)
                self._write_line(k, *sides, transpose)
            return
        together = min(vector_lanes(), 1 << (lines.bit_length() - 1))
        source, result = (k.scratch(self._count + 1, 2, lanes=together) for _ in range(2))
        for group in k.range(-(-lines // together)):
            for line, at, place in self._entries(k, x, group, together, transpose):
                source.viewed()[place] = line[at]
            self._write_line(k, source, result, transpose)
            for line, at, place in self._entries(k, y, group, together, not transpose):
                line[at] = result.viewed()[place]

    @property
    def _count(self) -> int:
        """The number of complex points that are transformed. Real points are taken in pairs."""
        return self.length // 2 if self.is_real else self.length

    def _write_line(self, k: Builder, source: Any, result: Any, transpose: bool) -> None:
        fourier = Fourier(self._count, -1)
        if not self.is_real:
            fourier.write_one(k, source, result, transpose)
            return
        sums = k.scratch(self._count + 1, 2, lanes=source.lanes)
        if transpose:
            _merge(k, source, sums, self._count)
            fourier.write_one(k, sums, result, transpose)
        else:
            fourier.write_one(k, source, sums, transpose)
            _part(k, sums, result, self._count)

    def _line(self, x: Buffer, line: Any, is_spectrum: bool) -> _StridedLine:
        is_paired = self.is_real and not is_spectrum
        length = self._count + 1 if self.is_real and is_spectrum else self.length
        first = line + line // self.inner * ((length - 1) * self.inner)
        if is_paired:
            return _StridedLine(x, first, 2 * self.inner, self.inner)
        return _StridedLine(x, first, self.inner, self.outer * self.inner * length)

    def _entries(
        self, k: Builder, x: Buffer, group: Any, together: int, is_spectrum: bool
    ) -> Iterator[tuple[_StridedLine, Any, Any]]:
        """Visit a group's entries, as (line, index there, index in scratch).

        Idle lanes repeat a line.
        """
        lines = self.outer * self.inner
        points = self._count + 1 if self.is_real and is_spectrum else self._count
        for lane in k.range(together):
            number = k.value(group * together + lane)
            line = self._line(x, k.select(number < lines, number, lines - 1), is_spectrum)
            for j in k.range(points):
                for part in range(2):
                    yield line, (j, part), (2 * j + part) * together + lane


def _weights(k: Builder, count: int) -> Buffer:
    return k.table(np.column_stack(real_halves(2 * count)).view(float))


def _part(k: Builder, sums: Buffer, spectrum: Buffer, count: int) -> None:
    """Turn the transform of the (even + i odd) points into the transform of all the real points."""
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
    """Apply the transpose of `_part`."""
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
