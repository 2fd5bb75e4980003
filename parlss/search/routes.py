"""Where a search gets its slopes, and how hard it works at them.

An ensemble that moves every entry serves while that is cheap. For more entries, shadowing's adjoint
goes first. Once it predicts badly, or has nothing more to offer in chaos, where it is biased, an
ensemble measures the slopes along the few directions that it shows to matter.
"""

import os
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from parlss.arrays import TINY, Array
from parlss.errors import ComputationError, TooLarge
from parlss.findings import Finding
from parlss.pilot.survey import FEWEST_BLOCKS, PilotResult
from parlss.pipeline.flow import solve
from parlss.pipeline.problem import Problem
from parlss.pipeline.session import Session
from parlss.search.simulator import Point, Simulator, Slopes
from parlss.search.unknowns import Unknowns

CHEAP_SECONDS = 2.0  # nominal: an ensemble that takes no longer is not worth an adjoint's compiling
LAST_SHARE = 1 / 16  # of the budget: one that takes no more gets the last word
FEW = 32  # unknowns, of which an adjoint would leave an ensemble hardly fewer directions
PULL_BACK_COST = 4.0  # of a step, for each objective
NARROWEST = 1 / 64  # of the first spread, which leaves a bias of a millionth
# More work goes with a narrower spread, at the rate that keeps its bias in step with the noise
# (Kiefer and Wolfowitz, 1952).
NARROWING = 1 / 6
DIGITS = 4  # of an adjoint's slopes. Chaos would magnify the last ones, which vary with the ranks.

Leading = Callable[[Point, Slopes], Array]  # the directions that matter, as columns


class Routes:
    """Collective."""

    def __init__(
        self,
        problem: Problem,
        pilot: PilotResult,
        session: Session,
        simulator: Simulator,
        unknowns: Unknowns,
    ) -> None:
        self._problem = problem
        self._session = session
        self._simulator = simulator
        self._unknowns = unknowns
        self._steps = max(2 * FEWEST_BLOCKS * round(pilot.natural_steps), problem.timing.spinup)
        dynamics = problem.dynamics
        count = len(unknowns.entries)
        self._whole_seconds = simulator.least_work(count) * dynamics.replica_seconds
        self._columns = min(dynamics.size, 32) + min(dynamics.objectives, count)
        passes = PULL_BACK_COST * dynamics.objectives / dynamics.tangent_cost
        self._adjoint_seconds = dynamics.nominal_seconds(self._steps, int(self._columns + passes))
        is_worth = self._whole_seconds > max(CHEAP_SECONDS, self._adjoint_seconds / 2)
        is_worth &= dynamics.pulls_back and count > FEW
        self.route = "shadowing" if is_worth else "brute force"
        self._adjoint: tuple[Point, Slopes] | None = None
        self._is_exact = False
        self._solves = 0
        self._spread = 1.0  # of the unknowns' first
        self.work = 0.0  # of an ensemble
        self.tangent_steps = 0  # in all, with each tangent and adjoint as a simulation
        self.findings: list[Finding] = []

    def slopes(self, point: Point, leading: Leading) -> Slopes:
        if self.route != "brute force" and self._is_stale(point):
            self._solve(point)
        if self._adjoint is None or self.route == "brute force":
            return self._ensemble(point, None, None)
        adjoint = self._adjoint[1]
        if self.route == "shadowing":
            return adjoint
        return self._ensemble(point, adjoint, leading(point, adjoint))

    def sharpen(self, factor: float) -> None:
        """Cut the noise's variance by about this."""
        self.work *= factor ** (1 / (1 - 2 * NARROWING))
        self._spread /= factor ** (NARROWING / (1 - 2 * NARROWING))

    def narrow(self, factor: float) -> bool:
        """False if there is no spread left to cut."""
        if self.route == "shadowing" or self._spread <= NARROWEST:
            return False
        self._spread /= factor
        return True

    def distrust(self) -> None:
        """Its slopes have predicted badly."""
        if self.route == "shadowing":
            self.route = "combined"

    def improve(self, point: Point) -> bool:
        """Its slopes have nothing more to offer. False if no others would."""
        if self.route == "shadowing" and not self._is_exact:
            self.route = "combined"
        elif self.route != "combined":
            return False
        elif self._whole_seconds < LAST_SHARE * self._problem.options.budget:
            self.route = "brute force"
        elif self._adjoint and self._has_moved(point):
            self._adjoint = None
        else:
            return False
        return True

    def _has_moved(self, point: Point) -> bool:
        return self._adjoint is None or not np.array_equal(self._adjoint[0].p, point.p)

    def _is_stale(self, point: Point) -> bool:
        """An adjoint that only shows directions is kept, unless a new one costs little."""
        work = max(self.work, self._simulator.least_work(1))
        is_cheap = self._adjoint_seconds < 4 * work * self._problem.dynamics.replica_seconds
        is_wanted = self._adjoint is None or self.route == "shadowing" or is_cheap
        return is_wanted and self._has_moved(point)

    def _ensemble(self, point: Point, adjoint: Slopes | None, span: Array | None) -> Slopes:
        unknowns = self._unknowns
        while True:
            widths = self._spread * unknowns.spreads * unknowns.units(point.p)
            widths = np.minimum(widths, np.diff(unknowns.bounds, axis=0)[0] / 2)
            basis = np.eye(len(widths)) if span is None else np.linalg.qr(span / widths[:, None])[0]
            moves = widths[:, None] * basis
            spans = np.diff(unknowns.bounds, axis=0)[0]
            shrinking = max(1.0, (2 * abs(moves).sum(axis=1) / spans).max())
            found = self._simulator.rises(point, unknowns, moves / shrinking, self.work)
            if found is not None:
                break
            if self._spread < NARROWEST**2:
                raise ComputationError(
                    f"no move of the parameters gives a mean: {self._simulator.failure}"
                )
            self._spread /= 4
        rises, noise, self.work = found
        duals = shrinking * basis.T / widths
        if adjoint is None:
            return Slopes("brute force", rises @ duals, noise, duals)
        misses = rises - adjoint.matrix @ moves / shrinking
        return Slopes("combined", adjoint.matrix + misses @ duals, noise, duals, moves)

    def _solve(self, point: Point) -> None:
        problem = self._problem
        self._simulator.require_seconds(self._adjoint_seconds)
        self._solves += 1
        given = problem.options
        folder = given.checkpoint and os.path.join(given.checkpoint, f"adjoint-{self._solves}")
        options = replace(
            given, scheme="auto", check=False, checkpoint=folder, output=None, plot=None
        )
        timing = replace(problem.timing, steps=self._steps, chosen=[])
        dynamics = problem.dynamics.replace(parameters=point.p)
        try:
            with self._session.on_fresh_team() as session:
                part = replace(problem, options=options, timing=timing, dynamics=dynamics)
                result = solve(part, session)[0]
        except (ComputationError, TooLarge) as error:
            message = f"the adjoint failed, so an ensemble took over: {error}"
            self.findings.append(Finding("adjoint", message))
            self.route = "brute force"
            return
        self.tangent_steps += timing.spinup + self._steps * (1 + self._columns)
        varied = problem.model.layout.subset(problem.varied)
        matrix = np.array([varied.flatten(row) for row in result.sensitivity.values()])
        sizes = abs(matrix * self._unknowns.reach).max(axis=1, keepdims=True) + TINY
        sizes = 2 ** np.round(np.log2(sizes)) / self._unknowns.reach
        matrix = np.round(matrix / sizes, DIGITS) * sizes
        self._is_exact = all(x == "exact" for row in result.trust.values() for x in row.values())
        self._adjoint = point, Slopes("shadowing", matrix, matrix.T[:0], matrix[:0])
