"""Where a search gets its slopes, and how hard it works at them.

An ensemble that moves every entry serves while that is cheap. For more entries, shadowing's adjoint
goes first. Once it predicts badly, or has nothing more to offer in chaos, where it is biased, an
ensemble measures the slopes along the few directions that it shows to matter.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from parlss.core.arrays import TINY, Array, rms
from parlss.core.errors import ComputationError, TooLarge
from parlss.core.findings import Finding, Kind
from parlss.shadowing.schemes import FEW_VARIABLES
from parlss.studies.search.simulator import NoSlopes, Point, Simulator, Slopes
from parlss.studies.search.unknowns import Unknowns
from parlss.studies.solve import solve
from parlss.studies.study import Study
from parlss.survey.plan import PilotResult
from parlss.survey.record import FEWEST_BLOCKS

CHEAP_SECONDS = 2.0  # nominal: an ensemble that takes no longer is not worth an adjoint's compiling
LAST_SHARE = 1 / 16  # of the budget: one that takes no more gets the last word
FEW = 32  # unknowns, of which an adjoint would leave an ensemble hardly fewer directions
PULL_BACK_COST = 4.0  # of a step, for each objective
NARROWEST = 1 / 64  # of the first spread, which leaves a bias of a millionth
# From so many times its least work, an ensemble's spread narrows, at the rate that keeps its bias
# in step with its noise (Kiefer and Wolfowitz, 1952).
NARROWS_FROM, NARROWING = 16, 1 / 6
MOST_TRIES = 6  # of an ensemble that fails, each with a quarter of the spread
DIGITS = 4  # of an adjoint's slopes. Chaos would magnify the last ones, which vary with the ranks.

Leading = Callable[[Point, Slopes], Array]  # the directions that matter, as columns


@dataclass(frozen=True)
class _Pool:
    """The slopes of an ensemble, or of several around nearly the same centre."""

    slopes: Slopes
    centre: Array
    work: float
    spread: float

    def joined(self, new: "_Pool") -> "_Pool":
        share = new.work / (new.work + self.work)
        old = self.slopes
        matrix = old.matrix + share * (new.slopes.matrix - old.matrix)
        widening = np.linalg.norm(old.duals) / np.linalg.norm(new.slopes.duals)
        noise = np.vstack([(1 - share) * widening * old.noise, share * new.slopes.noise])
        centre = self.centre + share * (new.centre - self.centre)
        slopes = replace(new.slopes, matrix=matrix, noise=noise)
        return _Pool(slopes, centre, new.work + self.work, self.spread)


class Routes:
    """Collective."""

    def __init__(
        self,
        study: Study,
        pilot: PilotResult,
        simulator: Simulator,
        unknowns: Unknowns,
    ) -> None:
        self._study = study
        self._problem = problem = study.problem
        self._simulator = simulator
        self._unknowns = unknowns
        self._steps = max(FEWEST_BLOCKS * round(pilot.natural_steps), simulator.shortest)
        dynamics = problem.dynamics
        count = len(unknowns.entries)
        self._whole_seconds = simulator.least_work(count) * dynamics.cost.replica_seconds
        self._columns = min(dynamics.size, FEW_VARIABLES) + min(dynamics.objectives, count)
        passes = PULL_BACK_COST * dynamics.objectives / dynamics.cost.tangent_share
        self._adjoint_seconds = dynamics.cost.nominal_seconds(
            self._steps, int(self._columns + passes)
        )
        is_worth = self._whole_seconds > max(CHEAP_SECONDS, self._adjoint_seconds / 2)
        is_worth &= bool(dynamics.derivatives.pull_back) and count > FEW
        self.route = "shadowing" if is_worth else "brute force"
        self._adjoint: tuple[Point, Slopes] | None = None
        self._pool: _Pool | None = None
        self._is_exact = False
        self._solves = 0
        self._spread = 1.0  # of the unknowns' first
        self.work = self._least = 0.0  # of an ensemble
        self.last_change = np.zeros(count)
        self.tangent_steps = 0  # in all, with each tangent and adjoint as a simulation
        self.findings: list[Finding] = []

    def slopes(self, point: Point, leading: Leading, nearness: float) -> Slopes:
        """An earlier ensemble still counts if it was within `nearness` of its own spread."""
        if self.route != "brute force" and self._is_stale(point):
            self._solve(point)
        if self._adjoint is None or self.route == "brute force":
            return self._pooled(point, nearness)
        adjoint = self._adjoint[1]
        if self.route == "shadowing":
            return adjoint
        found = self._ensemble(point, self.work, leading(point, adjoint)).slopes
        unmeasured: Array = adjoint.matrix - adjoint.matrix @ found.moves @ found.duals
        return replace(found, route="combined", matrix=found.matrix + unmeasured)

    def sharpen(self, factor: float) -> None:
        """Cut the noise's variance by about this."""
        if self.work >= NARROWS_FROM * self._least:
            factor **= 1 / (1 - 2 * NARROWING)
            self._spread /= factor**NARROWING
        self.work *= factor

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
        is_cheap = self._adjoint_seconds < 4 * work * self._problem.dynamics.cost.replica_seconds
        is_wanted = self._adjoint is None or self.route == "shadowing" or is_cheap
        return is_wanted and self._has_moved(point)

    def _pooled(self, point: Point, nearness: float) -> Slopes:
        x, pool = point.p[self._unknowns.entries], self._pool
        is_near = pool and rms(pool.slopes.duals @ (x - pool.centre)) <= nearness
        if not (pool and is_near and pool.spread == self._spread):
            pool = self._ensemble(point, self.work)
        elif self.work > 1.1 * pool.work:
            more = self._ensemble(point, self.work - pool.work)
            pool = pool.joined(more) if more.spread == pool.spread else more
        self._pool = pool
        self.work = max(self.work, pool.work)
        return pool.slopes

    def _ensemble(self, point: Point, work: float, span: Array | None = None) -> _Pool:
        """Along the columns of `span`, or along every entry."""
        affordable = self._simulator.affordable(0.6)
        work = work if affordable < work / 4 else min(work, affordable)
        for tries in range(MOST_TRIES):
            moves, duals = self._moves(point, span)
            must_move = point.is_moving and tries < 2  # after that, it dies out at the centre too
            if found := self._simulator.rises(point, self._unknowns, moves, work, must_move):
                break
            self._spread /= 4
        else:
            raise NoSlopes
        rises, noise, work = found
        self.work = max(self.work, work)
        self._least = self._simulator.least_work(len(duals))
        slopes = Slopes("brute force", rises @ duals, noise, duals, moves)
        return _Pool(slopes, point.p[self._unknowns.entries], work, self._spread)

    def _moves(self, point: Point, span: Array | None) -> tuple[Array, Array]:
        """As columns, which fit within the bounds, and their inverse."""
        unknowns = self._unknowns
        room = np.diff(unknowns.bounds, axis=0)[0] / 2
        widths = np.minimum(unknowns.spreads * unknowns.units(point.p), room)
        size = self._spread
        if span is None:
            basis = np.eye(len(widths))
        else:  # the last step has shown how far these few stay linear
            basis = np.linalg.qr(span / widths[:, None])[0]
            size *= max(1.0, np.linalg.norm(self.last_change / widths) / basis.shape[1] ** 0.5 / 2)
        size = min(size, (room / widths / (abs(basis).sum(axis=1) + TINY)).min())
        return size * widths[:, None] * basis, basis.T / widths / size

    def _solve(self, point: Point) -> None:
        problem = self._problem
        self._simulator.require_seconds(self._adjoint_seconds)
        self._solves += 1
        spinup = self._simulator.spinup
        timing = replace(problem.timing, steps=self._steps, spinup=spinup)
        timing = replace(timing, start=spinup * timing.dt)
        dynamics = problem.dynamics.replace(parameters=point.p, start=timing.start)
        there = replace(problem, timing=timing, dynamics=dynamics)
        try:
            with self._study.inner(
                f"adjoint-{self._solves}", there, scheme="auto", check=False
            ) as study:
                table = solve(study).table
        except (ComputationError, TooLarge) as error:
            message = f"the adjoint failed, so an ensemble took over: {error}"
            self.findings.append(Finding(Kind.FAILED_ROUTE, message, subject="adjoint"))
            self.route = "brute force"
            return
        self.tangent_steps += timing.spinup + self._steps * (1 + self._columns)
        matrix = table.sensitivity
        sizes = abs(matrix * self._unknowns.reach).max(axis=1, keepdims=True) + TINY
        sizes = 2 ** np.round(np.log2(sizes)) / self._unknowns.reach
        matrix = np.round(matrix / sizes, DIGITS) * sizes
        self._is_exact = bool((table.trust == "exact").all())
        self._adjoint = point, Slopes("shadowing", matrix, matrix.T[:0], matrix[:0], matrix[:0].T)
