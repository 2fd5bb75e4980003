"""The policy of `verify`: the slope at a point along one direction, as sharply as work allows."""

from dataclasses import dataclass

import numpy as np

from parlss.core.arrays import TINY, Array
from parlss.core.errors import ComputationError
from parlss.runs.looks import CLEAR, QUARTER, Curve, Looks, measure
from parlss.runs.moves import Moves
from parlss.runs.runner import Runner

# The shares of the work for the widest step, its half, and a quarter of that. The half tells most
# of the slope at the point, and a step that the user gave changes places with it.
SHARES = 0.1, 0.7, 0.2
MOST_NARROWINGS = 2  # for each of the reasons to narrow
# A slope is sharp enough at the first relative error. Under the second, a smaller step gains more
# than longer runs do.
TARGET, NOISELESS = 6e-4, 1e-4
ROUGH, BENT = 0.01, 0.05  # the shares of a slope from which a gap and a bias matter


@dataclass(frozen=True)
class Difference:
    value: Array  # (objectives,), as are the next two
    error: Array
    rough: Array
    step: float  # the widest
    time: float  # on each side, over all steps and runs


def slope_at_point(
    runner: Runner, moves: Moves, step: float, is_given: bool, work: float, most_work: float
) -> Difference:
    """Collective. Unless the widest `step` is given, it shrinks until the mean is smooth across it.

    The first round has `work` steps. A later one has up to `most_work`, where the noise is large.
    """
    looks = Looks(moves, step)
    shares = (SHARES[1], SHARES[0], SHARES[2]) if is_given else SHARES

    def curve_at(level: int, work: float) -> Curve | None:
        three = [looks[k] for k in (level - 1, level, level + QUARTER)]
        pairs = zip(three, work * np.array(shares), strict=True)
        wanted = [(x, w if x.restarts else w - x.work) for x, w in pairs if w > 1.25 * x.work]
        measure(runner, [(look, work) for look, work in wanted if not look.has_failed])
        return looks.curve(level) if all(look.is_measured for look in three) else None

    level = 1
    while not (curve := curve_at(level, work)):
        if is_given or level > QUARTER * MOST_NARROWINGS:
            raise ComputationError(
                f"with a parameter moved by ±{moves.span(looks[level - 1].step):g}, "
                f"{runner.ledger.failure}; or give a smaller --step"
            )
        level += QUARTER
    noise = (looks[level].odd.error / (abs(curve.point) + TINY)).max()
    if noise < NOISELESS and not is_given:
        level += 3
    elif not _departures(curve).any():
        work = max(work, min(work * (noise / TARGET) ** 2, most_work))
    curve = curve_at(level, work) or curve
    lasting = _departures(curve)  # those that no narrowing has eased
    if is_given:
        lasting[:] = False
    for _ in range(MOST_NARROWINGS):
        work = max(work, min(4 * work, most_work / 2))
        if not lasting.any() or not (narrower := curve_at(level + 1, work)):
            break
        lasting = (lasting & ~_has_eased(curve, narrower)) | _departures(narrower)
        curve = narrower
        level += 1
    rough = lasting.any(axis=0) | _departures(curve)[:2].any(axis=0)
    widest = looks[level - 1]
    # Unless the curve can be extrapolated, and needs it, the answer is the plain difference.
    is_plain = rough | (is_given & (abs(curve.bias) < (CLEAR - 0.5) * curve.bias_error))
    return Difference(
        value=np.where(is_plain, widest.odd.value[0], curve.point),
        error=np.where(is_plain, widest.odd.error, curve.point_error),
        rough=rough,
        step=widest.step,
        time=looks.work / 2 * runner.dynamics.dt,
    )


def _departures(curve: Curve) -> Array:
    """Mark (3, objectives) where a gap, a corner and a bias are clear, and matter."""
    size = abs(curve.across)
    is_bent = abs(curve.bias) > np.maximum(CLEAR * curve.bias_error, BENT * size)
    return np.array([curve.has_gap(ROUGH * size), curve.has_corner(BENT * size), is_bent])


def _has_eased(wider: Curve, narrower: Curve) -> Array:
    """Mark those departures that have clearly halved. Noise alone would hide them too."""
    before = abs(np.array([wider.gap, wider.corner, wider.bias]))
    after = abs(np.array([narrower.gap, narrower.corner, narrower.bias]))
    errors = np.array([narrower.gap_error, narrower.corner_error, narrower.bias_error])
    return np.asarray(after + 2 * errors < before / 2)
