"""The score from its definition, with dense matrices and differences: an independent truth.

Z sums to −½ δ log det S along the shadow. At γ > 0 the divergence has one more term.
"""

import numpy as np
import scipy.linalg

STEP = 1e-5


class ByHand:
    """`end(u, stretch, s)` is a block's end, and `f(u, s)` the velocity, or None for a map.

    Both take complex numbers. `duration` is a block's. With `frames`, one at each state, the defect
    and the first v are confined to those.
    """

    def __init__(self, end, f, duration, states, s, gamma, frames=None):
        self.end, self.f, self.states, self.s, self.gamma = end, f, states, s, gamma
        n, m = len(states) - 1, states.shape[1]
        self.n, self.m = n, m
        C = self.constraints(states, np.zeros(n), s)
        self.inside = [np.eye(m)] * (n + 1) if frames is None else [Q @ Q.T for Q in frames]
        C[:, :m] = C[:, :m] @ self.inside[0]
        padding = [np.eye(m) - self.across(j) + gamma * self.inside[j] for j in range(1, n + 1)]
        self.inverse = np.linalg.inv(C @ C.T + scipy.linalg.block_diag(*padding))
        self.C = C
        b = np.array([end(u + 0j, 0, s + 1e-30j).imag * 1e30 for u in states[:-1]])
        self.w = self.inverse @ np.ravel([self.across(j + 1) @ b[j] for j in range(n)])
        self.v = (C.T @ self.w).reshape(n + 1, m)
        self.duals = np.zeros((n, m))
        if f:
            self.duals = np.array([f(u, s) / (f(u, s) @ f(u, s)) for u in states[1:]]) / duration
        self.maps = np.array([self.flow_map(u, 0, s) for u in states[:-1]])
        jumps = self.v[1:] - (self.maps @ self.v[:-1, :, None])[..., 0] - b
        self.eta = (self.duals * jumps).sum(axis=1)

    def flow_map(self, u, stretch, s):
        return np.array(
            [self.end(u + 1e-30j * e, stretch, s).imag * 1e30 for e in np.eye(self.m)]
        ).T

    def across(self, j, states=None, s=None):
        if not self.f:
            return np.eye(self.m)
        f = self.f((self.states if states is None else states)[j], self.s if s is None else s)
        return np.eye(self.m) - np.outer(f, f) / (f @ f)

    def constraints(self, states, stretches, s):
        m = self.m
        C = np.zeros((self.n * m, (self.n + 1) * m))
        for j in range(self.n):
            row = np.hstack([-self.flow_map(states[j], stretches[j], s), np.eye(m)])
            C[j * m : (j + 1) * m, j * m : (j + 2) * m] = self.across(j + 1, states, s) @ row
        return C

    def score(self):
        m = self.m
        up, down = (
            self.constraints(self.states + e * self.v, e * self.eta, self.s + e)
            for e in (STEP, -STEP)
        )
        solved = self.inverse @ self.C
        z = -(solved * (up - down) / (2 * STEP)).reshape(self.n, -1).sum(axis=1)
        slack = np.eye((self.n + 1) * m) - self.C.T @ solved
        outside = np.zeros(m)
        for j in range(1, self.n if self.gamma else 0):
            at_w = self.across(j + 1) @ self.maps[j] @ outside
            Q = self.across(j) @ slack[j * m : (j + 1) * m, j * m : (j + 1) * m] @ self.across(j)
            sizes, axes = np.linalg.eigh(Q)
            for size, axis in zip(sizes, axes.T, strict=True):
                slaved = -self.duals[j] @ self.maps[j] @ axis
                ends = [
                    self.end(self.states[j] + e * axis, e * slaved, self.s).imag * 1e30
                    for e in (STEP + 1e-30j, -STEP + 1e-30j)
                ]
                at_w -= size * (ends[0] - ends[1]) / (2 * STEP)
            # Outside the frame, w_j is v_{j+1} + Φᵀ w_{j+1}, which the next block counts.
            outside = at_w - self.inside[j + 1] @ at_w
            z[j] += (at_w - outside) @ self.w[j * m : (j + 1) * m] + outside @ self.v[j + 1]
        return z
