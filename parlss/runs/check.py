"""Checks claimed derivatives by a short brute force.

One look across ±3 % serves every parameter. A gap there is measured again, afresh and for longer.
If it stays, the step shrinks: a bent mean then comes round to the claim, and a wrong claim stays
wrong until the noise hides it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from parlss.core.arrays import TINY, Array
from parlss.core.findings import Kind
from parlss.runs.directions import corrected, directions_of, rounded
from parlss.runs.moves import Moves
from parlss.runs.sample import Sample
from parlss.runs.sampler import Sampler

STEP = 0.03
SHRINKING, MOST_SHRINKINGS = 3.0, 10
MOST_TRIES = 4  # of a first look whose runs fail, each at a ninth of the step before
# Standard errors. A gap must be suspect in the first look and clear in the second, independent one.
SUSPECT, SUSPECT_IF_FAR, CLEAR = 2.5, 1.5, 3.0
TELLING = 5.0  # of a narrower step, that the gap must be if that step is to say anything of it
SECOND_LOOK = 4.0  # times the work of the first
TOLERANCE = 0.015  # of a slope: what two discretisations of one model may differ by
# Of an objective's spread and of its size, for a step of 1. Slopes below these are zero.
SPREAD_RESOLUTION, SIZE_RESOLUTION = 3e-3, 1e-6
FAR_OFF, FAR_SIGMAS = 0.25, 4.0  # shadowing's usual bias, up to 20 %, draws no warning


@dataclass(frozen=True)
class Claim:
    moves: Moves
    value: Array  # (entries, objectives), as is the error
    error: Array
    is_vouched: Array  # (objectives,) booleans: the error is said to cover the true derivative


@dataclass(frozen=True)
class Gap:
    """Between a claim and brute force, for one objective. The slopes are along one direction."""

    kind: Kind  # CONTRADICTED, NARROW or FAR_OFF
    objective: int
    claimed: float
    slope: float
    error: float
    span: float
    holds_within: float = 0.0


@dataclass
class Checked:
    value: Array  # like the claim's, as is the error; NaN if no step gave a mean
    error: Array
    span: Array  # (objectives,)
    gaps: list[Gap]


def check(sampler: Sampler, claims: Sequence[Claim], work: float) -> list[Checked]:
    """Collective. `work` is the steps that the first look may take in all."""
    share = work / len(claims)
    looks = [_first_look(sampler, claim, share) for claim in claims]
    orders = [(sample, share / len(look)) for look in looks for sample in look]
    for _ in range(MOST_TRIES):
        sampler.measure(orders)
        failed = {id(sample): work for sample, work in orders if sample.has_failed}
        orders = []
        for look in looks:
            for i, sample in enumerate(look):
                if id(sample) in failed:
                    look[i] = Sample(sample.moves, sample.step / SHRINKING**2)
                    orders.append((look[i], failed[id(sample)]))
    return [_judged(sampler, claim, look, share) for claim, look in zip(claims, looks, strict=True)]


def _first_look(sampler: Sampler, claim: Claim, work: float) -> list[Sample]:
    """All of an array's entries at once if that can be afforded, or else a few directions."""
    whole = Sample(claim.moves, STEP)
    directions = directions_of(claim.moves, claim.value) if claim.moves.is_joint else []
    least = sum(sampler.runs(Sample(moves, STEP), 0).work for moves in directions)
    if not directions or sampler.runs(whole, 0).work <= max(least, work):
        return [whole]
    return [Sample(moves, STEP) for moves in directions]


def _judged(sampler: Sampler, claim: Claim, look: list[Sample], work: float) -> Checked:
    moves = claim.moves
    if not all(sample.rounds for sample in look):
        nothing = np.full(claim.value.shape, np.nan)
        return Checked(nothing, nothing, nothing[0], [])
    if look[0].moves is moves:
        value = look[0].value / moves.units[:, None]
        error = look[0].error / moves.units[:, None]
    else:
        found = [(x.moves, x.value[0], x.error) for x in look]
        value, error = corrected(moves, claim.value, found)
    span = np.full(value.shape[1], moves.span(look[0].step))
    checked = Checked(value, error, span, [])
    for j, is_vouched in enumerate(claim.is_vouched):
        lines = [line for sample in look for line in _lines(sampler, claim, sample, j)]
        worst = max(lines, key=lambda line: line.sigmas)
        if is_vouched and worst.sigmas > (SUSPECT_IF_FAR if worst.is_far else SUSPECT):
            line, gaps = _second_look(sampler, worst, SECOND_LOOK * work)
            checked.gaps += gaps
            if not moves.is_joint:
                value[0, j], error[0, j] = line.slope / moves.units[0], line.error / moves.units[0]
                span[j] = moves.span(line.step)
        elif not is_vouched and worst.sigmas > FAR_SIGMAS and worst.is_far:
            checked.gaps.append(worst.gap(Kind.FAR_OFF))
    return checked


@dataclass(frozen=True)
class _Line:
    """The claim and brute force along one move, for a step of 1."""

    moves: Moves
    objective: int
    claimed: float
    claimed_error: float
    resolution: float
    step: float
    slope: float
    error: float

    @property
    def distance(self) -> float:
        return abs(self.slope - self.claimed)

    @property
    def excess(self) -> float:
        tolerance = TOLERANCE * max(abs(self.slope), abs(self.claimed)) + self.resolution
        return self.distance - tolerance

    @property
    def noise(self) -> float:
        return float(np.hypot(self.error, self.claimed_error)) + TINY

    @property
    def sigmas(self) -> float:
        return self.excess / self.noise

    @property
    def is_far(self) -> bool:
        return self.excess > FAR_OFF * max(abs(self.slope), abs(self.claimed))

    def by(self, sample: Sample) -> "_Line":
        slope, error = sample.value[0, self.objective], sample.error[self.objective]
        return replace(self, step=sample.step, slope=slope, error=error)

    def gap(self, kind: Kind, holds_within: float = 0.0) -> Gap:
        length = np.linalg.norm(self.moves.units)
        slopes = (float(x / length) for x in (self.claimed, self.slope, self.error))
        span, within = self.moves.span(self.step), self.moves.span(holds_within)
        return Gap(kind, self.objective, next(slopes), next(slopes), next(slopes), span, within)


def _lines(sampler: Sampler, claim: Claim, sample: Sample, j: int) -> list[_Line]:
    """Those along which a gap could show. For a joint move, the worst entry and the gap itself."""
    units = sample.moves.units
    claimed, errors = claim.value[:, j] * units, np.nan_to_num(claim.error[:, j]) * abs(units)
    resolution = SPREAD_RESOLUTION * sampler.spread[j] + SIZE_RESOLUTION * sampler.largest[j]
    slopes, error = sample.value[:, j], sample.error[j]

    def line(moves: Moves, *numbers: float) -> _Line:
        own, own_error, slope, slope_error = numbers
        return _Line(moves, j, own, own_error, resolution, sample.step, slope, slope_error)

    if not sample.moves.is_joint:
        # However the entries' errors go together, and even if they chose the direction.
        return [line(sample.moves, claimed.sum(), errors.sum(), slopes[0], error)]
    gaps = slopes - claimed
    i = int(np.argmax(abs(gaps) / (np.hypot(errors, error) + TINY)))
    entry = sample.moves.along(np.eye(1, len(units), i)[0], f"entry {i}")
    # The worst of so many entries, and the whole gap, hold this much noise.
    most = error * np.sqrt(1 + np.log(len(units)) / 3)
    lines = [line(entry, claimed[i], errors[i], slopes[i], most)]
    if length := np.linalg.norm(gaps):
        shares = rounded(gaps)
        size = float(np.linalg.norm(shares))
        real = np.sqrt(max(length**2 - (len(units) - 1) * error**2, 0.0))
        noise = error * (1 + np.sqrt(len(units) / 2) * error / length)
        numbers = shares @ claimed, size * float(np.linalg.norm(errors))
        moves = sample.moves.along(shares * units, f"gap {j}")
        lines.append(line(moves, *numbers, numbers[0] + size * real, size * noise))
    return lines


def _second_look(sampler: Sampler, first: _Line, work: float) -> tuple[_Line, list[Gap]]:
    """With the line that decided."""
    moves = replace(first.moves, name=f"{first.moves.name} again")
    if not sampler.replicas.is_chaotic and first.sigmas > SECOND_LOOK * CLEAR:
        work /= SECOND_LOOK**2  # there is next to no noise to beat
    samples = [Sample(moves, first.step), Sample(moves, 2 * first.step)]
    sampler.measure([(samples[0], work), (samples[1], work / 4)])
    wide = line = first if samples[0].has_failed else first.by(samples[0])
    bend = np.nan_to_num(first.by(samples[1]).distance - line.distance)
    has_come_round = line.sigmas <= CLEAR and not line.is_far
    worst = line
    for _ in range(MOST_SHRINKINGS):
        if has_come_round:
            break
        sample = Sample(moves, line.step / SHRINKING)
        sampler.measure([(sample, work)])
        narrower = line.by(sample)
        # Rare events, which no derivative sees, leave a gap that only the noise ends. A forcing
        # has no more of them to show, so there the gap must close from the first.
        stays = sampler.is_forced and narrower.distance > line.distance
        if stays or not line.distance > TELLING * narrower.error:
            worst = max(worst, narrower, key=lambda x: np.nan_to_num(x.sigmas))
            break
        bend = (line.distance - narrower.distance) / SHRINKING
        has_come_round = narrower.sigmas <= CLEAR and narrower.distance < line.distance / 2
        line = narrower
        worst = line if line.sigmas > CLEAR else worst
    # A slope that bends away from the claim does not excuse it.
    if not has_come_round and worst.excess - max(bend, 0.0) > CLEAR * worst.noise:
        return worst, [worst.gap(Kind.CONTRADICTED)]
    if has_come_round and line is not wide and wide.is_far and wide.sigmas > CLEAR:
        return line, [wide.gap(Kind.NARROW, holds_within=line.step)]
    return line, []
