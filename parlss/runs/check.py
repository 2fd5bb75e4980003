"""The policy of the check, which sets short runs beside claimed derivatives.

One look across ±3 % serves every parameter. Where that leaves a claim in doubt, fresh looks close
in on the point. A bent mean then meets the claim, and a wrong claim stays apart until the noise
hides it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from parlss.core.arrays import TINY, Array
from parlss.core.findings import Kind
from parlss.runs.directions import corrected, directions_of, rounded
from parlss.runs.looks import CLEAR, QUARTER, Curve, Look, Looks, measure
from parlss.runs.moves import STEP, Moves
from parlss.runs.run import ROUNDING
from parlss.runs.runner import Runner

SPAN = STEP / 2
DEEPEST = 16  # the last level of the looks that close in
MOST_TRIES = 4  # for a first look whose runs fail, each across a ninth of the span before
# The standard errors from which a claim is in doubt: in any case, and if it is also FAR_OFF.
SUSPECT, SUSPECT_IF_FAR = 2.5, 1.5
# Once one objective's slope has failed, so many standard errors fail another's in that parameter.
IMPLICATED = 2.0
RESOLVED = 5.0  # a narrower look can judge a gap only if that is this many of its errors
MORE_WORK = 4.0  # each later look gets this many times the work of the first
TOLERANCE = 0.015  # two discretisations of one model may differ by this share of a slope
# A slope is zero under these shares of its objective's spread and size, for a step of 1.
SPREAD_RESOLUTION, SIZE_RESOLUTION = 3e-3, 1e-6
FAR_OFF = 0.25  # shadowing's usual bias, of up to a fifth, draws no warning


@dataclass(frozen=True)
class Claim:
    """Holds what a solve says of the slopes in one parameter."""

    moves: Moves
    value: Array  # (entries, objectives), as is the error
    error: Array
    trust: Array  # (objectives,)


@dataclass(frozen=True)
class Gap:
    """Says how a claim and the runs differ for one objective, along one direction."""

    kind: Kind  # CONTRADICTED, NARROW or FAR_OFF
    objective: int
    claimed: float
    slope: float
    error: float
    span: float
    holds_within: float = 0.0


@dataclass
class Checked:
    """Holds what the runs say of the same slopes."""

    value: Array  # like the claim's, as is the error; NaN if no step gave a mean
    error: Array
    span: Array  # (objectives,)
    gaps: list[Gap]


@dataclass(frozen=True)
class _Comparison:
    """Sets a claim beside a measured slope, along one move and for a step of 1."""

    moves: Moves
    objective: int
    claimed: float
    claimed_error: float
    is_exact: bool
    resolution: float
    step: float
    slope: float
    error: float

    @property
    def distance(self) -> float:
        return abs(self.slope - self.claimed)

    @property
    def size(self) -> float:
        return max(abs(self.slope), abs(self.claimed))

    @property
    def excess(self) -> float:
        return self.distance - TOLERANCE * self.size - self.resolution

    @property
    def sigmas(self) -> float:
        """The excess in standard errors. Only noise lets a wide bar excuse an `exact` slope."""
        own = min(self.claimed_error, FAR_OFF * self.size) if self.is_exact else self.claimed_error
        return self.excess / (float(np.hypot(self.error, own)) + TINY)

    @property
    def is_far(self) -> bool:
        return self.excess > FAR_OFF * self.size

    def against(self, look: Look) -> "_Comparison":
        """Set the same claim beside another look along the same move."""
        slope, error = look.odd.value[0, self.objective], look.odd.error[self.objective]
        return replace(self, step=look.step, slope=slope, error=error)

    def gap(self, kind: Kind, holds_within: float = 0.0) -> Gap:
        length = float(np.linalg.norm(self.moves.units))
        claimed, slope, error = (x / length for x in (self.claimed, self.slope, self.error))
        span, within = self.moves.span(self.step), self.moves.span(holds_within)
        return Gap(kind, self.objective, claimed, slope, error, span, within)

    def contradictions(self) -> list[Gap]:
        """Give the gap if it is clear, or else nothing."""
        return [self.gap(Kind.CONTRADICTED)] if self.sigmas > CLEAR else []


def check(runner: Runner, claims: Sequence[Claim], work: float) -> list[Checked]:
    """Collective. `work` is the steps that the first looks may take in all."""
    share = work / len(claims)
    firsts = [_first_looks(runner, claim, share) for claim in claims]
    for _ in range(MOST_TRIES):
        for looks in firsts:
            looks[:] = [Look(x.moves, x.step / 9) if x.has_failed else x for x in looks]
        if orders := [(x, share / len(looks)) for looks in firsts for x in looks if not x.designs]:
            measure(runner, orders)
    return [_judged(runner, *pair, share) for pair in zip(claims, firsts, strict=True)]


def _first_looks(runner: Runner, claim: Claim, work: float) -> list[Look]:
    """Move all of an array's entries at once if that can be afforded, or else a few directions."""
    whole = Look(claim.moves, SPAN)
    if not claim.moves.is_joint:
        return [whole]
    few = [Look(moves, SPAN) for moves in directions_of(claim.moves, claim.value)]
    least = sum(look.size(runner, 0).work for look in few)
    return [whole] if whole.size(runner, 0).work <= max(least, work) else few


def _judged(runner: Runner, claim: Claim, looks: list[Look], work: float) -> Checked:
    """Compare a claim with its first looks, and close in on each slope that is in doubt."""
    moves = claim.moves
    if not all(look.is_measured for look in looks):
        nothing = np.full(claim.value.shape, np.nan)
        return Checked(nothing, nothing, nothing[0], [])
    if looks[0].moves is moves:
        value = looks[0].odd.value / moves.units[:, None]
        error = looks[0].odd.error / moves.units[:, None]
    else:
        found = [(look.moves, look.odd.value[0], look.odd.error) for look in looks]
        value, error = corrected(moves, claim.value, found)
    checked = Checked(value, error, np.full(value.shape[1], moves.span(looks[0].step)), [])
    doubted = []  # the claims that only the noise has excused
    for j, trust in enumerate(claim.trust):
        every = [x for look in looks for x in _comparisons(runner, claim, look, j)]
        worst = max(every, key=lambda x: x.sigmas)
        if trust not in ("exact", "complete"):
            if worst.sigmas > CLEAR + 1 and worst.is_far:
                checked.gaps.append(worst.gap(Kind.FAR_OFF))
            continue
        last = worst
        if worst.sigmas > (SUSPECT_IF_FAR if worst.is_far else SUSPECT):
            last, gaps = _closed_in(runner, worst, MORE_WORK * work)
            checked.gaps += gaps
            if not moves.is_joint:
                checked.value[0, j] = last.slope / moves.units[0]
                checked.error[0, j] = last.error / moves.units[0]
                checked.span[j] = moves.span(last.step)
        if IMPLICATED < last.sigmas <= CLEAR:
            doubted.append(last)
    if any(gap.kind is Kind.CONTRADICTED for gap in checked.gaps):
        checked.gaps += [x.gap(Kind.CONTRADICTED) for x in doubted]
    return checked


def _comparisons(runner: Runner, claim: Claim, look: Look, j: int) -> list[_Comparison]:
    """Compare along the look's move. For a joint move, take the worst entry and the gap itself."""
    ledger = runner.ledger
    units = look.moves.units
    claimed = claim.value[:, j] * units
    errors = np.nan_to_num(claim.error[:, j]) * abs(units)
    resolution = SPREAD_RESOLUTION * ledger.spread[j] + SIZE_RESOLUTION * ledger.largest[j]
    slopes, error = look.odd.value[:, j], look.odd.error[j]

    is_exact = claim.trust[j] == "exact" and not runner.dynamics.traits.is_noisy

    def along(moves: Moves, own: tuple[float, float], slope: tuple[float, float]) -> _Comparison:
        return _Comparison(moves, j, *own, is_exact, resolution, look.step, *slope)

    if not look.moves.is_joint:
        # The entries' errors are summed, as they may go together, and may have chosen the move.
        return [along(look.moves, (claimed.sum(), errors.sum()), (slopes[0], error))]
    gaps = slopes - claimed
    i = int(np.argmax(abs(gaps) / (np.hypot(errors, error) + TINY)))
    entry = look.moves.along(np.eye(1, len(units), i)[0], f"entry {i}")
    of_the_worst = error * np.sqrt(1 + np.log(len(units)) / 3)  # among so many entries
    found = [along(entry, (claimed[i], errors[i]), (slopes[i], of_the_worst))]
    if length := np.linalg.norm(gaps):
        shares = rounded(gaps)
        size = float(np.linalg.norm(shares))
        real = np.sqrt(max(length**2 - (len(units) - 1) * error**2, 0.0))  # without the noise
        noise = error * (1 + np.sqrt(len(units) / 2) * error / length)
        own = shares @ claimed, size * float(np.linalg.norm(errors))
        moves = look.moves.along(shares * units, f"gap {j}")
        found.append(along(moves, own, (own[0] + size * real, size * noise)))
    return found


def _closed_in(runner: Runner, first: _Comparison, work: float) -> tuple[_Comparison, list[Gap]]:
    """Narrow the span while its slope differs from the claim.

    It gives the narrowest comparison that was sharp enough to judge by, and any gap to report.
    """
    j = first.objective
    looks = Looks(first.moves, first.step)
    if not runner.lengths.is_chaotic and first.sigmas > MORE_WORK * CLEAR:
        work /= MORE_WORK**2  # there is next to no noise to beat
    measure(runner, [(looks[0], work), (looks[-1], work / 4)])
    if not looks[0].is_measured:
        return first, first.contradictions()
    widest = last = first.against(looks[0])
    levels = [-1, 0]
    while (last.sigmas > CLEAR or last.is_far) and levels[-1] < DEEPEST:
        look = looks[levels[-1] + QUARTER]
        measure(runner, [(look, work)])
        if not look.is_measured:
            break
        narrower = last.against(look)
        # A model that counts events gives the same count on both sides of a narrow enough span.
        if abs(narrower.slope) * look.step <= ROUNDING * runner.ledger.largest[j]:
            return widest, widest.contradictions()
        levels.append(levels[-1] + QUARTER)
        # A derivative misses the effect of rare events. A narrow enough span misses them too, and
        # would seem to confirm it. So the narrowing stops where noise would hide the gap, or, as
        # all runs of a forced model meet the same events, as soon as the gap fails to shrink.
        has_grown = runner.dynamics.traits.is_forced and narrower.distance > last.distance
        if has_grown or last.distance <= RESOLVED * narrower.error:
            last = max(last, narrower, key=lambda x: x.sigmas)
            break
        last = narrower
    if last.sigmas > CLEAR:
        is_excused = _leads_to_the_claim(looks.curve(0, levels), last)
        return last, [] if is_excused else last.contradictions()
    if last.step < widest.step and widest.is_far and widest.sigmas > CLEAR:
        return last, [widest.gap(Kind.NARROW, last.step)]
    return last, []


def _leads_to_the_claim(curve: Curve, last: _Comparison) -> bool:
    """Tell whether the looks, extrapolated to a span of zero, meet the claim after all."""
    j = last.objective
    error = min(curve.point_error[j], 1.25 * last.error)  # or a vague curve would excuse any claim
    at_point = replace(last, slope=curve.point[j], error=error)
    return at_point.distance < last.distance and at_point.sigmas <= CLEAR
