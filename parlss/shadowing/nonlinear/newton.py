"""One linearised step towards a true trajectory near a reference. All is collective.

A block that passes near a saddle is far from linear. So each is shot in several parts, whose
linearisations are condensed into the block's own row of the KKT system, and the solution is then
carried back through them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from parlss.core.arrays import Array
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.dynamics.velocity import velocity
from parlss.model.trajectory.segment import Segment
from parlss.runtime.team import Team
from parlss.shadowing.kkt.blocks import Blocks
from parlss.shadowing.kkt.schur import NotDefinite
from parlss.shadowing.kkt.solver import NotConverged, Solver, SolverReport
from parlss.shadowing.kkt.system import KKT

PARTS = 8
SHORTEST_BLOCK = 0.05  # a block may shrink to this share of its duration in the reference


@dataclass(frozen=True)
class Path:
    """Holds this rank's pieces of trajectory, which need not meet yet."""

    x: Array  # flat: each node's distance from the reference in scales, then √α τ for each block
    ends: Array  # (parts, state)
    gaps: Array  # (parts, state): from each part's end to the next one's start, in scales
    defect: float  # the largest on any rank


class Newton:
    def __init__(
        self, dynamics: Dynamics, segment: Segment, alpha: float, backend: str, team: Team
    ) -> None:
        self.team = team
        self.iterations = 0
        self._backend = backend
        self._root_alpha = np.sqrt(alpha)
        states, self.edges, _ = segment.at(segment.blocks)
        self._parts = parts = (
            1 if dynamics.traits.is_costly_to_start else min(PARTS, segment.grid.block)
        )
        inner = self.edges[:-1, None] + np.diff(self.edges)[:, None] * np.arange(parts) // parts
        self._edges = np.append(inner, self.edges[-1])
        self._reference = np.repeat(states, parts, axis=0)[: len(self._edges)]
        with team.together():
            if parts > 1:
                for j, edges in enumerate(inner):
                    inside = slice(j * parts + 1, (j + 1) * parts)
                    self._reference[inside] = dynamics.orbit(states[j], edges)[0]
        self._scales = dynamics.scales.at(self._reference)
        self.trouble = np.zeros(len(inner))  # how hard each block was to close, the last time
        counted = np.zeros(self._reference.shape)
        counted[::parts] = 1.0
        if not team.is_last:
            counted[-1] = 0.0  # the next rank counts the node that they share
        self._counted = np.append(counted, np.ones(len(inner)))
        self.origin = np.zeros(len(self._counted))

    def dot(self, a: Array, b: Array) -> float:
        """Take the inner product of the cost, in which only the blocks' ends count."""
        return float(self.team.sum((a * self._counted) @ b))

    def size(self, x: Array) -> float:
        v, eta = self._split(x)
        return float(self.team.max(max(abs(v).max(), abs(eta).max() / self._root_alpha)))

    def blocks_of(self, dynamics: Dynamics, path: Path) -> tuple[Array, Array, float]:
        """Give the states at the blocks' ends, their stretches, and the defect of whole blocks."""
        v, eta = self._split(path.x)
        u = (self._reference + v * self._scales)[:: self._parts]
        stretches = eta / self._root_alpha
        with self.team.together():
            gaps = stretched(dynamics, u[:-1], self.edges, stretches, tangents=False) - u[1:]
        scaled_gaps = gaps / self._scales[:: self._parts][1:]
        return u, stretches, float(self.team.max(abs(scaled_gaps).max()))

    def path(self, dynamics: Dynamics, x: Array) -> Path:
        u, stretches = self._parts_of(x)
        with self.team.together(), np.errstate(all="ignore"):
            self.team.check()
            ends = stretched(dynamics, u[:-1], self._edges, stretches, tangents=False)
            gaps = (ends - u[1:]) / self._scales[1:]
        sizes = np.where(stretches > SHORTEST_BLOCK - 1, abs(gaps).max(axis=1), np.inf)
        defect = float(self.team.max(np.nan_to_num(sizes, nan=np.inf, posinf=np.inf).max()))
        if np.isinf(defect):
            self.trouble = sizes.reshape(-1, self._parts).max(axis=1)
        return Path(x, ends, gaps, defect)

    def step(self, dynamics: Dynamics, path: Path, pulls: bool) -> Array | None:
        """Give the least change that closes the gaps to first order, or None if the system is
        singular.

        If it `pulls`, it is instead the change that closes them and leaves the least distance.
        """
        self.iterations += 1
        maps, flows, gaps = self._linearised(dynamics, path)
        m = gaps.shape[-1]
        condensed = np.eye(m, m + 2)  # Φ, d and b
        for i in range(self._parts):
            condensed = maps[:, i] @ condensed
            condensed[..., m] += flows[:, i]
            condensed[..., m + 1] += gaps[:, i]
        kkt = KKT(Blocks(-condensed[..., :m], None, condensed[..., m].copy()), self.team)
        pull = -path.x * self._counted if pulls else np.zeros_like(path.x)
        v, eta = self._split(pull)
        try:
            kkt.factor(0.0)
            with Solver(kkt, self._backend, SolverReport()) as solver:
                right = kkt.pack(condensed[..., m + 1], eta, v[:: self._parts])
                _, eta, coarse = kkt.unpack(solver.solve(right))
        except (NotDefinite, NotConverged):
            self.trouble = abs(condensed).max(axis=(1, 2))
            return None
        v[:: self._parts] = coarse
        for i in range(self._parts - 1):
            carried = np.einsum("jab,jb->ja", maps[:, i], v[i : -1 : self._parts])
            v[i + 1 :: self._parts] = carried + gaps[:, i] + flows[:, i] * eta[:, None]
        self.trouble = abs(v[1:]).reshape(len(eta), -1).max(axis=1)
        return np.append(v, eta)

    def _linearised(self, dynamics: Dynamics, path: Path) -> list[Array]:
        """Give each part's Φ, d and b, with the axes (blocks, parts, …)."""
        u, stretches = self._parts_of(path.x)
        scales = self._scales
        with self.team.together(), np.errstate(all="ignore"):
            maps = stretched(dynamics, u[:-1], self._edges, stretches, tangents=True)
            maps *= scales[:-1, None] / scales[1:, :, None]
            f = velocity(dynamics, path.ends)[0] if dynamics.dilates else np.zeros(path.ends.shape)
        flows = f * (np.diff(self._edges) * dynamics.dt / self._root_alpha)[:, None] / scales[1:]
        return [x.reshape(-1, self._parts, *x.shape[1:]) for x in (maps, flows, path.gaps)]

    def _split(self, x: Array) -> tuple[Array, Array]:
        count = self._reference.size
        return x[:count].reshape(self._reference.shape), x[count:]

    def _parts_of(self, x: Array) -> tuple[Array, Array]:
        v, eta = self._split(x)
        return self._reference + v * self._scales, np.repeat(eta / self._root_alpha, self._parts)


def stretched(
    dynamics: Dynamics, starts: Array, edges: Array, stretches: Array, tangents: bool
) -> Array:
    """Give each block's end, with its steps made longer by its share in `stretches`.

    With `tangents` it gives the end's Jacobian in the start instead.
    """

    def ends(blocks: slice, dt: Any) -> Array:
        paced = dynamics.replace(dt=dt)
        own = starts[blocks], edges[blocks.start : blocks.stop + 1]
        if not tangents:
            return paced.advance(*own)[0]
        maps = paced.propagate(*own, np.eye(dynamics.size), dynamics.unforced)[0]
        return np.ascontiguousarray(maps)

    lengths = dynamics.dt * (1 + stretches)
    if dynamics.steps.takes_dt_per_block:
        return ends(slice(0, len(starts)), lengths)
    return np.concatenate([ends(slice(j, j + 1), dt) for j, dt in enumerate(lengths)])
