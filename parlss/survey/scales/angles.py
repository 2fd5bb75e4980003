"""Variables that wander without bound while the motion stays the same: angles and clocks."""

import numpy as np

from parlss.core.arrays import TINY, Array, rms
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.dynamics.velocity import NUDGE
from parlss.survey.scales.spreads import is_all_rounding

# A variable wanders if its spread is this many times its move between samples; independent samples
# give 0.7.
WANDERS = 2.0
# This many spreads away, f has the same slopes as here in an angle, and not in any other variable.
FAR = 13.7
ALIKE = 4.0  # the factor within which slopes from so few states count as the same
# The most variables tried, and at how many states, by whether the model is compiled.
MOST_TRIED = {True: (512, 32), False: (4, 6)}


def angle_scales(dynamics: Dynamics, states: Array, size: Array) -> Array:
    """Give each variable's scale: about a radian for an angle, 0 for a clock, and infinity
    otherwise.

    `size` is from `spreads.sizes`.
    """
    scales = np.full(dynamics.size, np.inf)
    spreads = states.std(axis=0)
    is_rounding = is_all_rounding(states, size) & (spreads > 0)
    moves = rms(np.diff(states, axis=0), axis=0)
    wandering = np.flatnonzero((spreads > WANDERS * moves + TINY) & ~is_rounding)
    most, count = MOST_TRIED[dynamics.traits.is_compiled]
    if not 0 < len(wandering) <= most or dynamics.space.size > 1:
        return scales
    is_far = spreads > NUDGE * abs(states).max(axis=0)  # and not the last digits of a rest
    picked = states[:: -(-len(states) // count)]

    def motion(variable: int, shift: float) -> Array:
        moved = picked.copy()
        moved[:, variable] += shift
        f = dynamics.evaluate(moved)[0]
        return np.where(is_rounding, 0.0, f if dynamics.traits.has_field else f - moved)

    with np.errstate(all="ignore"):
        here = motion(0, 0.0)
        sizes = abs(here).max(axis=0)
        if not dynamics.traits.has_field:  # then the motion is a difference of states
            sizes += abs(picked).max(axis=0)
        rounding = 1e-14 * sizes
        for i in wandering:
            there = motion(i, FAR * spreads[i])
            change = rms(there - here, axis=0)
            nudge = NUDGE * spreads[i]
            slope = rms(motion(i, nudge) - here, axis=0) / nudge
            if (np.maximum(change, slope * nudge) <= FAR * rounding).all():
                scales[i] = 0.0
                continue
            k = np.argmax(slope / (here.std(axis=0) + 1e3 * rounding + TINY))
            far_slope = rms(motion(i, FAR * spreads[i] + nudge)[:, k] - there[:, k]) / nudge
            radian = max(change[k], here[:, k].std()) / slope[k]
            if 1 / ALIKE < far_slope / slope[k] < ALIKE and radian < spreads[i]:
                scales[i] = radian
            elif is_far[i] and np.ptp([here[:, i], there[:, i]]) <= FAR * rounding[i]:
                scales[i] = 0.0  # nothing changes its pace, whatever it switches
    return scales
