"""A rank's rows of the constraints C, and the kernels that multiply by C and form S = C Cᵀ + γI.

Row j of C is  F_j v_j + G_j v_{j+1} − d_j η_j.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parlss.compiler.llvm.builder import Builder
from parlss.compiler.llvm.compiler import kernel_or
from parlss.compiler.llvm.dense import Dense
from parlss.compiler.llvm.sparse import Sparse
from parlss.compiler.llvm.values import Buffer, Value
from parlss.core.arrays import Array
from parlss.shadowing.kkt import plain


@dataclass(frozen=True)
class Blocks:
    F: Array  # (blocks, m, m), or (blocks, entries) with a pattern
    G: Array | None  # like F; None stands for the identity
    d: Array  # (blocks, m)
    pattern: Array | None = None  # (m, m) booleans: the entries that F and G store


class Shape(NamedTuple):
    """Holds the properties of the blocks for which a kernel is specialised."""

    m: int
    identity: bool
    pattern: bytes | None

    @classmethod
    def of(cls, blocks: Blocks) -> "Shape":
        pattern = None if blocks.pattern is None else blocks.pattern.tobytes()
        return cls(blocks.d.shape[1], blocks.G is None, pattern)

    @property
    def mask(self) -> Array:
        """(m, m) booleans: the entries that are stored."""
        if self.pattern is None:
            return np.ones((self.m, self.m), dtype=bool)
        return np.frombuffer(self.pattern, dtype=bool).reshape(self.m, self.m)

    def declare(self, k: Builder) -> tuple[Dense, Value, Buffer, Buffer, Buffer]:
        """Declare a kernel's first arguments: the count of blocks, F, G and d.

        Give them after the block operations.
        """
        operations = Dense(k, self.m) if self.pattern is None else Sparse(k, self.mask)
        inner = (self.m, self.m) if self.pattern is None else (int(self.mask.sum()),)
        count = k.integer()
        F, G = (k.array(*inner) for _ in range(2))
        return operations, count, F, G, k.array(self.m)


@kernel_or(plain.product)
def product(k: Builder, shape: Shape, transpose: bool) -> None:
    """w += factor C (v, η), or (v, η) += factor Cᵀ w."""
    m = shape.m
    dense, count, F, G, d = shape.declare(k)
    factor = k.real()
    w = k.array(m)
    eta = k.array()
    v = k.array(m)
    for j in k.range(count):
        for block, node in ((F[j], v[j]), (None if shape.identity else G[j], v[j + 1])):
            target, source = (node, w[j]) if transpose else (w[j], node)
            if block is None:
                for i in dense.range(m):
                    target[i] += factor * source[i]
            else:
                dense.add_product(target, factor, block, source, transpose)
        for i in dense.range(m):
            if transpose:
                eta[j] -= factor * w[j, i] * d[j, i]
            else:
                w[j, i] -= factor * eta[j] * d[j, i]


@kernel_or(plain.schur)
def schur(k: Builder, shape: Shape, reverse: bool) -> None:
    """Write the blocks of S. Node 0 is the previous rank's last w, and node j + 1 is w_j."""
    m = shape.m
    identity = shape.identity
    dense, count, F, G, d = shape.declare(k)
    gamma = k.real()
    before = k.array(*G.inner[1:])
    D = k.array(m, m)
    E = k.array(m, m)
    for j in k.range(count):
        diagonal, link = (D[count - 1 - j], E[count - 1 - j]) if reverse else (D[j + 1], E[j])
        for r in dense.range(m):
            for c in dense.range(m):
                diagonal[r, c] = d[j, r] * d[j, c]
                if identity:
                    link[r, c] = F[j, r, c] if reverse else F[j, c, r]
                else:
                    link[r, c] = 0.0
            diagonal[r, r] += gamma + float(identity)
        dense.add_outer(diagonal, 1.0, F[j])
        if not identity:
            previous = k.either(j > 0, G[j - 1], before)
            dense.add_outer(diagonal, 1.0, G[j])
            left, right = (F[j], previous) if reverse else (previous, F[j])
            dense.add_outer(link, 1.0, left, right)
