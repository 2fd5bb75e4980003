"""For many unknowns, shadowing's adjoint is the regression's first guess at the slopes.

The route `shadowing` takes them as they are. Once they predict badly, or have nothing more to offer
in chaos, where they are biased, the route is `combined`: runs measure the slopes along the few
directions that the adjoint shows to matter. The route `brute force` measures all of them.
"""

import zlib
from dataclasses import replace

import numpy as np

from parlss.core.arrays import TINY, Array
from parlss.core.errors import ComputationError, TooLarge
from parlss.core.findings import Finding, Kind
from parlss.runs.runner import Runner
from parlss.studies.adjoint_size import adjoint_size
from parlss.studies.solve import solve
from parlss.studies.study import Study
from parlss.survey.plan import PilotResult

CHEAP_SECONDS = 2.0  # runs in all directions that take no longer are not worth an adjoint
LAST_SHARE = 1 / 16  # if they take no more than this share of the budget, they get the last word
FEW = 32  # of so few unknowns, an adjoint would leave the runs hardly fewer directions
DIGITS = 4  # the slopes are rounded, as chaos would magnify the digits that vary with the ranks


class Adjoint:
    """Collective. Chooses the route, and keeps the latest adjoint's `slopes` (means, unknowns)."""

    def __init__(self, study: Study, pilot: PilotResult | None, runner: Runner, count: int) -> None:
        self.route = "brute force"
        self.slopes: Array | None = None
        self.steps = 0  # in all, with each tangent and adjoint as a run
        self.findings: list[Finding] = []
        self._study = study
        self._runner = runner
        self._at = np.zeros(0)  # the parameters of `slopes`
        self._is_exact = False
        dynamics = study.problem.dynamics
        if not pilot or not dynamics.derivatives.pull_back or count <= FEW:
            return
        cost = dynamics.cost
        self._whole_seconds = runner.lengths.size(0, 4 * count).work * cost.replica_seconds
        # A regression on very many unknowns takes long by itself.
        self._whole_seconds += 1e-8 * count**3
        if self._whole_seconds <= CHEAP_SECONDS:
            return
        most = min(2 * self._whole_seconds, study.budget.planned / 2)
        if size := adjoint_size(study, pilot, most):
            self.route = "shadowing"
            self._length = max(size.least_steps, runner.lengths.shortest)
            self._columns = size.directions + min(dynamics.objectives, count)
            self.seconds = self._length * size.step_seconds

    def is_stale(self, p: Array, work: float) -> bool:
        """Tell whether to solve at p.

        An adjoint that only shows directions is kept, unless it costs little beside a round's work.
        """
        if self.route == "brute force" or np.array_equal(self._at, p):
            return False
        is_cheap = self.seconds < 4 * work * self._runner.dynamics.cost.replica_seconds
        return self.slopes is None or self.route == "shadowing" or is_cheap

    def distrust(self) -> None:
        """Note that the slopes have predicted badly."""
        if self.route == "shadowing":
            self.route = "combined"

    def improve(self, p: Array) -> bool:
        """Turn to better slopes, as these have nothing more to offer. False if there are none."""
        if self.route == "shadowing" and not self._is_exact:
            self.route = "combined"
        elif self.route != "combined":
            return False
        elif self._whole_seconds < LAST_SHARE * self._study.budget.planned:
            self.route = "brute force"
            self.slopes = None
        elif not np.array_equal(self._at, p):
            self.slopes = None
        else:
            return False
        return True

    def solve(self, p: Array, units: Array) -> None:
        problem = self._study.problem
        spinup = self._runner.lengths.spinup
        start = spinup * problem.timing.dt
        timing = replace(problem.timing, steps=self._length, spinup=spinup, start=start)
        dynamics = problem.dynamics.replace(parameters=p, start=start)
        there = replace(problem, timing=timing, dynamics=dynamics)
        folder = f"adjoint-{zlib.crc32(p.tobytes()):08x}-{spinup}"
        try:
            with self._study.inner(folder, there, scheme="auto", check=False) as study:
                table = solve(study).table
        except (ComputationError, TooLarge) as error:
            message = f"the adjoint failed, so plain runs took over: {error}"
            self.findings.append(Finding(Kind.FAILED_ROUTE, message, subject="adjoint"))
            self.route = "brute force"
            self.slopes = None
            return
        self.steps += spinup + self._length * (1 + self._columns)
        sizes = abs(table.sensitivity * units).max(axis=1, keepdims=True) + TINY
        sizes = 2 ** np.round(np.log2(sizes)) / units
        self.slopes = np.round(table.sensitivity / sizes, DIGITS) * sizes
        self._at = p
        self._is_exact = bool((table.trust == "exact").all())
