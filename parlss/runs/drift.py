"""Finds a mode that is slow beside the runs, from samples of their states and objectives.

Runs that start together share whatever has not yet relaxed, so their scatter hides it. But a slow
variable gives itself away: its changes from sample to sample are small beside its whole swing. The
ratio of their squares (von Neumann, 1941) is 2 for independent samples, about 0.2 for a random
walk, and near 0 for a steady drift.

A slow mode need not be a variable. Two layers may trade heat fast, and lose their sum slowly. So
the weighted sum of variables whose ratio is least is judged too (Wiskott and Sejnowski, 2002).
"""

import numpy as np

from parlss.core.arrays import Array

SLOW = 0.3  # that ratio for a variable whose time scale is about a third of the run
# Among all weighted sums, some wander slowly by chance, so only a steady drift counts there.
STEADY = 0.06
WATCHED = 256  # of a larger state, so many variables at each end and so many between are watched
# The most terms of a weighted sum: in all, and for each run. With as many terms as samples, some
# sum would drift whatever the motion.
TERMS, TERMS_PER_RUN = 48, 8
# A swing under this share of a variable's size does not count: if it dies away within the run,
# and in any case. A sum's terms may be in single precision, which the third share allows for.
DYING, UNSEEN, UNSEEN_IN_A_SUM = 1e-4, 1e-11, 1e-6


def watched(size: int) -> Array:
    """Choose the variables to watch."""
    every = np.arange(size)
    return np.unique(np.r_[every[:WATCHED], every[:: 1 + size // WATCHED], every[-WATCHED:]])


def columns(size: int, objectives: int) -> Array:
    """Give the watched variables, and then the watched objectives, which count on from `size`."""
    return np.append(watched(size), size + watched(objectives))


def terms_of(states: Array, count: int, ignored: Array) -> Array:
    """Add neighbouring variables up, which are the last axis, until so many terms are left."""
    if len(ignored):
        states = states.copy()
        states[..., ignored] = 0.0
    return np.add.reduceat(states, np.arange(count) * states.shape[-1] // count, axis=-1)


def _motion(course: Array, count: int) -> tuple[Array, Array]:
    """Give the last `count` samples about each run's mean, and the sizes (runs, variables).

    `course` is (samples, runs, variables), and begins with the start. A variable that has all but
    come to rest is given as zero.
    """
    course = np.nan_to_num(course, posinf=0.0, neginf=0.0)  # such a run fails in any case
    sizes = abs(course).max(axis=0)
    sizes += 1e-3 * sizes.max(axis=1, keepdims=True)
    samples = course[-count:]
    first, middle, last = samples[[0, count // 2, -1]]
    is_dying = abs(last - middle) < abs(middle - first) / 2
    moves = np.ptp(samples, axis=0) > np.where(is_dying, DYING, UNSEEN) * sizes
    return np.where(moves, samples - samples.mean(axis=0), 0.0), sizes


def sums_of(course: Array, count: int) -> Array:
    """Sum the squared changes and swings (2, variables) over the last samples of all the runs."""
    swings, _ = _motion(course, count)
    return np.array([(x**2).sum(axis=(0, 1)) for x in (np.diff(swings, axis=0), swings)])


def products_of(course: Array, count: int) -> Array:
    """Sum the products of the changes, and of the swings, of each two terms (2, terms, terms)."""
    swings, sizes = _motion(course, count)
    both = np.diff(swings, axis=0), swings
    products = np.array([np.tensordot(x, x, ([0, 1], [0, 1])) for x in both])
    products[0] += np.diag(count * ((UNSEEN_IN_A_SUM * sizes) ** 2).sum(axis=0))
    return products


def slowest(sums: Array, columns: Array, ignored: Array) -> int:
    """Give the slowest of the columns that have not settled, or −1 if all have.

    Those that are `ignored` are angles and clocks, which never do.
    """
    changes, swings = sums
    is_slow = (changes < SLOW * swings) & ~np.isin(columns, ignored)
    if not is_slow.any():
        return -1
    return int(columns[is_slow][np.argmin(changes[is_slow] / swings[is_slow])])


def has_drifting_sum(products: Array) -> bool:
    """Tell whether some weighted sum of the terms drifts steadily, from each batch's products."""
    is_finite = np.isfinite(products).all(axis=(1, 2, 3))  # unless one of its runs ran away
    changes, swings = (products[is_finite] / len(products)).sum(axis=0)
    scales = np.sqrt(changes.diagonal()) + 1e-100
    # A sum's ratio is under STEADY just where this form is negative.
    form = (changes - STEADY * swings) / np.outer(scales, scales)
    return bool(np.linalg.eigvalsh(form)[0] < -1e-14)
