"""Gives each trajectory its plan. On a small model, the first one's pilot serves all that are
like it, as a pilot would cost more than the rest of a short trajectory.

Whether it does depends on those two trajectories alone, and so on no count of ranks or lanes.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parlss.arrays import Array, leading
from parlss.model.compiled_steps import SMALL_STATE
from parlss.pipeline.piloting import plan_for_scheme
from parlss.pipeline.setup import RunSetup
from parlss.runtime.loop import ChunkedLoop
from parlss.trajectory.integrate import initial_states, orbit
from parlss.trajectory.pilot import PilotResult, PilotSample, spin_up

# Two surveys of one attractor have each variable's spread within this factor, and its means
# within this many spreads. All of 640 pairs on Lorenz 63 did.
ALIKE = 2.0


class Planner:
    """It works on a group's first rank. Each group runs the first trajectory's pilot for itself."""

    def __init__(self, setup: RunSetup) -> None:
        self._setup = setup
        self._dynamics = setup.problem.dynamics
        self._first: tuple[PilotResult, PilotSample] | None = None

    def plan(self, index: int, loop: ChunkedLoop) -> PilotResult:
        if index == 0:
            self._first = plan_for_scheme(self._setup, 0, loop)
            return self._first[0]
        if self.shared(loop):  # the checkpoint's spin-up is that of a trajectory's own pilot
            plan, is_alike = self._follow(self._starts([index])[0], loop.unsaved())
            if is_alike:
                return plan
        return plan_for_scheme(self._setup, index, loop)[0]

    def plan_bundle(self, indices: Sequence[int], loop: ChunkedLoop) -> tuple[PilotResult, Array]:
        """The `shared` plan with these trajectories in its lanes, and which of them it serves."""
        return self._follow(self._starts(indices).T, loop)

    def shared(self, loop: ChunkedLoop) -> PilotResult | None:
        """The first trajectory's plan, if it found plain chaos, with nothing to doubt."""
        dynamics = self._dynamics
        if not dynamics.exact or not dynamics.smooth or dynamics.size > SMALL_STATE:
            return None
        self._first = self._first or plan_for_scheme(self._setup, 0, loop.unsaved())
        plan = self._first[0]
        is_special = plan.findings or plan.walls.size or plan.unbounded.size or plan.conserves
        return plan if plan.is_chaotic and not is_special else None

    def _starts(self, indices: Sequence[int]) -> Array:
        problem = self._setup.problem
        at_zero = self._dynamics.replace(start=0.0)
        return initial_states(at_zero, problem.model.u0.ravel(), problem.options.seed, indices)

    @np.errstate(over="ignore", invalid="ignore")  # a blow-up is reported, once, in words
    def _follow(self, u: Array, loop: ChunkedLoop) -> tuple[PilotResult, Array]:
        assert self._first
        plan, sample = self._first
        plan = replace(plan, is_borrowed=True)
        dynamics = plan.apply(self._dynamics)
        start, _, magnitudes = spin_up(dynamics, u, self._setup.problem.timing.spinup, loop)
        states = orbit(dynamics, start, sample.edges)[0]
        spread = leading(sample.states.std(axis=0), u)
        offsets = abs(states.mean(axis=0) - leading(sample.states.mean(axis=0), u))
        spreads = states.std(axis=0)
        is_alike = (offsets <= ALIKE * spread) & (spreads <= ALIKE * spread)
        is_alike &= spread <= ALIKE * spreads
        return replace(plan, start=start, magnitudes=magnitudes), is_alike.all(axis=0)
