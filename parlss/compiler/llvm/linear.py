"""Large linear maps that stay one operation in a kernel: sparse matrices and Fourier transforms.

Each writes  y = A x,  or with Aᵀ, on buffers of any number of lanes.
"""

import cmath
import hashlib
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from parlss.compiler.llvm.builder import Builder
from parlss.compiler.llvm.values import Buffer
from parlss.core.arrays import Array

RADICES = (4, 2, 3, 5, 7, 11, 13)


class LinearMap(Protocol):
    @property
    def name(self) -> str:
        """A text that is equal for two maps only if they are equal."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def cost(self) -> int:
        """About how many multiply-adds the map takes."""

    def reach(self, x: Array) -> Array:
        """Mark the outputs (outputs, n) that can be nonzero, if these inputs (inputs, n) are."""

    def write(self, k: Builder, x: Buffer, y: Buffer, transpose: bool = False) -> None: ...


@dataclass(frozen=True)
class Matrix:
    """Applies a SciPy CSR matrix to `batch` vectors that follow one another."""

    csr: Any
    batch: int = 1

    @cached_property
    def name(self) -> str:
        digest = hashlib.sha256()
        for array in (self.csr.indptr, self.csr.indices, self.csr.data):
            digest.update(array.astype("<f8").tobytes())
        return f"matrix {self.csr.shape} × {self.batch} {digest.hexdigest()}"

    @property
    def shape(self) -> tuple[int, int]:
        return self.batch * self.csr.shape[0], self.batch * self.csr.shape[1]

    @property
    def cost(self) -> int:
        return self.batch * self.csr.nnz

    def reach(self, x: Array) -> Array:
        return np.vstack([abs(self.csr) @ part > 0 for part in np.split(x, self.batch)])

    def write(self, k: Builder, x: Buffer, y: Buffer, transpose: bool = False) -> None:
        csr = self.csr.T.tocsr() if transpose else self.csr
        rows, columns = csr.shape
        starts = k.table(csr.indptr.astype(np.int64))
        indices = k.table(csr.indices.astype(np.int32))
        values = k.table(csr.data.astype(float))
        total = k.scratch(1, lanes=x.lanes)
        for b in k.range(self.batch):
            for i in k.range(rows):
                total[0] = 0.0
                for e in k.range(starts[i], starts[i + 1]):
                    total[0] += values[e] * x[b * columns + indices[e]]
                y[b * rows + i] = total[0]


def radices(length: int) -> list[int] | None:
    """Factor a length, or give None if a factor is too large for a fast transform."""
    factors = []
    for radix in RADICES:
        while length % radix == 0:
            factors.append(radix)
            length //= radix
    return factors if length == 1 else None


@dataclass(frozen=True)
class Fourier:
    """y_j = Σ x_n exp(sign 2πi j n / length), by Stockham's self-sorting passes.

    Real and imaginary parts alternate, and `batch` such vectors follow one another.
    """

    length: int
    sign: int
    batch: int = 1

    @property
    def name(self) -> str:
        return f"fourier {self.length} {self.sign} × {self.batch}"

    @property
    def shape(self) -> tuple[int, int]:
        size = 2 * self.length * self.batch
        return size, size

    @property
    def cost(self) -> int:
        return round(self.shape[0] * 2 * math.log2(self.length))

    def reach(self, x: Array) -> Array:
        return np.broadcast_to(x.any(axis=0), x.shape)

    def write(self, k: Builder, x: Buffer, y: Buffer, transpose: bool = False) -> None:
        for b in k.range(self.batch):
            offset = b * (2 * self.length * x.lanes)
            source, result = (z.shifted(offset).viewed(2, lanes=x.lanes) for z in (x, y))
            self.write_one(k, source, result, transpose)

    def write_one(self, k: Builder, source: Any, result: Any, transpose: bool) -> None:
        """Write one transform.

        Both arrays are indexed by [point, 0 or 1] for real or imaginary parts.
        """
        factors = radices(self.length)
        assert factors
        sign = -self.sign if transpose else self.sign
        roots = np.exp(sign * 2j * np.pi * np.arange(self.length) / self.length)
        twiddles = k.table(roots.view(float).reshape(-1, 2))
        spares = [k.scratch(self.length, 2, lanes=source.lanes) for _ in factors[1:3]]
        stride = 1
        for done, radix in enumerate(factors):
            target = result if done + 1 == len(factors) else spares[done % 2]
            _pass(k, source, target, twiddles, self.length, stride, radix, sign)
            source = target
            stride *= radix


def _pass(
    k: Builder, x: Buffer, y: Buffer, twiddles: Buffer, n: int, stride: int, radix: int, sign: int
) -> None:
    count = n // (stride * radix)
    for p in k.range(count):
        turns = [(twiddles[p * stride * j, 0], twiddles[p * stride * j, 1]) for j in range(radix)]
        for q in k.range(stride):
            places = [q + stride * (p + count * j) for j in range(radix)]
            outputs = _butterfly([(x[i, 0], x[i, 1]) for i in places], sign)
            for j, value in enumerate(outputs):
                real, imaginary = complex_product(value, turns[j]) if j and count > 1 else value
                y[q + stride * (radix * p + j), 0] = real
                y[q + stride * (radix * p + j), 1] = imaginary


Pair = tuple[Any, Any]  # real and imaginary parts


def _butterfly(x: list[Pair], sign: int) -> list[Pair]:
    """Write out the transform of a few numbers."""
    if len(x) == 2:
        (a, b), (c, d) = x
        return [(a + c, b + d), (a - c, b - d)]
    if len(x) == 4:
        even = _butterfly(x[::2], sign)
        odd, (real, imaginary) = _butterfly(x[1::2], sign)
        turned = (-imaginary, real) if sign > 0 else (imaginary, -real)
        first, third = _butterfly([even[0], odd], sign)
        second, fourth = _butterfly([even[1], turned], sign)
        return [first, second, third, fourth]
    outputs = []
    for j in range(len(x)):
        real, imaginary = x[0]
        for i in range(1, len(x)):
            root = cmath.exp(sign * 2j * math.pi * i * j / len(x))
            term = complex_product(x[i], (root.real, root.imag)) if j else x[i]
            real = real + term[0]
            imaginary = imaginary + term[1]
        outputs.append((real, imaginary))
    return outputs


def complex_product(x: Pair, y: Pair) -> Pair:
    return x[0] * y[0] - x[1] * y[1], x[0] * y[1] + x[1] * y[0]


def real_halves(n: int) -> tuple[Array, Array]:
    """Give the weights that turn the transform of the (even + i odd) points into that of all n."""
    turn = 0.5j * np.exp(-2j * np.pi * np.arange(n // 2 + 1) / n)
    return 0.5 - turn, 0.5 + turn
