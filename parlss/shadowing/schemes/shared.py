"""Pieces that several schemes are made of."""

from collections.abc import Iterator

import numpy as np

from parlss.core.arrays import Array, Arrays
from parlss.core.errors import InputError
from parlss.model.dynamics.velocity import velocity
from parlss.shadowing.kkt.blocks import Blocks
from parlss.shadowing.schemes.base import Linearisation, SchemeInput, SchemeRequest

CACHED_NUMBERS = 2**17  # about a second-level cache
NOTABLE_SECONDS = 3.0  # if a trajectory takes this long, the user is told of a faster scheme


def refuse_directions(name: str, request: SchemeRequest) -> None:
    if request.directions:
        raise InputError(f"the {name} scheme carries every direction; add --scheme subspace")


def dilation_at_ends(given: SchemeInput, part: range) -> tuple[Array, Array]:
    """Give d and `delayed`, for a dilation that acts at the end of each block."""
    dynamics = given.dynamics
    states, edges, means = given.segment.at(part)
    if not dynamics.dilates:
        return np.zeros(states[1:].shape), np.zeros(means.shape)
    f, objectives = velocity(dynamics, states[1:], edges[1:])
    durations = np.diff(edges)[:, None] * (dynamics.dt / given.root_alpha)
    return f * (durations / dynamics.scales.at(states[1:])), objectives


def shot_blocks(given: SchemeInput, rows: Arrays) -> Linearisation:
    """Make a linearisation whose G is the identity, from arrays that are named like its fields."""
    segment = given.segment
    return Linearisation(
        blocks=Blocks(rows["F"], None, rows["d"]),
        forcing=rows["forcing"],
        at_start=rows["at_start"],
        direct=rows["direct"],
        delayed=rows["delayed"],
        means=segment.at(segment.blocks)[2],
        gamma_unit=(segment.grid.block / given.pilot.natural_steps) ** 2,
        remainder=rows.get("remainder"),
    )


def cached_parts(given: SchemeInput) -> Iterator[tuple[range, slice]]:
    """Yield this rank's blocks in parts whose gradients fit in cache, each with its local rows."""
    blocks = given.segment.blocks
    count = max(1, CACHED_NUMBERS // (given.dynamics.size + len(given.dynamics.parameters)))
    for first in range(0, len(blocks), count):
        yield blocks[first : first + count], slice(first, first + count)
