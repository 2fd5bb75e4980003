"""Block Cholesky along a chain: nodes 0 … n, diagonal blocks D_j, and E_j in row j, column j + 1.

    U_jᵀ U_j = D_j − C_{j−1}ᵀ C_{j−1},    C_j = U_j⁻ᵀ E_j

Each kernel eliminates the first `count` nodes, and updates the node that follows them.
"""

import numpy as np

from parlss.compiler.llvm import cholesky
from parlss.compiler.llvm.builder import Builder
from parlss.compiler.llvm.compiler import kernel, kernel_or
from parlss.compiler.llvm.dense import Dense
from parlss.compiler.llvm.sparse import Sparse
from parlss.compiler.llvm.values import Buffer, Value
from parlss.shadowing.kkt import plain


@kernel_or(plain.factor)
def factor(k: Builder, m: int) -> None:
    """Overwrite D with U and E with C. Returns 1 + the first node that is not definite, or 0."""
    count = k.integer()
    D = k.array(m, m)
    E = k.array(m, m)
    for j in k.range(count):
        cholesky.eliminate(k, m, D[j], E[j], D[j + 1], status=j + 1)


@kernel_or(plain.fill_in)
def fill_in(k: Builder, m: int) -> None:
    """Follow a node that stands before the chain: update its block A and its row's coupling Z."""
    count = k.integer()
    U = k.array(m, m)
    C = k.array(m, m)
    A = k.array(m)
    Z = k.array(m)
    dense = Dense(k, m)
    spike = k.scratch(m, m)
    turned = k.scratch(m, m)
    size = k.scratch(1)
    for j in k.range(count):
        size[0] = 0.0
        for r in k.range(m):
            for c in k.range(m):
                size[0] += k.intrinsic("fabs", Z[r, c])
                spike[r, c] = Z[r, c]
                turned[r, c] = C[j, c, r]
                Z[r, c] = 0.0
        # The coupling decays along the chain. Once it is nothing, stop: denormals are slow.
        with k.when(size[0] < 1e-40 * U[j, 0, 0] * U[j, 0, 0]):
            k.leave(0)
        dense.divide(spike, U[j])
        dense.add_outer(A, -1.0, spike)
        dense.add_outer(Z, -1.0, spike, turned)


@kernel_or(plain.forward)
def forward(k: Builder, m: int) -> None:
    count = k.integer()
    U = k.array(m, m)
    C = k.array(m, m)
    x = k.array(m)
    for j in k.range(count):
        cholesky.substitute(k, m, U[j], C[j], x[j], x[j + 1])


@kernel_or(plain.backward)
def backward(k: Builder, m: int) -> None:
    count = k.integer()
    U = k.array(m, m)
    C = k.array(m, m)
    x = k.array(m)
    for done in k.range(count):
        j = count - 1 - done
        cholesky.substitute_back(k, m, U[j], C[j], x[j], x[j + 1])


def _declare_lean(
    k: Builder, m: int, pattern: bytes
) -> tuple[Sparse, Value, Buffer, Buffer, Buffer]:
    """Declare the count, each U's triangle, E and x as arguments.

    Give them after the products with E.
    """
    mask = np.frombuffer(pattern, dtype=bool).reshape(m, m)
    count = k.integer()
    U = k.array(int(cholesky.packed_entries(m).sum()))
    E = k.array(int(mask.sum()))
    return Sparse(k, mask), count, U, E, k.array(m)


@kernel
def lean_factor(k: Builder, m: int, pattern: bytes) -> None:
    """Factor as `factor` does, and also store each U's triangle and the entries that E had."""
    mask = np.frombuffer(pattern, dtype=bool).reshape(m, m)
    count = k.integer()
    D = k.array(m, m)
    E = k.array(m, m)
    triangles = k.array(int(cholesky.packed_entries(m).sum()))
    links = k.array(int(mask.sum()))
    places = k.table(np.flatnonzero(mask))
    for j in k.range(count):
        for i in k.range(links.inner[0]):
            links[j, i] = E[j].viewed()[places[i]]
        cholesky.eliminate(k, m, D[j], E[j], D[j + 1], j + 1, mask)
        cholesky.pack(k, m, D[j], triangles[j])


@kernel
def lean_forward(k: Builder, m: int, pattern: bytes) -> None:
    """Substitute forwards without C: x_j = (U_jᵀ U_j)⁻¹ x_j, and then x_{j+1} −= E_jᵀ x_j."""
    sparse, count, U, E, x = _declare_lean(k, m, pattern)
    for j in k.range(count):
        cholesky.solve_packed(k, m, U[j], x[j])
        sparse.add_product(x[j + 1], -1.0, E[j], x[j], transpose=True)


@kernel
def lean_backward(k: Builder, m: int, pattern: bytes) -> None:
    """x_j −= (U_jᵀ U_j)⁻¹ E_j x_{j+1}."""
    sparse, count, U, E, x = _declare_lean(k, m, pattern)
    change = k.scratch(m)
    for done in k.range(count):
        j = count - 1 - done
        for i in k.range(m):
            change[i] = 0.0
        sparse.add_product(change, 1.0, E[j], x[j + 1])
        cholesky.solve_packed(k, m, U[j], change)
        for i in k.range(m):
            x[j, i] -= change[i]


@kernel
def invert(k: Builder, m: int) -> None:
    """Overwrite U and C with the blocks (j, j) and (j, j + 1) of the inverse Σ (Takahashi, 1973).

    With R = U_j⁻¹ C_j, they are  −R Σ_{j+1}  and  U_j⁻¹ U_j⁻ᵀ + R Σ_{j+1} Rᵀ.  Σ_count is given.
    """
    count = k.integer()
    U = k.array(m, m)
    C = k.array(m, m)
    dense = Dense(k, m)
    inverse, turned, R = (k.scratch(m, m) for _ in range(3))
    for done in k.range(count):
        j = count - 1 - done
        for r in dense.range(m):
            for c in dense.range(m):
                turned[c, r] = C[j, r, c]
                inverse[r, c] = R[r, c] = C[j, r, c] = 0.0
            inverse[r, r] = 1.0
        dense.divide(inverse, U[j])
        dense.add_outer(R, 1.0, inverse, turned)
        dense.add_outer(C[j], -1.0, R, U[j + 1])
        for r in dense.range(m):
            for c in dense.range(m):
                U[j, r, c] = 0.0
        dense.add_outer(U[j], 1.0, inverse, inverse)
        dense.add_outer(U[j], -1.0, C[j], R)


@kernel
def factor_each(k: Builder, m: int) -> None:
    """Factor blocks that are not linked: D becomes U with D = Uᵀ U, and E becomes U⁻ᵀ E."""
    count = k.integer()
    D = k.array(m, m)
    E = k.array(m, m)
    for j in k.range(count):
        cholesky.eliminate(k, m, D[j], E[j], None, status=j + 1)
