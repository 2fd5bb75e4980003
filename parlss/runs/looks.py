"""A look is the pairs of runs across one span. Several looks show the curve of the means.

Half the difference within a pair is the odd part of the curve, and its average is the even part.
Where the mean is smooth, the odd part gives  slope + b r²  across ±r, and the even part is
mean + a r². A corner adds a term in r to the even part, which no central difference can show.

Where the two runs of a pair share their noise, it cancels in the odd part alone, and the even part
is too noisy to show a corner. A look at one side of the centre then does.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from parlss.core.arrays import TINY, Array
from parlss.runs.lengths import Size
from parlss.runs.moves import Moves
from parlss.runs.partings import Partings
from parlss.runs.regression import regress
from parlss.runs.run import BINS, ROUNDING, Round
from parlss.runs.runner import Runner
from parlss.runs.tally import FREEDOM, Tally

CLEAR = 3.0  # a difference of this many standard errors is no accident
MOST_LOST = 0.25  # a look that loses a larger share of its designs has failed
QUARTER = 2  # the levels between a span and its quarter
SIDE = 1 / 16  # of a span, for the look at one side; across so little, a smooth mean hardly bends


class Look:
    """Holds the runs across ± `step` of some moves. Its slopes are for a step of 1.

    A design is the fewest pairs of runs that give every slope once. If the look `is_one_sided`,
    its pairs run from the centre to twice the step.
    """

    def __init__(self, moves: Moves, step: float, is_one_sided: bool = False) -> None:
        self.moves = moves
        self.step = step
        self._shift = step if is_one_sided else 0.0
        self.odd = Tally()  # of the slopes
        self.even = Tally()  # of the means at both ends, averaged
        self.designs = 0  # that were ever run
        self.work = 0.0
        self.restarts = False  # new runs replace the old, with which they would share their error
        self.has_died = False  # the motion died out in most of one side's runs
        self._lost = 0

    @property
    def has_failed(self) -> bool:
        return self._lost > MOST_LOST * self.designs

    @property
    def is_measured(self) -> bool:
        return bool(self.work) and not self.has_failed

    def size(self, runner: Runner, work: float) -> Size:
        is_shared = bool(self.work) and self.odd.is_shared
        return runner.lengths.size(work, 2 * self.moves.pairs, may_repeat=not is_shared)

    def parameters(self, centre: Array, designs: int) -> Array:
        """Give the rows of its next designs."""
        moves = self.moves
        signs = moves.signs(self.designs * moves.pairs + np.arange(designs * moves.pairs))
        rows = np.tile(centre, (2 * len(signs), 1))
        rows[::2, moves.at] += (self.step + self._shift) * signs * moves.units
        rows[1::2, moves.at] -= (self.step - self._shift) * signs * moves.units
        return rows

    def add(self, found: Round, runner: Runner) -> None:
        """Add a round's designs, but for those in which a run failed."""
        moves = self.moves
        is_kept = ~found.failed.reshape(-1, 2 * moves.pairs).any(axis=1)
        self.designs += len(is_kept)
        self._lost += int((~is_kept).sum())
        if not is_kept.any():
            return
        if self.restarts:
            self.odd, self.even = Tally(), Tally()
        is_run_kept = np.repeat(is_kept, 2 * moves.pairs)
        kept = slice(None) if is_kept.all() else is_run_kept
        designs = int(is_kept.sum())
        mean = found.mean[kept]
        bins = found.bins[kept]
        rounding = ROUNDING * runner.ledger.largest
        unknown = np.full(mean.shape[1], np.nan)

        weights = self._weights(found.runs.parameters[kept])
        by_design = designs, moves.pairs, -1
        rises = (mean[::2] - mean[1::2]).reshape(by_design)
        slopes = weights.reshape(by_design).swapaxes(1, 2) @ rises
        course = np.tensordot(weights, bins[::2] - bins[1::2], (0, 0)).swapaxes(0, 1) / designs
        own = self._own_variance(found, is_run_kept) if runner.lengths.is_chaotic else unknown
        self.odd.add(slopes, course, own, found, rounding / self.step)

        levels = mean.reshape(designs, 2 * moves.pairs, -1).mean(axis=1, keepdims=True)
        self.even.add(levels, bins.mean(axis=0).reshape(BINS, 1, -1), unknown, found, rounding)
        self.work = 2 * moves.pairs * self.odd.steps
        self.restarts = runner.dynamics.traits.is_forced or self.odd.is_shared

    def _weights(self, parameters: Array) -> Array:
        """Give the weights (pairs, slopes) that turn the rises within pairs of runs into slopes."""
        moves = self.moves
        along = (parameters[::2] - parameters[1::2])[:, moves.at] * moves.units
        if not moves.is_joint:
            along = along.sum(axis=1, keepdims=True)
        return np.asarray(np.sign(along) / (2 * self.step * moves.pairs))

    def _own_variance(self, found: Round, is_kept: Array) -> Array:
        """Give the variance of one design's slopes, as the bins of its first few pairs show it."""
        draws = found.noise(np.flatnonzero(is_kept)[: 2 * FREEDOM])
        of_a_rise = ((draws[::2] - draws[1::2]) ** 2).mean(axis=(0, 1))
        return np.asarray(of_a_rise / (2 * self.step) ** 2 / self.moves.pairs)


Order = tuple[Look, float]  # with the steps to spend on it


def measure(runner: Runner, orders: Sequence[Order]) -> None:
    """Collective. Make the runs for these orders, as one round."""
    wanted = []
    for look, work in orders:
        size = look.size(runner, work)
        rows = look.parameters(runner.dynamics.parameters, size.repeats)
        wanted.append(runner.runs(rows, size, are_paired=True))
    rounds = runner.make(wanted)
    entries = runner.ledger.entries[len(runner.ledger.entries) - len(rounds) :]
    for (look, _), found, entry in zip(orders, rounds, entries, strict=True):
        look.add(found, runner)
        look.has_died = not entry.is_moving


@dataclass(frozen=True)
class Curve:
    """Says what the looks show of the slopes across one span. Each array runs over the objectives.

    For an array's entries, the slopes are along their gradient. What no look shows yet is NaN.
    """

    direction: Array  # (slopes, objectives): that gradient, of length 1
    across: Array
    point: Array  # the slope at the centre, and its error
    point_error: Array
    bias: Array  # what the span adds to that
    bias_error: Array
    gap: Array  # the slope across a quarter of the span, less what the wider looks predict
    gap_error: Array
    corner: Array  # half the difference between the slopes for a rise and for a fall
    corner_error: Array

    def has_gap(self, material: Array | float) -> Array:
        return abs(self.gap) > CLEAR * self.gap_error + material

    def has_corner(self, material: Array | float) -> Array:
        return abs(self.corner) > CLEAR * self.corner_error + material


class Looks:
    """Holds the looks of some moves by their level. Each level halves the step."""

    def __init__(self, moves: Moves, step: float) -> None:
        self.moves = moves
        self.centre: tuple[Array, Array] | None = None  # the means there, and their errors
        self._step = step  # of level 0
        self._looks: dict[int, Look] = {}
        self._sides: dict[int, Look] = {}
        self._curves: dict[int, tuple[object, Curve]] = {}

    def __getitem__(self, level: int) -> Look:
        if level not in self._looks:
            self._looks[level] = Look(self.moves, self._step / 2**level)
        return self._looks[level]

    def side(self, level: int) -> Look:
        """Give the look just above the centre, in which all of an array's entries rise together."""
        if level not in self._sides:
            together = replace(self.moves, is_joint=False)
            self._sides[level] = Look(together, SIDE * self[level].step, is_one_sided=True)
        return self._sides[level]

    @property
    def work(self) -> float:
        return sum(look.work for look in self._every())

    def _every(self) -> list[Look]:
        return [*self._looks.values(), *self._sides.values()]

    def allow_for(self, partings: Partings) -> None:
        """Keep each look's error above what it would change if one more of its pairs parted."""
        for look in self._every():
            if look.is_measured:
                least = partings.least_error(look.odd.designs * look.moves.pairs, look.work / 2)
                look.odd.least_error = least / (2 * look.step)
                if least.any():
                    self._curves.clear()

    def take_over(self, found: Round, runner: Runner) -> None:
        """Add a round that was asked for earlier, if its runs are those of one of these looks."""
        moves = self.moves
        offsets = found.runs.parameters - runner.dynamics.parameters
        step = abs(offsets[0, moves.at]).max() / abs(moves.units).max()
        if not step or len(offsets) % (2 * moves.pairs) or not runner.counts(found.runs):
            return
        look = self[round(np.log2(self._step / step))]
        expected = np.zeros(offsets.shape[1])
        expected[moves.at] = look.step * moves.units
        ups = abs(offsets[::2]) if moves.is_joint else offsets[::2]
        tolerance = 1e-6 * abs(expected).max()
        if max(abs(ups - expected).max(), abs(offsets[::2] + offsets[1::2]).max()) < tolerance:
            look.add(found, runner)

    def curve(self, level: int, levels: Sequence[int] = ()) -> Curve:
        """Regress a look with the one before it and its quarter, or else with those `levels`."""
        levels = [k for k in levels or (level - 1, level, level + QUARTER) if self[k].is_measured]
        state = [(k, self[k].designs) for k in levels], self.side(level).designs, id(self.centre)
        if level not in self._curves or self._curves[level][0] != state:
            self._curves[level] = state, self._regressed(level, levels)
        return self._curves[level][1]

    def _regressed(self, level: int, levels: list[int]) -> Curve:
        looks = [self[k] for k in levels]
        spans = 2.0 ** (level - np.array(levels))
        direction, slopes, errors = _along_the_gradient(looks)
        (point, bias), (point_error, bias_error) = _polynomial(spans, slopes, errors, (0, 2))
        gap = gap_error = np.full(len(point), np.nan)
        if levels == [level - 1, level, level + QUARTER]:
            shares = np.array([5, -21, 16]) / 16  # under which a parabola sums to zero
            gap = shares @ slopes
            gap_error = np.sqrt(shares**2 @ errors**2)
        across = slopes[levels.index(level)]
        corner = self._corner(level, looks, spans)
        return Curve(
            direction, across, point, point_error, bias, bias_error, gap, gap_error, *corner
        )

    def _corner(self, level: int, looks: list[Look], spans: Array) -> Array:
        """Give the corner and its error, by the even part or by one side, whichever is sharper."""
        means = [(look.even.value[0], look.even.error) for look in looks]
        if self.centre:
            means.append(self.centre)
            spans = np.append(spans, 0.0)
        values, errors = np.swapaxes(means, 0, 1)
        terms, term_errors = _polynomial(spans, values, errors, (0, 1, 2))
        by_even = np.array([terms[1], term_errors[1]]) / self[level].step
        if not self.side(level).is_measured:
            return by_even
        rise = self.side(level).odd
        central = self[level].odd
        error = np.hypot(rise.error, np.sqrt(self.moves.slopes) * central.error)
        by_side = np.array([rise.value[0] - central.value.sum(axis=0), error])
        is_clear = abs(by_even[0]) > CLEAR * by_even[1]  # which the side must not explain away
        return np.where((error < by_even[1]) & ~is_clear, by_side, by_even)


def _along_the_gradient(looks: list[Look]) -> tuple[Array, Array, Array]:
    """Give the gradient's direction, the slopes (looks, objectives) along it, and their errors.

    The direction comes from the first look, which is the widest, and so has the least noise.
    """
    moves = looks[0].moves
    widest = looks[0].odd
    direction = np.ones(widest.value.shape)
    if moves.is_joint:
        direction = widest.value / (np.linalg.norm(widest.value, axis=0) + TINY)
    slopes = np.array([(look.odd.value * direction).sum(axis=0) for look in looks])
    errors = np.array([look.odd.error for look in looks])
    # A noisy gradient points along its own noise, so it seems steeper, which would pass for a bend.
    noise = (moves.slopes - 1) * widest.error**2
    excess = np.minimum(noise, slopes[0] ** 2) / (abs(slopes[0]) + TINY)
    slopes[0] -= excess
    relative_error = np.sqrt(2 / moves.slopes + 2 / max(widest.freedom, FREEDOM))
    errors[0] = np.hypot(errors[0], relative_error * excess)
    return direction, slopes, errors


def _polynomial(
    spans: Array, values: Array, errors: Array, powers: tuple[int, ...]
) -> tuple[Array, Array]:
    """Fit these powers of the span, with the fourth as the bend.

    It gives the coefficients (powers, objectives) and their errors, or NaN from too few spans.
    """
    if len(spans) < len(powers):
        nothing = np.full((len(powers), values.shape[1]), np.nan)
        return nothing, nothing
    columns = (values - values[-1]).T[..., None]
    fit = regress(spans[:, None] ** powers, columns, errors.T**2, spans**8, evidence=CLEAR**2)
    coefficients = (fit.weights @ columns)[..., 0].T
    coefficients[0] += values[-1]
    return coefficients, fit.errors.T
