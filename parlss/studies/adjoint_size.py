"""Sizes a solve by the adjoint to the seconds and the memory that it may take.

Its cost rests on the number of directions that `subspace` must carry, which a short walk finds.
"""

from dataclasses import dataclass

import numpy as np

from parlss.core.grid import Grid
from parlss.runtime.record import broadcast_record
from parlss.runtime.resources import free_memory
from parlss.shadowing.capacity import Demand
from parlss.shadowing.schemes import FEW_VARIABLES
from parlss.shadowing.schemes.base import SchemeRequest, Sizes
from parlss.shadowing.schemes.directions import choose_directions
from parlss.shadowing.schemes.subspace import Subspace
from parlss.studies.study import Study
from parlss.survey.plan import PilotResult
from parlss.survey.record import FEWEST_BLOCKS

PULL_BACK_COST = 4.0  # in steps, for each objective
SECONDS_PER_FLOP = 1e-10  # of dense algebra
BYTES_PER_SECOND = 1e8  # a solve may hold this much for each second that it has, as memory is slow


@dataclass(frozen=True)
class AdjointSize:
    directions: int
    block: int  # steps
    step_seconds: float  # nominal, on one core
    step_bytes: float

    @property
    def least_steps(self) -> int:
        return FEWEST_BLOCKS * self.block

    def steps_in(self, seconds: float, study: Study) -> int:
        """Collective. Give the steps that all the ranks together can take, and hold."""
        room = min(free_memory(study.team) / 2, BYTES_PER_SECOND * seconds)
        each = min(seconds / self.step_seconds, float(study.team.min(room)) / self.step_bytes)
        return int(each * study.team.size)


def adjoint_size(study: Study, pilot: PilotResult, seconds: float) -> AdjointSize | None:
    """Collective. Give None if even the shortest solve would take more than these seconds."""
    dynamics = pilot.apply(study.problem.dynamics)
    size = dynamics.whole_size
    block = max(1, round(pilot.natural_steps))

    def with_directions(count: int) -> AdjointSize:
        passes = PULL_BACK_COST * (dynamics.objectives + 1) / dynamics.cost.tangent_share
        algebra = SECONDS_PER_FLOP * count**2 * (4 * size + 20 * count) / block
        demand = Demand(Sizes(size, count, 1, True), Grid(FEWEST_BLOCKS * block, block))
        step_bytes = demand.bytes_under(Subspace) / demand.grid.steps
        step_seconds = dynamics.cost.nominal_seconds(1, int(count + passes)) + algebra
        return AdjointSize(count, block, step_seconds, step_bytes)

    def fits(found: AdjointSize) -> bool:
        return found.least_steps * found.step_seconds <= seconds * study.team.size

    found = {"directions": size}
    if size > FEW_VARIABLES:
        most = next((n for n in range(size) if not fits(with_directions(n))), np.inf)
        with study.team.together():
            if study.team.is_first and most:
                request = SchemeRequest(dynamics.traits.has_field, None, None, has_arrays=True)
                grid = Grid(FEWEST_BLOCKS * block, block)
                walked = choose_directions(dynamics, pilot.start, grid, request, study.team, most)
                found["directions"] = walked[0]
    sized = with_directions(broadcast_record(study.team, found)["directions"])
    return sized if fits(sized) else None
