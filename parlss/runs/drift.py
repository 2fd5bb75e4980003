"""Finds a variable that is slow beside the runs, from samples of their states and objectives.

Runs that start together share whatever has not yet relaxed, so their scatter hides it. But a slow
variable gives itself away: its changes from sample to sample are small beside its whole swing. The
ratio of their squares (von Neumann, 1941) is 2 for independent samples, about 0.2 for a random
walk, and near 0 for a steady drift.
"""

import numpy as np

from parlss.core.arrays import Array

SLOW = 0.3  # that ratio for a variable whose time scale is about a third of the run
WATCHED = 256  # of a larger state, so many variables at each end and so many between are watched
# A swing under this share of a variable's size does not count: if it dies away within the run,
# and in any case.
DYING, UNSEEN = 1e-4, 1e-11


def watched(size: int) -> Array:
    """Choose the variables to watch."""
    every = np.arange(size)
    return np.unique(np.r_[every[:WATCHED], every[:: 1 + size // WATCHED], every[-WATCHED:]])


def sums_of(course: Array, count: int) -> Array:
    """Sum the squared changes and swings (2, variables) over the last `count` samples of all runs.

    `course` is (samples, runs, variables), and begins with the start.
    """
    course = np.nan_to_num(course, posinf=0.0, neginf=0.0)  # such a run fails in any case
    sizes = abs(course).max(axis=0)
    sizes += 1e-3 * sizes.max(axis=1, keepdims=True)
    samples = course[-count:]
    first, middle, last = samples[[0, count // 2, -1]]
    is_dying = abs(last - middle) < abs(middle - first) / 2
    counts = np.ptp(samples, axis=0) > np.where(is_dying, DYING, UNSEEN) * sizes
    changes = (np.diff(samples, axis=0) ** 2).sum(axis=0)
    swings = count * samples.var(axis=0)
    return np.where(counts, [changes, swings], 0.0).sum(axis=1)


def columns(size: int, objectives: int) -> Array:
    """Give the watched variables, and then the watched objectives, which count on from `size`."""
    return np.append(watched(size), size + watched(objectives))


def slowest(sums: Array, columns: Array, ignored: Array) -> int:
    """Give the slowest of the columns that have not settled, or −1 if all have.

    Those that are `ignored` are angles and clocks, which never do.
    """
    changes, swings = sums
    is_slow = (changes < SLOW * swings) & ~np.isin(columns, ignored)
    if not is_slow.any():
        return -1
    return int(columns[is_slow][np.argmin(changes[is_slow] / swings[is_slow])])
