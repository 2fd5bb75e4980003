"""How the parameters are moved: one at a time, along a direction, or a whole array at once.

A joint move gives each entry its own sign, from the rows of a Hadamard matrix. Its columns are
orthogonal, so regressing the rises of a mean on the signs gives every entry's slope as sharply as
if all the runs had been spent on that entry alone.
"""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from parlss.core.arrays import TINY, Array
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.trajectory.integrate import orbit
from parlss.survey.plan import PilotResult

STEP = 0.06  # the usual step, in units
JUDGED_BLOCKS = {True: 16, False: 4}  # by whether the model is compiled
# The scales by which a unit moves the state in a block: that of a zero, and at most an array's.
# With these, the first step suits a forcing of Lorenz 96 and of Kuramoto–Sivashinsky.
RESPONSE, JOINT_RESPONSE = 1.0, 3.0


@dataclass(frozen=True)
class Moves:
    """A step h moves the entries `at` by ± h × units: together, or each by its own sign."""

    name: str
    at: slice  # of all the parameters
    units: Array  # (entries,)
    is_joint: bool = False
    is_relative: bool = True  # the units are the parameter's own size

    @property
    def slopes(self) -> int:
        return len(self.units) if self.is_joint else 1

    @property
    def pairs(self) -> int:
        """The number of pairs of runs in one design, which gives every slope once."""
        return 1 << (self.slopes - 1).bit_length()

    @property
    def seed(self) -> int:
        return zlib.crc32(self.name.encode(errors="replace"))

    def span(self, step: float) -> float:
        return step * float(abs(self.units).max())

    def signs(self, pairs: Array) -> Array:
        """Give the signs (pairs, slopes) of the moves in these pairs of runs.

        Each design has its columns flipped at random, so the entries' interplay becomes noise.
        """
        if not self.is_joint:
            return np.ones((len(pairs), 1))
        designs, rows = np.divmod(pairs, self.pairs)
        # The Hadamard matrix's sign is the parity of the bits that its row and column share.
        bits = rows[:, None] & np.arange(self.slopes)
        for shift in (16, 8, 4, 2, 1):
            bits ^= bits >> shift
        flips = {
            x: np.random.default_rng([self.seed, x]).integers(2, size=self.slopes)
            for x in set(designs.tolist())
        }
        return 1.0 - 2.0 * ((bits + np.array([flips[x] for x in designs.tolist()])) & 1)

    def along(self, direction: Array, label: str) -> "Moves":
        """Make one move along a direction, in which no entry goes further than in these."""
        units = direction / max(abs(direction / self.units).max(), TINY)
        return Moves(f"{self.name} {label}", self.at, units, is_relative=False)


def moves_of(
    name: str, at: slice, dynamics: Dynamics, pilot: Callable[[], PilotResult] | None
) -> Moves:
    """Choose a parameter's units, which for a single number are its own size.

    Zero has no size, so the state's response gives it one, if there is a pilot.
    """
    values = dynamics.parameters[at]
    if len(values) == 1 and values[0]:
        return Moves(name, at, abs(values))
    if has_one_sign(values):
        units: Array = abs(values)
    else:
        units = np.full(len(values), np.sqrt(np.mean(values**2)))
    has_size = units.any()
    if not has_size:
        units = np.ones(len(values))
    moves = Moves(name, at, units, is_joint=len(values) > 1, is_relative=False)
    if pilot is None:
        return moves
    dp = np.zeros(len(dynamics.parameters))
    dp[at] = moves.units * moves.signs(np.zeros(1, dtype=int))[0]
    plan = pilot()
    wanted = JOINT_RESPONSE if moves.is_joint else RESPONSE
    factor = wanted / (response(plan.apply(dynamics), plan, dp) or wanted)
    if has_size:
        factor = min(factor, 1.0)
    return replace(moves, units=factor * units)


def has_one_sign(values: Array) -> bool:
    """Tell whether each entry has a size of its own, as rates that span many decades do."""
    return bool((values > 0).all() or (values < 0).all())


def tamed(moves: Moves, dynamics: Dynamics, plan: PilotResult) -> Moves:
    """Shrink one move of a whole array, if the state responds more than to a single number's."""
    dp = np.zeros(len(dynamics.parameters))
    dp[moves.at] = moves.units
    moved = response(plan.apply(dynamics), plan, dp)
    return replace(moves, units=moves.units * min(1.0, JOINT_RESPONSE / (moved + TINY)))


def response(dynamics: Dynamics, plan: PilotResult, dp: Array) -> float:
    """Measure how far this change of the parameters moves the state in a block, in its scales."""
    block = max(1, round(plan.natural_steps))
    edges = block * np.arange(1 + JUDGED_BLOCKS[dynamics.traits.is_compiled])
    ends, means = orbit(dynamics, plan.start, edges)
    starts = np.vstack([plan.start, ends[:-1]])
    v = np.zeros((dynamics.size, 1))
    moved = dynamics.propagate(starts, edges, v, dp[:, None], (ends, means))[0][..., 0]
    # The median, as one block that passes a saddle would cut the step, and sharpen nothing.
    return float(np.median(dynamics.space.rms(moved / plan.scale, axis=1)))
