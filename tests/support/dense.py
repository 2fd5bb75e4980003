"""Random blocks, and their KKT system as a dense matrix."""

import numpy as np

from parlss.core.grid import portion
from parlss.shadowing.kkt.blocks import Blocks
from parlss.shadowing.kkt.solver import Solver, SolverReport
from parlss.shadowing.kkt.system import KKT


def random_blocks(n, m, kind):
    rng = np.random.default_rng([n, m])
    F, G = rng.standard_normal((2, n, m, m)) / np.sqrt(m)
    mask = np.ones((m, m), dtype=bool)
    if kind == "sparse":
        mask = sum(np.roll(np.eye(m), shift, axis=1) for shift in (-2, 0, 1)) > 0
    G = np.broadcast_to(np.eye(m), G.shape) if kind == "identity" else G + 2 * np.eye(m)
    return F * mask, G * mask, rng.standard_normal((n, m)), mask


def check_against_dense(n, m, kind, gamma, backend, team):
    """Solve for a right-hand side with every part filled. Gives the iterations taken."""
    F, G, d, mask = random_blocks(n, m, kind)
    C = np.zeros((n, m, n + (n + 1) * m))
    for j in range(n):
        C[j, :, j] = -d[j]
        C[j, :, n + j * m : n + (j + 2) * m] = np.hstack([F[j], G[j]])
    C = C.reshape(n * m, -1)
    K = np.block([[-gamma * np.eye(n * m), C], [C.T, np.eye(C.shape[1])]])
    right = np.random.default_rng(0).standard_normal(len(K))
    own = portion(n, team.size, team.rank)

    def parts(x):
        w, eta, v = np.split(x, [n * m, n * (m + 1)])
        return w.reshape(n, m)[own], eta[own], v.reshape(-1, m)[own.start : own.stop + 1]

    if kind == "sparse":
        blocks = Blocks(F[own][:, mask].copy("C"), G[own][:, mask].copy("C"), d[own], mask)
    else:
        blocks = Blocks(F[own], None if kind == "identity" else G[own], d[own])
    kkt, report, (w, eta, v) = KKT(blocks, team), SolverReport(), parts(right)
    v = v.copy()
    v[-1] *= team.is_last
    kkt.factor(gamma)
    with Solver(kkt, backend, report) as solver:
        got = kkt.unpack(solver.solve(kkt.pack(w, eta, v)))
    for a, b in zip(got, parts(np.linalg.solve(K, right)), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-9)
    return report.iterations
