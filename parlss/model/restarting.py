"""Finds out whether a simulator's steps depend on how they are split among its calls.

A multistep method's do a little. One that seeds its noise afresh in each call gives every call the
same kicks, so its long-time means are those of some other, periodic system.
"""

import numpy as np

from parlss.core.arrays import Array, all_finite
from parlss.core.errors import InputError
from parlss.core.findings import Finding, Kind
from parlss.model.behaviour import FOR_NOISE, INNER_SOLVE
from parlss.model.dynamics.dynamics import Dynamics

# SPLIT_STEPS calls of one step may differ from one call by the share SPLIT_ERROR of their move.
SPLIT_STEPS, SPLIT_ERROR = 3, 1e-6
CALLS, STEPS = 4, 128  # in which kicks are looked for
LAGS = 6  # a kick is what a linear rule in so many earlier steps cannot foresee
# Kicks are replayed if this share of their squares is common to the calls; chance gives a third.
COMMON = 0.6
SPREAD_OUT = 0.2  # unlike an event's, the median size of noise is at least this share of its mean
MOST_COLUMNS = 16


def findings(dynamics: Dynamics, u0: Array) -> list[Finding]:
    """Warn if the split matters, and refuse a simulator that replays its noise."""
    if dynamics.traits.is_noisy:
        _require_fresh_noise(dynamics, u0)
        return []
    whole = dynamics.orbit(u0, np.array([0, SPLIT_STEPS]))[0][-1]
    split = dynamics.orbit(u0, np.arange(SPLIT_STEPS + 1))[0][-1]
    rms = dynamics.space.rms
    gap, move = rms(whole - split), rms(whole - u0)
    if not gap > SPLIT_ERROR * move + INNER_SOLVE * rms(whole):
        return []
    _require_fresh_noise(dynamics, u0)
    message = (
        f"{SPLIT_STEPS} steps in one call of the simulator differ from {SPLIT_STEPS} calls of one "
        f"step, by {gap / max(move, gap):.2g} of their move, so the state is not all that it "
        "remembers, and the answer may be off. Keep a multistep method's earlier levels in u, fix "
        "an adaptive step, give a forced simulator the time as a fourth argument, and a noisy one "
        "stochastic=True"
    )
    return [Finding(Kind.RESTARTS, message)]


def _require_fresh_noise(dynamics: Dynamics, u0: Array) -> None:
    edges = np.arange(CALLS * STEPS + 1)
    history = dynamics.stretches(u0[None], dynamics.parameters[None], edges, edges[::STEPS])[1]
    columns = history[:, 0, :: 1 + dynamics.objectives // MOST_COLUMNS].T
    if any(_is_replayed(x.reshape(CALLS, STEPS)) for x in columns if all_finite(x)):
        raise InputError(
            "the stepper replays the same noise in every call, as a fixed seed does, so its means "
            f"would be wrong. {FOR_NOISE}"
        )


def _is_replayed(calls: Array) -> bool:
    """Tell whether one objective's histories, a row for each call, have the same kicks."""
    kicks = np.array([_unforeseen(history) for history in calls])
    sizes = np.linalg.norm(kicks, axis=1, keepdims=True)
    if (sizes <= 1e-9 * abs(calls).max()).any():
        return False
    _, strengths, patterns = np.linalg.svd(kicks / sizes, full_matrices=False)
    common = abs(patterns[0])
    is_noise = np.median(common) > SPREAD_OUT * common.mean()
    is_rough = (np.diff(patterns[0]) ** 2).sum() > 1  # white noise gives 2
    return bool(strengths[0] ** 2 > COMMON * len(calls) and is_noise and is_rough)


def _unforeseen(history: Array) -> Array:
    """Give what is left of each step once the steps before it have foretold what they can.

    The first quarter is left out, as a method may be starting up there.
    """
    late = history[len(history) // 4 :]
    windows = np.lib.stride_tricks.sliding_window_view(late - late.mean(), LAGS + 1)
    earlier = np.column_stack([windows[:, :-1], np.ones(len(windows))])
    return np.asarray(windows[:, -1] - earlier @ np.linalg.lstsq(earlier, windows[:, -1], None)[0])
