"""Turns one parameter's differences, along one move or several, into slopes in its entries."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from parlss.core.arrays import TINY, Array
from parlss.runs.directions import is_random
from parlss.runs.looks import CLEAR
from parlss.runs.moves import Moves
from parlss.runs.slopes import Slope, SlopePolicy
from parlss.runs.whole_gradient import WholeGradient
from parlss.studies.auto.answers import Answer


@dataclass
class Differences:
    """Holds a policy for each direction. Only an array with a `gradient` has more than one."""

    moves: Moves  # of the whole parameter
    directions: list[Moves]
    gradient: WholeGradient | None = None
    policies: list[SlopePolicy] = field(default_factory=list)

    def aim_at(self, wanted: set[int], arrays: Iterable[Sequence[int]]) -> None:
        """Tell each policy which objectives are open, and what their tolerance is set against.

        `arrays` lists the objectives that are entries of one array.
        """
        for policy in self.policies:
            policy.wanted = wanted
        if self.gradient:
            for j in wanted:
                self._share_between_directions(self.gradient, j)
        else:
            for group in arrays:
                self._share_within(group)

    def slopes(self, j: int) -> list[Slope]:
        """Give one objective's slope along each direction that has been measured."""
        return [slope for policy in self.policies if (slope := policy.slope(j))]

    def would_gain(self, j: int, work: float) -> bool:
        """Tell whether this work, spent on every entry, would beat what the few directions miss."""
        if not self.gradient or not (slopes := self.slopes(j)):
            return False
        found = [(x.look.moves, x.value[0], x.error) for x in slopes]
        miss, noise = self.gradient.typical_miss(j, found)
        # Like work measures each of N entries √N times less sharply than one random sum of them.
        noisier = np.sqrt(self.moves.slopes * slopes[-1].look.work / work)
        return bool(miss > noise * max(CLEAR, noisier))

    def answer(self, j: int, tolerance: float) -> Answer | None:
        if not (slopes := self.slopes(j)):
            return None
        value, error = self._by_entry(j, [(x.look.moves, x.value, x.error) for x in slopes])
        first = slopes[0]
        shortfall = first.error / (first.goal + TINY)
        if self.gradient:
            shortfall = error.max() / (tolerance * np.linalg.norm(value) + TINY)
        is_smooth = len(slopes) == len(self.policies)
        is_smooth &= all(x.is_smooth or is_random(x.look.moves) for x in slopes)
        check = check_error = np.full(len(value), np.nan)
        others = [x.look if is_random(x.look.moves) else x.other for x in slopes]
        if all(look.is_measured for look in others):
            along = [(look.moves, look.odd.value[:, j], look.odd.error[j]) for look in others]
            check, check_error = self._by_entry(j, along)
        return Answer(
            sensitivity=value,
            stderr=error,
            trust="complete" if is_smooth else "coarse",
            route="combined" if self.gradient else "brute force",
            span=first.look.moves.span(first.look.step),
            check=check,
            check_stderr=check_error,
            check_span=first.other.moves.span(first.other.step),
            shortfall=float(shortfall),
        )

    def _by_entry(self, j: int, along: list[tuple[Moves, Array, float]]) -> tuple[Array, Array]:
        """Turn the slopes along some moves, with their errors, into those in the entries."""
        if self.gradient:
            return self.gradient.corrected(j, [(moves, x[0], error) for moves, x, error in along])
        ((moves, value, error),) = along
        return value / moves.units, error / moves.units

    def _share_within(self, group: Sequence[int]) -> None:
        """Judge each entry of an array objective against the whole array's size."""
        (policy,) = self.policies
        slopes = [slope for slope in map(policy.slope, group) if slope]
        squares = sum((x.value**2 - x.error**2).sum() for x in slopes)
        policy.least_sizes |= dict.fromkeys(group, float(np.sqrt(max(squares, 0.0))))

    def _share_between_directions(self, gradient: WholeGradient, j: int) -> None:
        """Judge each direction against the whole gradient's size, and not its own."""
        lengths = [np.linalg.norm(x.moves.units / self.moves.units) for x in self.policies]
        slopes = [policy.slope(j) for policy in self.policies]
        sizes = [abs(x.value[0]) / n for x, n in zip(slopes, lengths, strict=True) if x]
        for policy, length in zip(self.policies, lengths, strict=True):
            size = np.linalg.norm(sizes) * gradient.looseness(policy.moves)
            policy.least_sizes[j] = float(length * size)
