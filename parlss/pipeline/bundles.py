"""Solves a rank's trajectories of a small model side by side, where that pays.

It changes no answer: see `estimators/lanes.py`.
"""

from collections.abc import Sequence

import numpy as np

from parlss.errors import ComputationError
from parlss.estimators.base import TrajectoryEstimate
from parlss.estimators.trajectory import estimate_bundle
from parlss.pipeline.jobs import Job
from parlss.pipeline.linearising import linearise, obtain_segment
from parlss.pipeline.planner import Planner
from parlss.pipeline.session import Session
from parlss.pipeline.setup import RunSetup
from parlss.runtime.loop import ChunkedLoop
from parlss.runtime.team import Team

WIDTHS = (32, 16, 8, 4)
FIXED_LANES = 2  # what a bundle costs besides its lanes, as measured on 100,000 steps
FEWEST = 3  # trajectories; the other lanes repeat them
LARGEST_BYTES = 2**29
LONGEST_SECONDS = 10.0  # as nothing of a bundle is saved until it is done
# About what a bundle saves on each trajectory and each step, and what it takes to compile.
TRAJECTORY_SECONDS, STEP_SECONDS, COMPILING_SECONDS = 0.01, 2e-8, 0.3


class Bundler:
    def __init__(self, setup: RunSetup, planner: Planner, session: Session) -> None:
        self._setup = setup
        self._planner = planner
        self._clock = session.clock
        # A team of its own, so that a bundle's failure alarms no other rank.
        self._loop = ChunkedLoop(Team(), session.progress)
        self._width: int | None = None

    def solve(self, waiting: Sequence[int]) -> dict[int, TrajectoryEstimate | None]:
        """The first few of these trajectories. None is for one that has to be solved alone."""
        if self._width is None:
            with self._clock.phase("pilot"):
                self._width = self._choose_width(len(waiting))
        indices = waiting[: self._width]
        if len(indices) < FEWEST:
            return {}
        estimates: list[TrajectoryEstimate | None]
        try:
            with np.errstate(all="ignore"):  # a lane that has departed may hold anything
                estimates = self._solve(np.resize(indices, self._width).tolist())
        except ComputationError:  # alone, each trajectory copes, or says what is wrong with it
            estimates = [None] * self._width
        if 2 * estimates.count(None) > self._width:
            self._width = 0
        return dict(zip(indices, estimates, strict=False))

    def _choose_width(self, count: int) -> int:
        setup = self._setup
        steps = setup.problem.timing.steps
        can = setup.scheme.takes_bundles and all(part.takes_bundles for part in setup.parts)
        pays = count * (TRAJECTORY_SECONDS + steps * STEP_SECONDS) > COMPILING_SECONDS
        plan = self._planner.shared(self._loop) if can and pays and count >= FEWEST else None
        if plan is None or not setup.method.columns.complete:
            return 0
        dynamics = setup.problem.dynamics
        needed = setup.demand(plan, 1).bytes_under(setup.scheme)
        room = min(LARGEST_BYTES, setup.free_bytes) / needed
        seconds = dynamics.seconds(steps, dynamics.size)
        fitting = [width for width in WIDTHS if width <= min(room, LONGEST_SECONDS / seconds)]
        return min(fitting, key=lambda width: -(-count // width) * (width + FIXED_LANES), default=0)

    def _solve(self, indices: list[int]) -> list[TrajectoryEstimate | None]:
        setup = self._setup
        job = Job(indices[0], self._loop, self._clock)
        with self._clock.phase("pilot"):
            plan, is_served = self._planner.plan_bundle(indices, self._loop)
        scheme = linearise(setup, plan, obtain_segment(setup, plan, job), job)
        with self._clock.phase("solve"):
            estimates = estimate_bundle(setup.method, setup.parts, scheme, self._loop)
        return [x if served else None for x, served in zip(estimates, is_served, strict=True)]
