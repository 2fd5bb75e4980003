"""The policy of `--response auto`: which span each slope is taken across, and for how long.

Halving the span costs four times the work, so it starts wide, and narrows while the bend would
outweigh the noise. Agreement with wider spans says nothing of narrower ones. So a slope is smooth
only if a quarter of its span gives the same, sharply enough to tell, and the centre has no corner.
"""

from dataclasses import dataclass

import numpy as np

from parlss.core.arrays import TINY, Array
from parlss.runs.looks import CLEAR, QUARTER, Curve, Look, Looks, Order
from parlss.runs.moves import STEP, Moves
from parlss.runs.run import ROUNDING
from parlss.runs.runner import Runner

# A span's level counts its halvings from 6 % of the parameter.
WIDEST, FIRST, LAST = -2, -1, 12
COARSE = 1  # a rough mean's slope is given across this span
CHEAPEST = 3  # without chaos, the span narrows this far just because that is cheap
ROUGHEST = 5  # it narrows no further than this while the bend does not ease
CHEAP_SECONDS = 0.12  # runs that take no longer are made even where they gain little
GROWTH = 4.0  # a look grows by this much at most in a round, so that its error is known in time
SAME, SURE = 0.25, 1.5  # the quarter must be within this share of the slope, by so many errors
# In chaos a corner's error is 3 to 5 times the slope's, and a bias's is less. At this many times,
# more of the same runs would not show them.
HIDDEN = 8.0
# A slope that seems zero is judged against this share of its objective's spread, for a step of 1.
# None is asked for beyond the second share of its objective's size.
NEAR_ZERO, RESOLUTION = 0.25, 1e-7

Needs = dict[Look, float]  # the work that each look should hold


@dataclass(frozen=True)
class Slope:
    """Holds one objective's slopes, for a step of 1."""

    value: Array  # (slopes,)
    error: float
    goal: float  # the error that the tolerance asks for
    is_smooth: bool
    corner: float  # half the difference between its two sides, or 0 if none shows
    look: Look
    other: Look  # an independent look: the quarter if there is one, or else the wider one
    stair: Look | None  # if the mean does not change at all, the widest look across which it does


@dataclass(frozen=True)
class _View:
    """Says what the looks around one level show of one objective."""

    look: Look
    noise: float
    size: float  # what the tolerance is relative to
    goal: float
    bias: float  # the bend's part in a typical entry's error
    is_bent: bool  # the bias is clearly too large, or cannot be measured
    is_rough: bool  # the quarter differs, or there is a corner
    is_same: bool  # the quarter agrees, sharply enough
    may_hide_a_corner: bool  # noise would hide even a large one

    @property
    def is_confirmed(self) -> bool:
        return self.is_same and not self.is_rough and not self.may_hide_a_corner

    @property
    def error(self) -> float:
        return float(np.hypot(self.noise, self.bias))

    @property
    def work(self) -> float:
        """The work that brings the noise a little under the goal, with room for the bias."""
        room = self.goal**2 - min(self.bias, self.goal / 2) ** 2
        return 1.1 * self.look.work * self.noise**2 / (room + TINY)


class SlopePolicy:
    """Finds the slopes along some moves. With a `step`, they are taken across that one.

    `patience` is the most work that a narrower span may cost. `affordable` is the work that the
    clock still allows, which the caller keeps up to date.
    """

    def __init__(
        self, runner: Runner, moves: Moves, tolerance: float, patience: float, step: float = 0.0
    ) -> None:
        self.moves = moves
        self.looks = Looks(moves, step or STEP)
        objectives = range(runner.dynamics.objectives)
        self.wanted = set(objectives)
        self.least_sizes = dict.fromkeys(objectives, 0.0)  # that the tolerance is relative to
        self.affordable = np.inf
        self.has_seen_roughness = False  # across any span so far
        self._runner = runner
        self._tolerance = tolerance
        self._patience = patience
        self._cheap = CHEAP_SECONDS / runner.dynamics.cost.replica_seconds
        self._is_pinned = bool(step)
        self._levels = dict.fromkeys(objectives, 0 if step else FIRST)
        self._coarse: set[int] = set()  # the objectives whose slope no span makes smooth

    def keep_to_one_span(self) -> None:
        """Make no runs across other spans to learn the bend, so that the slopes are coarse."""
        self._coarse.update(self._levels)

    def orders(self) -> list[Order]:
        """Give the orders for the next round, or none when all that can be done is done."""
        needs = sorted(self._needs(GROWTH).items(), key=lambda need: -need[0].step)
        return [(x, max(work, 2 * x.work) if x.restarts else work - x.work) for x, work in needs]

    def work_left(self) -> float:
        """Estimate the work that is left until the tolerance is reached."""
        needs = self._needs(np.inf).items()
        return sum(look.size(self._runner, work - look.work).work for look, work in needs)

    def slope(self, j: int) -> Slope | None:
        """Give the best slope so far, if there is any."""
        own = self._levels[j]
        levels = [own] if self._is_pinned else range(WIDEST, own + 1)
        views = {k: self._view(k, j) for k in levels if self.looks[k].is_measured}
        if not views:
            return None
        level = max(views)
        if views[level].noise > 2 * views[level].goal:  # a sharp slope across more is of more use
            level = max((k for k, x in views.items() if x.noise <= 2 * x.goal), default=level)
        view = views[level]
        curve = self.looks.curve(level)
        stair = self._stair(level, j)
        is_smooth = view.is_confirmed and not view.is_bent and j not in self._coarse and not stair
        value = view.look.odd.value[:, j]
        if is_smooth and self.moves.is_joint:  # which is no one entry's difference in any case
            value = value - curve.bias[j] * curve.direction[:, j]
        is_cornered = curve.has_corner(view.goal)[j] and not curve.has_gap(view.goal)[j]
        quarter = self.looks[level + QUARTER]
        return Slope(
            value=value,
            error=view.error if is_smooth else view.noise,
            goal=view.goal,
            is_smooth=is_smooth,
            corner=float(curve.corner[j]) if is_cornered else 0.0,
            look=view.look,
            other=quarter if quarter.is_measured else self.looks[level - 1],
            stair=stair,
        )

    def _stair(self, level: int, j: int) -> Look | None:
        """Find a wider look across which a mean changes, if it is quite flat across this one."""
        rounding = ROUNDING * self._runner.ledger.largest[j]
        look = self.looks[level]
        if abs(look.odd.value[:, j]).max() * look.step > rounding:
            return None
        for wider in (self.looks[k] for k in range(WIDEST, level)):
            if wider.is_measured and abs(wider.odd.value[:, j]).max() > CLEAR * wider.odd.error[j]:
                return wider
        return None

    def _needs(self, growth: float) -> Needs:
        """Give the work that each look should hold, where that is more than it does."""
        needs: Needs = {}
        for j in sorted(self.wanted):
            for look, work in self._needs_of(j, growth).items():
                work = min(work, self._most_work)
                if not look.designs or (work > 1.05 * look.work and not look.has_failed):
                    needs[look] = max(needs.get(look, 0.0), work)
        return needs

    @property
    def _most_work(self) -> float:
        return self._runner.lengths.most_work(2 * self.moves.pairs)

    def _needs_of(self, j: int, growth: float) -> Needs:
        """Settle one objective's level, and give the work that it needs in each look."""
        while True:
            level = self._levels[j]
            look, wider = self.looks[level], self.looks[level - 1]
            needed = [look] if j in self._coarse else [wider, look]
            if new := [x for x in needed if not x.designs]:
                return dict.fromkeys(new, wider.work)
            if not self._moves_on(j):
                break
        if not look.is_measured:
            return {}
        view = self._view(level, j)
        work = float(np.clip(view.work, 1.1 * look.work, growth * look.work))
        if j in self._coarse:
            return {look: work} if view.noise > view.goal else {}
        needs = {look: work, wider: work / 4} if view.error > view.goal else {}
        has_more_to_do = bool(needs) and look.work < 0.95 * self._most_work
        if view.is_confirmed or (has_more_to_do and growth < np.inf):
            return needs
        if view.is_same and view.may_hide_a_corner:
            return needs | self._side_needs(level)
        return needs | self._quarter_needs(level, view, work if needs else look.work)

    def _quarter_needs(self, level: int, view: _View, work: float) -> Needs:
        """Ask for about as much work again at a quarter of the span, and more while in doubt.

        Nothing is asked if it would take far more than that to tell, as under a loose tolerance.
        """
        quarter = self.looks[level + QUARTER]
        # The same work leaves four times the noise there, and three errors must fit within SAME.
        sharp = view.look.work * (4 * view.noise / (SAME * view.size / 3 + TINY)) ** 2
        wanted = max(sharp, 0.7 * work, 2 * quarter.work)
        least = view.look.size(self._runner, 0).work
        return {quarter: wanted} if wanted <= max(4 * work, self._cheap, least) else {}

    def _side_needs(self, level: int) -> Needs:
        """Ask for a little work at one side of the centre, and more while that is too noisy."""
        side = self.looks.side(level)
        work = self.looks[level].work
        wanted = max(work / 4, 2 * side.work)
        return {side: wanted} if not side.work or wanted <= max(4 * work, self._cheap) else {}

    def _moves_on(self, j: int) -> bool:
        """Change the objective's level, if its looks call for that."""
        level = self._levels[j]
        look, wider = self.looks[level], self.looks[level - 1]
        if self._is_pinned and look.has_failed:
            return False
        if j in self._coarse:
            return look.has_failed and level < LAST and self._narrow(j)
        if look.has_failed or wider.has_failed:
            return self._narrow(j) if level < LAST and not self._is_pinned else self._give_up(j)
        view = self._view(level, j)
        least = look.size(self._runner, 0).work
        work = 4 * view.work  # that half the span would need
        may_narrow = not self._is_pinned and level < LAST and work <= self._most_work
        is_cheap = work <= max(self._cheap, least)
        if not self._runner.dynamics.traits.has_state:  # then only the quarter may cost a launch
            is_cheap = 16 * work <= least
        self.has_seen_roughness |= view.is_rough
        if view.is_bent or view.is_rough:
            is_affordable = work <= max(self._patience, least)
            if may_narrow and is_affordable and self._narrowing_helps(j, view, is_cheap):
                return self._narrow(j)
            return self._give_up(j)
        is_free = least <= self._cheap and not self._runner.lengths.is_chaotic
        if may_narrow and is_cheap and level < (CHEAPEST if is_free else 0):
            return self._narrow(j)
        return self._widens(j, view)

    def _narrowing_helps(self, j: int, view: _View, is_cheap: bool) -> bool:
        """Tell whether a mean that is bent or rough across its span may be smooth across less."""
        level = self._levels[j]
        if level < COARSE:
            return True
        # A unit that is not the parameter's own size may simply be too large.
        may_be_wide = not self.moves.is_relative and not view.is_rough
        if level < ROUGHEST and (is_cheap or may_be_wide):
            return True
        if view.is_rough or not self.looks[level - 2].is_measured:
            return False
        return view.bias < self._view(level - 1, j).bias / 2

    def _narrow(self, j: int) -> bool:
        self._levels[j] += 1
        return True

    def _give_up(self, j: int) -> bool:
        """Settle for the slope across 3 %, or the nearest span to that which has been measured."""
        self._coarse.add(j)
        if not self._is_pinned and self.moves.is_relative:
            levels = range(COARSE, self._levels[j] + 1)
            self._levels[j] = next(
                (k for k in levels if self.looks[k].is_measured), self._levels[j]
            )
        return True

    def _widens(self, j: int, view: _View) -> bool:
        """Double the span if the budget will leave more noise than the bend would then add."""
        done = view.look.work
        left = view.noise * np.sqrt(done / (done + self.affordable))
        is_known = 64 * done > self.affordable  # so a budget that does not bind has no say
        if self._is_pinned or self._levels[j] != FIRST or not is_known:
            return False
        curve = self.looks.curve(FIRST)
        clear_bias = (abs(curve.bias[j]) - 2 * curve.bias_error[j]) / np.sqrt(self.moves.slopes)
        if left < max(view.goal, 4 * clear_bias):
            return False
        self._levels[j] = WIDEST
        self._coarse.add(j)
        return True

    def _view(self, level: int, j: int) -> _View:
        look = self.looks[level]
        curve: Curve = self.looks.curve(level)
        size = self._size(look, j)
        goal = max(self._tolerance * size, RESOLUTION * self._runner.ledger.largest[j])
        size = goal / self._tolerance
        # A joint move's bias is taken out, so it may be larger.
        most_bias = goal * (1.5 if self.moves.is_joint else 0.5)
        is_rough = bool(curve.has_gap(goal)[j] or curve.has_corner(goal)[j])
        is_same = abs(curve.gap[j]) + SURE * curve.gap_error[j] <= SAME * size
        noise = look.odd.error[j]
        if self.moves.is_joint and j not in self._coarse:
            # Taking the bias out adds noise along the gradient, where sums of entries feel it all.
            noise = np.fmax(noise, curve.point_error[j])
        blurred = HIDDEN * np.sqrt(self.moves.slopes) * max(noise, goal)
        is_straight = abs(curve.bias[j]) - 2 * curve.bias_error[j] <= most_bias
        is_wild = curve.bias_error[j] > blurred  # the wider look reaches into a noisier regime
        return _View(
            look=look,
            noise=float(noise),
            size=size,
            goal=goal,
            bias=float(np.nan_to_num(abs(curve.bias[j]))) / np.sqrt(self.moves.slopes),
            is_bent=bool(is_wild or not is_straight),
            is_rough=is_rough,
            is_same=bool(is_same),
            may_hide_a_corner=bool(curve.corner_error[j] > blurred),
        )

    def _size(self, look: Look, j: int) -> float:
        """Give the size of the slope, or of an array's gradient, without what noise adds to it."""
        units = abs(self.moves.units) if self.moves.is_joint else np.ones(1)
        weights = units.min() / units  # the entry with the least unit has the largest error
        noise = look.odd.error[j] ** 2 * (weights @ weights)
        size = np.sqrt(max(np.sum((weights * look.odd.value[:, j]) ** 2) - noise, 0.0))
        if size**2 < 9 * noise / np.sqrt(len(units)):  # it cannot be told from zero
            size = max(size, NEAR_ZERO * self._runner.ledger.spread[j])
        return float(max(size, self.least_sizes[j]))
