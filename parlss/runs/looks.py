"""A look is the pairs of runs across one span. Several looks show the curve of the means.

Half the difference within a pair is the odd part of the curve, and its average is the even part.
Where the mean is smooth, the odd part gives  slope + b r²  across ±r, and the even part is
mean + a r². A corner adds a term in r to the even part, which no central difference can show.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parlss.core.arrays import TINY, Array
from parlss.core.error_bars import ErrorBars
from parlss.runs.lengths import Size
from parlss.runs.moves import Moves
from parlss.runs.regression import regress
from parlss.runs.run import BINS, DRAWS, ROUNDING, SHARED, Round
from parlss.runs.runner import Runner

CLEAR = 3.0  # a difference of this many standard errors is no accident
FREEDOM = 8  # with this many degrees, the scatter between designs can be trusted by itself
MOST_LOST = 0.25  # a look that loses a larger share of its designs has failed
QUARTER = 2  # the levels between a span and its quarter


class Tally:
    """Averages independent designs, each of which gives values (columns, objectives)."""

    def __init__(self) -> None:
        self._values: list[Array] = []
        self._steps: list[Array] = []
        self._own: Array | float = 0.0  # the designs' variances, each times its steps squared

    def add(self, values: Array, course: Array, own: Array, found: Round, rounding: Array) -> None:
        """Add a round's designs. `course` is their average in each bin of time.

        `own` is a design's variance as its runs' bins show it, or NaN if they have no noise.
        """
        steps = found.runs.steps
        self._values.append(values)
        self._steps.append(np.full(len(values), float(steps)))
        every = np.concatenate(self._values)
        weights = np.concatenate(self._steps)
        self.steps = weights.sum()
        self.value = np.tensordot(weights / self.steps, every, 1)
        self.freedom = freedom = (len(every) - 1) * every.shape[1]
        squares = np.tensordot(weights, (every - self.value) ** 2, 1).sum(axis=0)
        between = squares / max(freedom, 1) / self.steps
        # Runs share a transient, and any forcing, which only their course in time shows.
        weighted = (course - course[0]) * found.weights[:, None, None]
        within = (ErrorBars(found.weights, span=np.inf).of(weighted) ** 2).mean(axis=0)
        share = len(values) * steps / self.steps
        shared = np.maximum(within - SHARED * between / share, 0.0) * found.has_series
        variance = between * (1 + 2.5 / max(freedom, 1)) + shared  # as Student's t widens it
        self._own = self._own + len(values) * own * steps**2
        if freedom < FREEDOM:
            alone = self._own / self.steps**2
            count = DRAWS * len(every) / 2  # the degrees that the bins are trusted for
            pooled = (count * alone + freedom * between) / (count + freedom)
            cautious = np.maximum(between, within * share)
            agree = cautious < SHARED * alone
            variance = np.where(agree, pooled * (1 + 2.5 / (count + freedom)), cautious)
        doubt = 1 + 8 * FREEDOM / max(freedom, 1)  # a scatter of few designs may be small by chance
        self.is_shared = bool(freedom >= FREEDOM and (shared > doubt * between).any())
        self.error = np.sqrt(variance + rounding**2)  # (objectives,): that of each column


class Look:
    """Holds the runs across ± `step` of some moves. Its slopes are for a step of 1."""

    def __init__(self, moves: Moves, step: float) -> None:
        self.moves = moves
        self.step = step
        self.odd, self.even = Tally(), Tally()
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
        rows[::2, moves.at] += self.step * signs * moves.units
        rows[1::2, moves.at] -= self.step * signs * moves.units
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
        kept = slice(None) if is_kept.all() else np.repeat(is_kept, 2 * moves.pairs)
        designs = int(is_kept.sum())
        rows = found.runs.parameters[kept]
        along = (rows[::2] - rows[1::2])[:, moves.at] * moves.units
        signs = np.sign(along if moves.is_joint else along.sum(axis=1, keepdims=True))
        signs /= 2 * self.step * moves.pairs
        mean, bins = found.mean[kept], found.bins[kept]
        by_design = designs, moves.pairs, -1
        rises = (mean[::2] - mean[1::2]).reshape(by_design)
        slopes = signs.reshape(by_design).swapaxes(1, 2) @ rises
        course = np.tensordot(signs, bins[::2] - bins[1::2], (0, 0)).swapaxes(0, 1) / designs
        rounding = ROUNDING * runner.ledger.largest
        draws = found.noise(np.flatnonzero(np.repeat(is_kept, 2 * moves.pairs))[: 2 * FREEDOM])
        own = (
            ((draws[::2] - draws[1::2]) ** 2).mean(axis=(0, 1)) / (2 * self.step) ** 2 / moves.pairs
        )
        nothing = np.full(len(own), np.nan)
        own = own if runner.lengths.is_chaotic else nothing
        self.odd.add(slopes, course, own, found, rounding / self.step)
        levels = mean.reshape(designs, 2 * moves.pairs, -1).mean(axis=1, keepdims=True)
        self.even.add(levels, bins.mean(axis=0).reshape(BINS, 1, -1), nothing, found, rounding)
        self.work = 2 * moves.pairs * self.odd.steps
        self.restarts = runner.dynamics.traits.is_forced or self.odd.is_shared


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
        self._curves: dict[int, tuple[object, Curve]] = {}

    def __getitem__(self, level: int) -> Look:
        if level not in self._looks:
            self._looks[level] = Look(self.moves, self._step / 2**level)
        return self._looks[level]

    @property
    def work(self) -> float:
        return sum(look.work for look in self._looks.values())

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
        state = [(k, self[k].designs) for k in levels], id(self.centre)
        if level not in self._curves or self._curves[level][0] != state:
            self._curves[level] = state, self._regressed(level, levels)
        return self._curves[level][1]

    def _regressed(self, level: int, levels: list[int]) -> Curve:
        looks = [self[k] for k in levels]
        widest = looks[0].odd
        direction = np.ones(widest.value.shape)
        if self.moves.is_joint:  # from the widest look, whose noise is least
            direction = widest.value / (np.linalg.norm(widest.value, axis=0) + TINY)
        spans = 2.0 ** (level - np.array(levels))
        slopes = np.array([(look.odd.value * direction).sum(axis=0) for look in looks])
        errors = np.array([look.odd.error for look in looks])
        # A noisy gradient points along its own noise, which would pass for a bend.
        noise = (self.moves.slopes - 1) * widest.error**2
        steeper = np.minimum(noise, slopes[0] ** 2) / (abs(slopes[0]) + TINY)
        slopes[0] -= steeper
        doubt = np.sqrt(2 / self.moves.slopes + 2 / max(widest.freedom, FREEDOM))
        errors[0] = np.hypot(errors[0], doubt * steeper)
        (point, bias), (point_error, bias_error) = _polynomial(spans, slopes, errors, (0, 2))
        gap = gap_error = np.full(len(point), np.nan)
        if levels == [level - 1, level, level + QUARTER]:
            shares = np.array([5, -21, 16]) / 16  # under which a parabola sums to zero
            gap, gap_error = shares @ slopes, np.sqrt(shares**2 @ errors**2)
        means = [(look.even.value[0], look.even.error) for look in looks]
        if self.centre:
            spans, means = np.append(spans, 0.0), [*means, self.centre]
        values, errors = np.swapaxes(means, 0, 1)
        even, even_errors = _polynomial(spans, values, errors, (0, 1, 2))
        corner = even[1] / self[level].step, even_errors[1] / self[level].step
        across = slopes[levels.index(level)]
        return Curve(
            direction, across, point, point_error, bias, bias_error, gap, gap_error, *corner
        )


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
