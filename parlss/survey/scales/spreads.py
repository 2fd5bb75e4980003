"""The scale on which each variable is measured, so that its units do not matter."""

from collections.abc import Sequence

import numpy as np

from parlss.core.arrays import Array, all_finite
from parlss.core.errors import ComputationError
from parlss.model.dynamics.dynamics import Dynamics

# No scale is below this share of the variable's size, as its last digits are not motion.
SMALLEST = 1e-5
STILL = 1e-10  # a spread below this share of the size is rounding
NOTHING = 1e-100  # no unit of any science is so small; what is has decayed to zero
# To see rounding, JITTERED of the states get a relative change of JITTER.
JITTER, JITTERED = 1e-14, 5
# A variable's spread is compared across four successive parts of the sample.
SETTLING = 4.0  # a spread that falls steadily by this factor belongs to a transient
SETTLED = 1e3  # a spread that has fallen by this factor by the second half belongs to a transient
WAKING = 100.0  # a spread that rises steadily by this factor is only now reached by the motion
MOST_PARAMETERS = 16  # the most parameters whose push is tried, as each costs a block's simulation
ACTS = 0.1  # a parameter acts on the variables that get at least this share of its hardest push
IMBALANCE = 50.0  # how far one block may push a variable, in its scale, per unit of the others


def sizes(dynamics: Dynamics, states: Array, edges: Array) -> Array:
    """Give each variable's largest size, or the size of the numbers whose rounding it holds.

    A Fourier coefficient that a symmetry keeps at zero is all rounding, and seems to move wildly.
    Changing the state's last digits shows that.
    """
    size = abs(states).max(axis=0)
    if not dynamics.space.any(size < SMALLEST * dynamics.space.max(size.max())):
        return size
    rng = dynamics.space.generator(0)
    changes = []
    for j in range(0, len(states), -(-len(states) // JITTERED)):
        moved = states[j] * (1 + JITTER * rng.uniform(-1, 1, len(size)))
        ends = [dynamics.advance(u[None], edges[j] + np.arange(2))[0] for u in (states[j], moved)]
        changes.append(abs(ends[1] - ends[0])[0])
    return np.fmax(size, np.median(changes, axis=0) / JITTER)


def is_all_rounding(states: Array, size: Array) -> Array:
    """Tell which variables hold nothing but rounding, even if that has piled up over many steps."""
    return abs(states).max(axis=0) < SMALLEST * size


def variable_scales(states: Array, reach: Array, size: Array) -> tuple[Array, Array]:
    """Give each variable's scale, and whether it keeps moving.

    A moving variable's scale is its standard deviation. One that is settling takes the largest
    size that it has had, which `reach` gives for earlier times. One that the motion is only just
    reaching takes the least of the others' scales.
    """
    spread = states.std(axis=0)
    moving = (spread > STILL * size + NOTHING) & ~is_all_rounding(states, size)
    waking = np.zeros(len(size), dtype=bool)
    if len(states) >= 16:
        parts = states[len(states) % 4 :].reshape(4, -1, len(size)).std(axis=1)
        changes = parts[1:] - parts[:-1]
        falling = (changes < 0).all(axis=0) & (parts[3] < parts[0] / SETTLING)
        moving &= ~falling & (parts[2:].max(axis=0) > spread / SETTLED)
        waking = (changes >= 0).all(axis=0) & (parts[3] > WAKING * parts[0])
    scale = np.where(moving, np.maximum(spread, SMALLEST * size), np.maximum(size, reach))
    known = (scale > NOTHING) & ~waking
    if known.any():
        least = scale[known].min()
    else:
        least = scale.max() if scale.max() > NOTHING else 1.0
    return np.where(known, scale, np.maximum(scale, least)), moving


def balanced(dynamics: Dynamics, u: Array, steps: int, parameters: Sequence[slice]) -> Array:
    """Raise `dynamics.scale` for the variables that are pushed far harder than they move.

    Such are the quiet parts of a large domain. On their own tiny scales they would swamp the
    norm, as soon as a parameter or a livelier neighbour reached them.
    """
    edges = np.array([0, steps])
    space = dynamics.space
    rng = space.generator(0)
    dp = np.zeros((len(dynamics.parameters), 0))
    known = dynamics.advance(u[None], edges)
    scale = _against_parameters(dynamics, u, edges, known[0][0], parameters)
    for _ in range(16):
        v = scale[:, None] * (2.0 * rng.integers(2, size=(len(u), 2)) - 1)
        pushed = dynamics.rescaled(scale).propagate(u[None], edges, v, dp, known)[0]
        needed = np.nan_to_num(abs(pushed[0]).max(axis=1), posinf=0.0) / IMBALANCE
        if not space.any(needed >= 2 * scale):
            break
        scale = np.maximum(scale, needed)
        # If every scale has had to rise, that is a burst of growth and no imbalance.
        if not space.any(scale <= IMBALANCE * dynamics.scale):
            return dynamics.scale
    return scale


def _against_parameters(
    dynamics: Dynamics, u: Array, edges: Array, end: Array, parameters: Sequence[slice]
) -> Array:
    """Raise the scales of the variables that a parameter pushes far harder than they move.

    Every parameter counts, varied or not, so that no answer depends on which others were asked for.
    """
    scale = dynamics.scale
    if not dynamics.space.any(scale.max() > ACTS * IMBALANCE**2 * scale.min()):
        return scale  # no push could count as an imbalance
    for at in parameters[:MOST_PARAMETERS]:
        p = dynamics.parameters.copy()
        p[at] += 1e-5 * (abs(p[at]).max() or 1.0)
        try:
            b = abs(dynamics.replace(parameters=p).advance(u[None], edges)[0][0] - end)
        except ComputationError:  # a count or a switch, perhaps; if it is varied, that will tell
            continue
        if all_finite(b) and (b > 1e-12 * abs(end)).any():
            # The parameter's own scale is read off the liveliest variable that it acts on.
            i = np.argmax(scale * (b >= ACTS * b.max()))
            needed = b * scale[i] / b[i]
            if (needed > IMBALANCE**2 * scale).any():
                scale = np.maximum(scale, needed / 4)
    return scale
