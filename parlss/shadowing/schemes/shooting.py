"""Multiple shooting (Blonigan and Wang, 2018): a block is k steps, differentiated exactly.

    v_{j+1} = Φ_j v_j + b_j + η_j ΔT f(u_{j+1})

Each variable is measured on its own scale. η is a ratio of times, so it has none.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from parlss.core.arrays import Array, Arrays
from parlss.core.findings import Finding, Kind
from parlss.core.grid import Grid
from parlss.model.trajectory.tangents import scaled_tangents
from parlss.runtime.advice import advise
from parlss.runtime.loop import ChunkedLoop
from parlss.shadowing.schemes.base import (
    Footprint,
    Linearisation,
    Planning,
    Scheme,
    SchemeRequest,
    Sizes,
)
from parlss.shadowing.schemes.directions import choose_directions
from parlss.shadowing.schemes.shared import (
    NOTABLE_SECONDS,
    cached_parts,
    dilation_at_ends,
    refuse_directions,
    shot_blocks,
)
from parlss.survey.plan import PilotResult

# The subspace scheme is advised if it needs FEWER times fewer directions, which takes under a third
# of the time. It is tried only if that leaves at least LEAST_COMPARED directions.
FEWER, LEAST_COMPARED = 4, 8


class Shooting(Scheme):
    name = "shooting"
    holds_flow_maps = True

    @classmethod
    def check(cls, request: SchemeRequest) -> None:
        refuse_directions(cls.name, request)

    @classmethod
    def footprint(cls, sizes: Sizes) -> Footprint:
        return Footprint(unknowns=sizes.state, matrices=7, entries=2)

    @classmethod
    def plan(cls, pilot: PilotResult, planning: Planning) -> PilotResult:
        dynamics = planning.dynamics
        seconds = dynamics.cost.seconds(planning.steps, dynamics.size)
        most = dynamics.size // FEWER
        if not planning.request.is_open or seconds < NOTABLE_SECONDS or most < LEAST_COMPARED:
            return pilot
        grid = Grid(planning.steps, pilot.block_steps)
        count = choose_directions(
            dynamics, pilot.start, grid, planning.request, planning.team, most
        )[0]
        if count >= most:
            return pilot
        message = (
            f"--scheme subspace would be over three times faster: it needs about {count} of the "
            f"{dynamics.size} directions"
        )
        advise(message, seconds_left=seconds / planning.team.size)
        return replace(pilot, findings=[*pilot.findings, Finding(Kind.FASTER_SCHEME, message)])

    def linearise(self, loop: ChunkedLoop) -> Linearisation:
        dp = self.given.columns.dp
        m = self.dynamics.size
        initial = -np.eye(m, m + dp.shape[1])  # negated, which gives F = −Φ for nothing

        def compute(part: range, carry: Array) -> tuple[Arrays, Array]:
            states, edges, _ = self.segment.at(part)
            known = self.segment.advanced(part)
            ends, slopes = scaled_tangents(self.dynamics, states, edges, initial, dp, known)
            d, delayed = dilation_at_ends(self.given, part)
            rows = {"F": ends[:, :, :m], "forcing": ends[:, :, m:], "d": d, "delayed": delayed}
            return rows | {"at_start": -slopes[:, :, :m], "direct": slopes[:, :, m:]}, carry

        kind = self.name + self.given.columns.suffix
        node = self.segment.states[0]
        block_bytes = initial.shape[1] * node.nbytes
        seconds = self.dynamics.cost.seconds(self.segment.grid.block, initial.shape[1])
        rows, _ = loop.run(
            kind, self.segment.blocks, compute, np.zeros(0), block_bytes, block_seconds=seconds
        )
        return shot_blocks(self.given, rows)

    def physical_v(self, v: Array, mixture: Array) -> Array:
        return v * self.dynamics.scales.at(self.segment.at(self.segment.blocks)[0])

    def pull_back(self, z: Array, weights: Array) -> Iterator[tuple[range, Array]]:
        for part, rows in cached_parts(self.given):
            states, edges, _ = self.segment.at(part)
            costates = z[rows] / self.dynamics.scales.at(states[1:])
            yield part, self.dynamics.pull_back(states[:-1], edges, costates, weights[rows])[1]
