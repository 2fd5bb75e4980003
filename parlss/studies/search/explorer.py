"""Makes a search's runs, and gathers from the ledger those that are near a point."""

from dataclasses import dataclass, replace

import numpy as np

from parlss.core.arrays import Array
from parlss.model.derived import Derived
from parlss.runs.ledger import FAILED, MOVING, Entry
from parlss.runs.lengths import Size
from parlss.runs.maker import needed_of
from parlss.runs.runner import Runner
from parlss.runtime.budget import ROUND_SHARE, Budget
from parlss.studies.search.points import Point, point_of
from parlss.studies.search.surface import Sample
from parlss.studies.search.unknowns import Unknowns

RESERVE = 0.15  # the share of the budget that is kept for the runs that confirm the answer
MOST_TURNS = 8  # of one ring, as each adds rows to the regression
NEAR = 30.0  # the regression takes the runs within this many times the latest ones' distance


class Spent(Exception):
    """The next runs would overrun the "budget" or the limit on "runs", as its text says."""


@dataclass
class Explorer:
    """Collective."""

    runner: Runner
    budget: Budget
    unknowns: Unknowns
    derived: Derived
    seed: int
    is_ending: bool = False  # the reserve may now be spent
    obstacle: str = ""  # why the latest point could not be measured

    def point(self, p: Array, work: float) -> Point | None:
        """Measure the means at p, in fresh runs."""
        size = self._size(work, 1)
        (found,) = self.runner.make([self.runner.runs(np.tile(p, (size.count, 1)), size)])
        entry = self.runner.ledger.entries[-1]
        self.obstacle = self.runner.ledger.failure
        if 2 * found.failed.sum() > size.count:
            return None
        self.obstacle = "a derived value is not finite"
        return point_of(p, *found.estimate(), self.derived, entry.is_moving)

    def ring(self, p: Array, moves: Array, work: float, is_two_sided: bool) -> Entry:
        """Make runs about p, along random turns of these moves (unknowns, count).

        In a ring that is two-sided, the bends cancel in the slopes. Repeats take other turns, so
        that what is left of the bends averages out with the noise.
        """
        count = moves.shape[1]
        mirrored = count if is_two_sided else min(count, 2)
        size = self._size(work, count + mirrored)
        rng = np.random.default_rng([self.seed, len(self.runner.ledger.entries)])
        rows = []
        for _ in range(min(size.repeats, MOST_TURNS)):
            frame = np.linalg.qr(rng.normal(size=(count, count)))[0] * rng.choice([-1, 1], count)
            changes = np.sqrt(count) * frame @ moves.T
            rows += [self.unknowns.moved(p, change) for change in (*changes, *-changes[:mirrored])]
        self.runner.make([self.runner.runs(np.resize(rows, (size.count, len(p))), size)])
        return self.runner.ledger.entries[-1]

    def sample(
        self, centre: Point, units: Array, duals: Array, radius: float
    ) -> tuple[Sample, Array]:
        """Gather the runs near a centre, and give them with their moves (rows, unknowns).

        While the centre moves, those that have come to rest are left out.
        """
        at = self.unknowns.entries
        parts = []
        for entry in filter(self.runner.counts, self.runner.ledger.entries):
            moves = entry.parameters[:, at] - centre.p[at]
            is_kept = entry.fate == MOVING if centre.is_moving else entry.fate != FAILED
            is_kept &= np.linalg.norm(moves / units, axis=1) <= NEAR * radius
            if is_kept.any():
                kept = slice(None) if is_kept.all() else is_kept
                parts.append((moves[kept], entry.mean[kept], entry.noise[kept], entry.count[kept]))
        every_move, means, noise, counts = map(list, zip(*parts, strict=True))
        if np.isfinite(self.runner.lengths.last):  # no run can cut what the record gives to all
            noise = [draws - draws.mean(axis=0) for draws in noise]
        moves = np.vstack(every_move)
        distances = np.linalg.norm(moves / units, axis=1)
        needed = needed_of(self.runner.dynamics)
        has_bursts = bool(self.runner.ledger.comes_in_bursts[needed].any())
        sample = Sample(moves @ duals.T, distances, np.vstack(means), noise, counts, has_bursts)
        return sample, moves

    def affordable(self) -> float:
        """Give the most steps that the next round may take, in the time that is left."""
        return self.runner.steps_in(ROUND_SHARE * self.seconds_left())

    def seconds_left(self) -> float:
        return self.budget.left() - (0.0 if self.is_ending else RESERVE * self.budget.planned)

    def _size(self, work: float, group: int) -> Size:
        """Size a round, with less work if need be. At the end it is made whatever the time."""
        lengths = self.runner.lengths
        reserve = 0 if self.is_ending else 3 * lengths.fewest
        most = lengths.most_runs - reserve
        if most < group:
            raise Spent("runs")
        if self.is_ending:  # which has a few points to measure
            most = max(1.0, most / 2)
        affordable = self.affordable()
        size = replace(lengths, most_runs=most).size(min(work, affordable), group)
        is_in_time = ROUND_SHARE * size.work <= affordable and work <= 8 * affordable
        if not (is_in_time or self.is_ending):
            raise Spent("budget")
        return size
