"""Fourier transforms along one axis of a flat array, whose real parts precede its imaginary ones.

Each line passes through scratch that fits the first-level cache. An array with no lanes of its own
has several of its lines transformed side by side. Along its last axis, those are transposed first.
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
    lanes: int  # where the array has none, so many of its entries in a row serve as lanes

    def _at(self, at: tuple[Any, int]) -> Buffer:
        place = self.first + at[0] * self.stride + at[1] * self.apart
        return self.array.shifted(place * self.array.lanes).viewed(lanes=self.lanes)

    def __getitem__(self, at: tuple[Any, int]) -> Any:
        return self._at(at)[0]

    def __setitem__(self, at: tuple[Any, int], value: Any) -> None:
        self._at(at)[0] = value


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
        if x.lanes > 1 or self.inner > 1:
            together = 1 if x.lanes > 1 else _lanes_for(self.inner)
            for row in k.range(self.outer):
                for first in _groups(k, self.inner, together):
                    line, lanes = row * self.inner + first, x.lanes * together
                    source = self._line(x, line, transpose, lanes)
                    self._write_line(
                        k, source, self._line(y, line, not transpose, lanes), transpose
                    )
            return
        together = _lanes_for(min(self.outer, self._count))
        turned = [k.scratch(self._count + 1, 2, lanes=together) for _ in range(2)]
        for first in _groups(k, self.outer, together):
            for rows, places in self._tiles(k, x, first, together, transpose):
                for place, vector in zip(
                    places, k.transposed([row[0] for row in rows]), strict=True
                ):
                    turned[0].viewed(lanes=together)[place] = vector
            self._write_line(k, turned[0], turned[1], transpose)
            for rows, places in self._tiles(k, y, first, together, not transpose):
                vectors = [turned[1].viewed(lanes=together)[place] for place in places]
                for row, vector in zip(rows, k.transposed(vectors), strict=True):
                    row[0] = vector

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

    def _line(self, x: Buffer, line: Any, is_spectrum: bool, lanes: int) -> _StridedLine:
        is_paired = self.is_real and not is_spectrum
        length = self._count + 1 if self.is_real and is_spectrum else self.length
        first = line + line // self.inner * ((length - 1) * self.inner)
        if is_paired:
            return _StridedLine(x, first, 2 * self.inner, self.inner, lanes)
        return _StridedLine(x, first, self.inner, self.outer * self.inner * length, lanes)

    def _tiles(
        self, k: Builder, x: Buffer, first: Any, together: int, is_spectrum: bool
    ) -> Iterator[tuple[list[Buffer], list[Any]]]:
        """Visit square tiles of the lines from the `first` on, which lie along the last axis.

        It gives a vector of each line, and the places in scratch of the transposed vectors.
        """
        is_paired = self.is_real and not is_spectrum
        length = self._count + 1 if self.is_real and is_spectrum else self.length
        for plane in range(1 if is_paired else 2):
            for j in _groups(k, length, together):
                start = (plane * self.outer + first) * length + j
                rows = [
                    x.shifted(start + i * length).viewed(lanes=together) for i in range(together)
                ]
                yield rows, [j + i if is_paired else 2 * (j + i) + plane for i in range(together)]


def _lanes_for(count: int) -> int:
    return min(vector_lanes(), 1 << (count.bit_length() - 1))


def _groups(k: Builder, count: int, size: int) -> Iterator[Any]:
    """Visit the first index of each group of this size. The last may overlap the one before it."""
    for group in k.range(-(-count // size)):
        first = k.value(group * size)
        yield k.select(first < count - size, first, count - size) if count % size else first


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
