"""Finds jumps in f, in J or in their slopes, by repeated subdivision between sampled states."""

from collections.abc import Callable

import numpy as np

from parlss.core.arrays import TINY, Array
from parlss.model.dynamics.dynamics import Dynamics

PAIRS = 32
# So many quarterings leave 1e-8 of the distance, and of any smooth change along it.
QUARTERINGS = 13
JUMP = 1e-3  # a change that still exceeds this share of the value's spread is a jump
WRAP_STEPS = 3


def jumping(dynamics: Dynamics, states: Array) -> Array:
    """Tell whether each objective jumps, and in a last entry whether f does."""
    field = dynamics.replace(dt=0.0) if dynamics.traits.has_field else dynamics

    def evaluate(points: Array) -> Array:
        return np.hstack(field.evaluate(points)[::-1])

    count = dynamics.objectives
    if not dynamics.traits.may_jump:
        return np.zeros(count + 1, dtype=bool)
    excess, sides = _subdivide(evaluate, states, dynamics.size)
    jumps = excess > JUMP
    in_f = jumps[:, count:].any(axis=1)
    if in_f.any() and not dynamics.traits.has_field:
        in_f[in_f] = ~_wraps(dynamics, sides[in_f], states)
    return np.append(jumps[:, :count].any(axis=0), in_f.any())


def slope_jumps(dynamics: Dynamics, states: Array) -> bool:
    """Tell whether the Jacobian of a compiled f jumps, as it does at a kink."""
    field = (dynamics.replace(dt=0.0) if dynamics.traits.has_field else dynamics).field
    v = (dynamics.scale * np.random.default_rng(0).uniform(0.5, 1.5, dynamics.size))[:, None]

    def evaluate(points: Array) -> Array:
        return field.propagate(points, np.arange(len(points) + 1), v, dynamics.unforced)[0][..., 0]

    return bool((_subdivide(evaluate, states, dynamics.size)[0] > JUMP).any())


def _subdivide(
    evaluate: Callable[[Array], Array], states: Array, alike: int
) -> tuple[Array, Array]:
    """Close in on any jump between pairs of states. Give what is left of it, and its two sides.

    The last `alike` values are of one kind, so that one of them that is only rounding is ignored.
    """
    ends = _pairs(states)
    count = len(ends)
    every = np.arange(count)
    fractions = np.linspace(0, 1, 5)[:, None]
    spread = None
    for _ in range(QUARTERINGS):
        points = ends[:, :1] + fractions * (ends[:, 1:] - ends[:, :1])
        values = np.nan_to_num(evaluate(points.reshape(5 * count, -1))).reshape(count, 5, -1)
        if spread is None:
            sizes = abs(values).max(axis=(0, 1))
            sizes[-alike:] = np.maximum(sizes[-alike:], 1e-3 * sizes[-alike:].max())
            sizes[:-alike] = np.maximum(sizes[:-alike], 1e-6 * abs(states).max())
            spread = np.maximum(values.std(axis=(0, 1)), 1e-6 * sizes + TINY)
        rises = np.diff(values, axis=1) / spread
        excess = abs(rises - np.median(rises, axis=1, keepdims=True))
        quarter = excess.max(axis=2).argmax(axis=1)
        ends = np.stack([points[every, quarter], points[every, quarter + 1]], axis=1)
    return excess.max(axis=1), ends


def _pairs(states: Array) -> Array:
    """Pick (pairs, 2, state) of neighbours, all along the sample and at the variables' extremes."""
    last = len(states) - 2
    firsts = np.linspace(0, last, min(PAIRS, last + 1)).astype(int)
    shown = states[:, :: -(-states.shape[1] // 4)]
    firsts = np.union1d(firsts, np.minimum([shown.argmin(axis=0), shown.argmax(axis=0)], last))
    return np.stack([states[firsts], states[firsts + 1]], axis=1)


def _wraps(dynamics: Dynamics, sides: Array, states: Array) -> Array:
    """Tell whether a map's jump only wraps an angle, so that no objective ever sees it."""
    spread = dynamics.evaluate(states)[1].std(axis=0) + TINY
    alike = np.ones(len(sides), dtype=bool)
    a, b = (dynamics.evaluate(sides[:, side])[0] for side in (0, 1))
    for _ in range(WRAP_STEPS):
        (a, first), (b, second) = dynamics.evaluate(a), dynamics.evaluate(b)
        alike &= (abs(first - second) <= 10 * JUMP * spread).all(axis=1)
    return alike
