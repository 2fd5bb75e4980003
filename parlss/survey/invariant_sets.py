"""Unstable invariant sets, on which a start with some symmetry stays for ever.

Such are a fixed point, equal states of two equal units, and an absent species. The sample then
lies in a subspace, and a twin that starts just off it shows whether that attracts.
"""

from collections.abc import Callable
from enum import Enum, auto

import numpy as np

from parlss.core.arrays import Array
from parlss.model.dynamics.dynamics import Dynamics

# Variables that agree to this share of their scales are tied; young rounding stays below it.
TIED = 1e-9
# The most variables whose ties are all found; a larger state is searched for constants and pairs.
LARGEST_DECOMPOSED = 64
OFFSET = 1e-7  # how far from the subspace the twin starts, in scales
SAMPLES = 64
GROWTH = 20.0  # the twin leaves if its distance grows by this factor; a shear gives at most 4
# The twin stays if its distance changes by less than this share, which rounding may cause.
LEVEL = 0.05
DEPARTED = 1e-2  # a twin that gets this many scales away has left


class Fate(Enum):
    """Says what becomes of a twin that starts just off the subspace in which a sample lies."""

    RETURNS = auto()  # or there is no such subspace
    STAYS = auto()  # a linear quantity is conserved
    LEAVES = auto()


def fate_of_a_twin(dynamics: Dynamics, states: Array, scale: Array, steps: int) -> Fate:
    """Start a twin just off any subspace that holds the states, and follow it for so many steps."""
    centre = states.mean(axis=0)
    across = _across_ties((states - centre) / scale)
    if not dynamics.space.any(across is not None):
        return Fate.RETURNS
    edges = np.arange(SAMPLES + 1) * max(1, steps // SAMPLES)

    def distances(start: Array) -> Array:
        path = (dynamics.orbit(start, edges)[0] - centre) / scale
        own = abs(across(path)).max(axis=1) if across else np.zeros(SAMPLES)
        return dynamics.space.max(np.nan_to_num(own, nan=np.inf))

    offset = OFFSET * scale * np.random.default_rng(0).uniform(0.5, 1.5, len(scale))
    twin = distances(states[0] + offset)
    if not _departs(twin):
        is_level = twin.min() > OFFSET / 100 and np.ptp(twin) < LEVEL * twin.min()
        return Fate.STAYS if is_level else Fate.RETURNS
    # A short sample may lie in a subspace that the trajectory itself soon leaves.
    stays = np.maximum.accumulate(distances(states[0])) < OFFSET
    leaves = stays.sum() >= SAMPLES // 8 and _departs(twin[stays])
    return Fate.LEAVES if leaves else Fate.RETURNS


def _departs(distances: Array) -> bool:
    quarter = len(distances) // 4
    early = max(OFFSET, distances[:quarter].max())
    late = distances[-quarter:].max()
    return bool(late > GROWTH * early or (distances.max() > DEPARTED and late > OFFSET))


def _across_ties(z: Array) -> Callable[[Array], Array] | None:
    """Find the linear functions that vanish on all these centred states, if there are any."""
    count, m = z.shape
    if m <= min(LARGEST_DECOMPOSED, count // 2):
        _, sizes, directions = np.linalg.svd(z, full_matrices=False)
        normals = directions[sizes < TIED * np.sqrt(count)]
        return (lambda x: x @ normals.T) if len(normals) else None
    lengths = np.linalg.norm(z, axis=0)
    constant = lengths < TIED * np.sqrt(count)
    moving = np.flatnonzero(~constant)
    # Proportional columns are neighbours once they are sorted by a random projection.
    keys = np.random.default_rng(0).standard_normal(count) @ z[:, moving] / lengths[moving]
    order = np.argsort(abs(keys))
    a, b = moving[order[:-1]], moving[order[1:]]
    ratio = np.sign(keys[order[:-1]] * keys[order[1:]]) * lengths[a] / lengths[b]
    tied = abs(z[:, a] - ratio * z[:, b]).max(axis=0) < TIED
    if not tied.any() and not constant.any():
        return None
    return lambda x: np.hstack([x[:, constant], x[:, a[tied]] - ratio[tied] * x[:, b[tied]]])
