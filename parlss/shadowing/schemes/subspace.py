"""Non-intrusive shadowing (Ni and Wang, 2017): v = Q a + v*, on the M leading directions Q.

    a_{j+1} = R_j a_j + b_j + η_j ΔT Q_{j+1}ᵀ f(u_{j+1}),        |v|² = |a|² + |v*|²

Time is cut into subdomains, at first one per rank. Each finds its Q and v* on an overlap before
it. Its last block is then rewritten in the next one's basis; what that basis cannot hold is the
mismatch, which `review` measures.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from parlss.core.arrays import TINY, Array, Arrays, dots
from parlss.core.errors import ComputationError
from parlss.core.findings import Finding, Kind
from parlss.core.grid import Grid
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.dynamics.velocity import velocity
from parlss.model.trajectory.tangents import carry, orthonormal, random_frame
from parlss.runtime.loop import ChunkedLoop
from parlss.runtime.team import Team
from parlss.shadowing.schemes import velocities
from parlss.shadowing.schemes.base import (
    REHEARSED,
    Footprint,
    Linearisation,
    Planning,
    Replan,
    Scheme,
    SchemeRequest,
    Sizes,
)
from parlss.shadowing.schemes.columns import Columns
from parlss.shadowing.schemes.directions import choose_directions, more_directions
from parlss.shadowing.schemes.shared import dilation_at_ends, shot_blocks
from parlss.survey.plan import PilotResult

MISMATCH = 0.2  # v may jump by this share of its typical size where two subdomains meet
SIGNIFICANT = 3.0  # the logarithm of a growth that a neutral direction does not show
RUNAWAY = 1e100  # a |v*|² beyond this means that an unstable direction lies outside the subspace
# Vectors that a block holds beside its frame: v itself, or the terms of two scores.
MORE_VECTORS = 6


@dataclass
class _Subdomain:
    blocks: range
    overlap: range
    frames: list[Array]  # at the start of each block of both, if they are kept
    first: Array  # the frame at the start of `blocks`
    last: Array  # the frame at the end of `blocks`
    following: Array  # the next subdomain's first frame; the same as `last` if there is none
    gap: Array | None = None  # times (a, probe) at the last block's start, it is the mismatch


class Subspace(Scheme):
    name = "subspace"
    holds_flow_maps = True
    calls_lapack = True
    splits_space = True

    @classmethod
    def check(cls, request: SchemeRequest) -> None:
        """It takes every model and option."""

    @classmethod
    def footprint(cls, sizes: Sizes) -> Footprint:
        vectors = sizes.directions + sizes.columns + MORE_VECTORS
        frames = sizes.state * vectors if sizes.keeps_v else 0
        return Footprint(unknowns=sizes.directions, matrices=7, entries=2, other_numbers=frames)

    @classmethod
    def plan(cls, pilot: PilotResult, planning: Planning) -> PilotResult:
        grid = Grid(planning.steps, pilot.block_steps)
        directions, overlap = choose_directions(
            planning.dynamics, pilot.start, grid, planning.request, planning.team
        )
        subdomains = min(planning.team.size, grid.blocks)
        return replace(pilot, directions=directions, overlap=overlap, subdomains=subdomains)

    @classmethod
    def rehearse(cls, dynamics: Dynamics, u: Array, columns: Columns) -> None:
        if dynamics.derivatives.carry:
            frame = np.eye(dynamics.size, min(dynamics.size, REHEARSED))
            unscaled = dynamics.rescaled(np.ones(dynamics.size))
            unscaled.carry(u[None], np.arange(1), frame, columns.dp[:, :0], keeps=False)

    def linearise(self, loop: ChunkedLoop) -> Linearisation:
        pilot = self.given.pilot
        self._count = pilot.directions
        self._space = self.dynamics.space
        self._interpolates_velocity = (
            self.dynamics.dilates and self.dynamics.traits.is_costly_to_start and not pilot.slips
        )
        self._subdomains: list[_Subdomain] = []
        parts = []
        for start, stop in pairwise(pilot.bounds(self.segment.grid.blocks)):
            if start in self.segment.blocks:
                parts.append(self._add_subdomain(range(start, stop), loop))
        rows = parts[0]
        if len(parts) > 1:
            rows = {name: np.concatenate([part[name] for part in parts]) for name in rows}
        return shot_blocks(self.given, rows)

    def _add_subdomain(self, blocks: range, loop: ChunkedLoop) -> Arrays:
        pilot = self.given.pilot
        kind = f"subspace_{pilot.directions}_{pilot.subdomains}_{int(self.given.keeps_v)}"
        kind += self.given.columns.suffix
        overlap = range(max(0, blocks.start - pilot.overlap), blocks.start)
        guess = self._first_frame(overlap.start)
        before, first = loop.run(
            f"overlap_{kind}_{blocks.start}",
            overlap,
            partial(self._compute, None),
            guess,
            guess.nbytes,
        )
        rows, last = loop.run(
            kind, blocks, partial(self._compute, blocks.stop), first, first.nbytes
        )
        if self._interpolates_velocity:
            durations = np.diff(self.segment.grid.edges(blocks)) * self.dynamics.dt
            f, J = self._velocity(blocks.start)
            start = self._space.total(f @ first[:, : self._count]), J
            rows["d"] *= self.given.root_alpha
            velocities.fill_in(rows, blocks, durations, start)
            rows["d"] /= self.given.root_alpha
        frames = [*before.get("frames", ()), *rows.pop("frames", ())]
        self._subdomains.append(_Subdomain(blocks, overlap, frames, first, last, last))
        return rows

    def _first_frame(self, block: int) -> Array:
        # Starting with f in the subspace keeps it there, as the dilation needs.
        f = self._velocity(block)[0].T if self.dynamics.dilates else None
        Q = random_frame(self.dynamics.size, self._count, f, self._space)
        return np.hstack([Q, np.zeros((len(Q), self.given.columns.count))])

    def _velocity(self, node: int) -> tuple[Array, Array]:
        state, step, _ = self.segment.at(range(node, node))
        f, J = velocity(self.dynamics, state, step)
        return f / self.dynamics.scales.at(state), J

    def _dilation(self, part: range, stop: int | None) -> tuple[Array, Array]:
        """Give d and `delayed`.

        They are zero in an overlap (no `stop`), and where they are filled in later.
        """
        if stop and not self._interpolates_velocity:
            return dilation_at_ends(self.given, part)
        d = np.zeros((len(part), self.dynamics.size))
        delayed = np.zeros((len(part), self.dynamics.objectives))
        for j, block in enumerate(part):
            if stop and velocities.is_measured(block, stop):
                d[j : j + 1], delayed[j : j + 1] = dilation_at_ends(self.given, part[j : j + 1])
        return d, delayed

    def _compute(self, stop: int | None, part: range, frame: Array) -> tuple[Arrays, Array]:
        total = self._space.total
        columns = self.given.columns
        M = self._count
        states, edges, means = self.segment.at(part)
        stretch = states, edges, means if self.segment.exact else None
        found = carry(self.dynamics, stretch, frame, columns.dp, keeps=True)
        d, delayed = self._dilation(part, stop)
        forced = np.concatenate([frame[None, :, M:], found.frames[:-1, :, M:]]) @ columns.probes
        rows = {
            "F": -found.triangles[..., :M],
            "forcing": found.triangles[..., M:],
            "d": total((d[:, None] @ found.frames[..., :M])[:, 0]),
            "remainder": total(dots(forced, forced)),
            "at_start": found.slopes[..., :M],
            "direct": found.slopes[..., M:],
            "delayed": delayed,
        }
        if self.given.keeps_v:
            rows["frames"] = np.concatenate([frame[None], found.frames[:-1]])
        return rows, found.frames[-1].copy()

    def join(self, team: Team) -> list[Finding]:
        findings = self._check_directions(team)
        firsts = [subdomain.first for subdomain in self._subdomains]
        followers = [*firsts[1:], team.shift(firsts[0], by=-1)]
        for subdomain, following in zip(self._subdomains, followers, strict=True):
            if subdomain.blocks.stop < self.segment.grid.blocks:
                self._rewrite_last_block(subdomain, following)
        return findings

    def _rewrite_last_block(self, subdomain: _Subdomain, following: Array) -> None:
        M = self._count
        j = subdomain.blocks[-1] - self.segment.blocks.start
        Q = following[:, :M]
        blocks = self.rows.blocks
        # The block's end, for each a at its start and for each column.
        end = subdomain.last[:, :M] @ np.hstack([-blocks.F[j], self.rows.forcing[j]])
        end[:, M:] += subdomain.last[:, M:] - following[:, M:]
        inside = self._space.total(Q.T @ end)
        blocks.F[j] = -inside[:, :M]
        blocks.d[j] = self._space.total(Q.T @ (subdomain.last[:, :M] @ blocks.d[j]))
        self.rows.forcing[j] = inside[:, M:]
        outside = end - Q @ inside
        subdomain.following = following
        gap = np.hstack([outside[:, :M], outside[:, M:] @ self.given.columns.probes])
        subdomain.gap = orthonormal(gap, self._space)[1] if self._space.size > 1 else gap

    def weakest_growth(self, team: Team, skipped: int = 0) -> float:
        """Collective. Give the logarithm of the weakest growth, after any `skipped` blocks."""
        factors = abs(self.rows.blocks.F[skipped:].diagonal(axis1=1, axis2=2))
        return float(team.sum(np.log(np.maximum(factors, TINY)).sum(axis=0)).min())

    def _check_directions(self, team: Team) -> list[Finding]:
        M = self._count
        size = self.dynamics.whole_size
        if size == M:
            return []
        unsettled = max(0, self.segment.grid.blocks // 8 - self.segment.blocks.start)
        weakest = self.weakest_growth(team, unsettled)
        has_run_away = team.max(np.asarray(self.rows.remainder).max()) > RUNAWAY
        if weakest < -SIGNIFICANT and not has_run_away:
            return []
        if not self.given.request.directions:
            directions = more_directions(M, size, self.given.request)
            raise Replan(replace(self.given.pilot, directions=directions))
        remedy = "raise --directions, or drop it to let parlss choose"
        if weakest > SIGNIFICANT or has_run_away:
            raise ComputationError(f"{M} directions are too few: none of them is stable; {remedy}")
        message = f"none of the {M} directions is clearly stable, so there may be too few; {remedy}"
        return [Finding(Kind.FEW_DIRECTIONS, message, voids=True)]

    def review(self, v: Array, probe: int, team: Team) -> list[Finding]:
        worst = 0.0
        M = self._count
        for subdomain in self._subdomains:
            if subdomain.gap is not None:
                a = v[subdomain.blocks[-1] - self.segment.blocks.start]
                mismatch = subdomain.gap[:, :M] @ a + subdomain.gap[:, M + probe]
                worst = max(worst, float(np.linalg.norm(mismatch)))
        typical = np.sqrt(team.sum(self.squared_size(v, probe).sum()) / self.segment.grid.blocks)
        if (worst := float(team.max(worst))) <= MISMATCH * typical:
            return []
        message = (
            f"v jumps by {worst / typical:.0%} of its size where two ranks' subspaces meet; raise "
            "--directions, or use fewer ranks for each trajectory"
        )
        return [Finding(Kind.MISMATCH, message, voids=True)]

    def physical_v(self, v: Array, mixture: Array) -> Array | None:
        if not self.given.keeps_v:
            return None
        scales = self.dynamics.scales.at(self.segment.at(self.segment.blocks)[0])
        nodes = zip(self.node_frames(), v, strict=True)
        return np.array([frame @ np.append(a, mixture) for frame, a in nodes]) * scales

    def node_frames(self) -> list[Array]:
        """Give Q and v*, side by side, at each of this rank's nodes."""
        frames = [
            frame
            for subdomain in self._subdomains
            for frame in subdomain.frames[len(subdomain.overlap) :]
        ]
        return [*frames, self._subdomains[-1].following]

    def pull_back(
        self, z: Array, weights: Array, sources: tuple[Array, Array] | None = None
    ) -> Iterator[tuple[range, Array]]:
        """Pull back as any scheme does.

        `sources` add their products with v* at each block's two ends.
        """
        M = self._count
        offset = self.segment.blocks.start
        for subdomain in self._subdomains:
            costate = np.zeros(self.dynamics.size)
            ends = [*subdomain.frames[1:], subdomain.following]
            for j in reversed(range(subdomain.overlap.start, subdomain.blocks.stop)):
                own = j in subdomain.blocks
                Q = ends[j - subdomain.overlap.start][:, :M]
                row = j - offset if own else 0
                if own and sources:
                    costate += sources[1][row]
                # A block of the overlap has no row, so nothing there adds to the costate.
                inside = z[row] if own else np.zeros(M)
                on_means = weights[row : row + 1] if own else np.zeros_like(weights[:1])
                costate += Q @ (inside - self._space.total(Q.T @ costate))
                states, edges, _ = self.segment.at(range(j, j + 1))
                scales = self.dynamics.scales.at(states)
                start, gradient = self.dynamics.pull_back(
                    states[:1], edges, costate / scales[1:], on_means
                )
                costate = start[0] * scales[0]
                if own and sources:
                    costate += sources[0][row]
                credited = max(j, subdomain.blocks.start)
                yield range(credited, credited + 1), gradient
