"""Orthonormal tangents carried along a trajectory, with a QR factorisation after each block.

    Φ_j Q_j = Q_{j+1} R_j,        Φ_j v*_j + (forcing) = Q_{j+1} b_j + v*_{j+1},    v* ⊥ Q.

The logarithms of R's diagonal average to the Lyapunov exponents (Benettin and others, 1980).
Everything is in the local scales of `dynamics.scales`.
"""

import functools
import math
from typing import Any

import numpy as np

from parlss.compiler.scalars.carrying import RUNAWAY
from parlss.core.arrays import TINY, Array, leading
from parlss.core.errors import ComputationError
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.dynamics.parts import Carried
from parlss.model.trajectory.leading_tangent import leading_growth
from parlss.runtime.space import WHOLE, Space

# Up to this size, one call for every block's whole Φ beats a call for each block.
SMALL = 8
COMPILED_COLUMNS = range(2, 129)  # one needs no factorisation, and on more LAPACK is faster
INFINITE = 1e100  # a tangent as large as this has met the slope of a root at zero


@functools.cache
def _lapack() -> Any:
    from scipy.linalg import lapack

    return lapack


def orthonormal(columns: Array, space: Space = WHOLE) -> tuple[Array, Array]:
    """Factor the columns as Q R, with R's diagonal positive. The rows may be split among ranks."""
    if space.size > 1:  # the QR of the ranks' own triangles, stacked (Demmel and others, 2012)
        count = columns.shape[1]
        Q, R = np.linalg.qr(columns)
        triangles = np.zeros((space.size, count, count))
        triangles[space.rank, : len(R)] = R
        turns, whole = orthonormal(space.sum(triangles).reshape(-1, count))
        return Q @ turns[space.rank * count :][: len(R)], whole
    if columns.shape[1] == 1 and (length := math.sqrt(np.vdot(columns, columns))):
        return columns / length, np.array([[length]])
    packed, reflectors = _lapack().dgeqrf(columns)[:2]
    Q = _lapack().dorgqr(packed, reflectors)[0]
    signs = np.copysign(1.0, packed.diagonal())
    return Q * signs, packed[: len(signs)] * (signs[:, None] * _upper(len(signs)))


@functools.lru_cache(maxsize=8)
def _upper(size: int) -> Array:
    return np.tri(size).T


def random_frame(size: int, count: int, first: Array | None = None, space: Space = WHOLE) -> Array:
    """Make random orthonormal columns, of which the first ones span `first`."""
    columns = space.generator(count).standard_normal((size, count))
    if first is not None:
        columns[:, : first.shape[1]] = first
    return orthonormal(columns, space)[0]


def require_finite(dynamics: Dynamics, edges: Array, *tangents: Array) -> None:
    """Raise an error that gives the time, if any of these arrays by block is not finite."""
    for array in tangents:
        if not max(array.max(initial=0.0), -array.min(initial=0.0)) < INFINITE:
            j = np.argmin((abs(array) < INFINITE).reshape(len(array), -1).all(axis=1))
            raise ComputationError(
                f"a derivative is not finite near t = {dynamics.clock.time(edges[j]):g}; "
                "look for a root, power or norm of zero in the model, or try a shorter --block"
            )


def scaled_tangents(
    dynamics: Dynamics,
    states: Array,
    edges: Array,
    frame: Array,
    dp: Array,
    known: tuple[Array, Array] | None,
) -> tuple[Array, Array]:
    """Propagate a frame across the blocks between these states, with both ends in local scales."""
    scales = dynamics.scales.at(states)
    is_constant = not scales.strides[0]  # all the rows are then one array
    if is_constant or (scales[:-1] == scales[0]).all():
        ends, slopes = dynamics.propagate(states[:-1], edges, frame * scales[0][:, None], dp, known)
    elif dynamics.traits.is_compiled and _is_diagonal(frame):
        ends, slopes = dynamics.propagate(states[:-1], edges, frame, dp, known)
        for tangents in (ends, slopes):
            tangents[..., : len(frame)] *= scales[:-1, None]
    else:
        parts = []
        for j in range(len(edges) - 1):
            own = known and (known[0][j : j + 1], known[1][j : j + 1])
            local = dynamics.rescaled(scales[j])
            v = frame * scales[j][:, None]
            parts.append(local.propagate(states[j : j + 1], edges[j : j + 2], v, dp, own))
        ends, slopes = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    ends *= leading(1 / scales[:1] if is_constant else 1 / scales[1:], ends)
    require_finite(dynamics, edges, ends, slopes)
    return ends, slopes


def _is_diagonal(matrix: Array) -> bool:
    return np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal())


def carry(
    dynamics: Dynamics,
    stretch: tuple[Array, Array, Array | None],
    frame: Array,
    dp: Array,
    keeps: bool = False,
) -> Carried:
    """Carry a frame, (state, directions + forced), across blocks. It `keeps` each block's frame.

    `stretch` is the states, their steps, and the blocks' mean objectives if the model takes each
    state exactly to the next.
    """
    states, edges, means = stretch
    if dynamics.derivatives.carry and frame.shape[1] in COMPILED_COLUMNS:
        found = dynamics.carry(states, edges, frame, dp, keeps)
        require_finite(dynamics, edges, found.triangles, found.slopes)
        return found
    M = frame.shape[1] - dp.shape[1]
    triangles = []
    slopes = []
    frames: list[Array] = []
    for j in range(len(edges) - 1):
        known = None if means is None else (states[j + 1 : j + 2], means[j : j + 1])
        frame = np.where(abs(frame) > RUNAWAY, 0.0, frame)
        ends, slope = scaled_tangents(
            dynamics, states[j : j + 2], edges[j : j + 2], frame, dp, known
        )
        Q, R = orthonormal(ends[0, :, :M], dynamics.space)
        b = dynamics.space.total(Q.T @ ends[0, :, M:])
        frame = np.hstack([Q, ends[0, :, M:] - Q @ b])
        triangles.append(np.hstack([R, b]))
        slopes.append(slope[0])
        if not keeps:
            frames.clear()
        frames.append(frame)
    return Carried(np.array(triangles), np.array(slopes), np.array(frames))


def growth(
    dynamics: Dynamics, states: Array, edges: Array, means: Array | None, frame: Array
) -> tuple[Array, Array]:
    """Carry a frame. Give the logarithm of each direction's growth by block, and the frame."""
    m, count = frame.shape
    if dynamics.traits.is_compiled and m <= SMALL and count == 1:
        maps = scaled_tangents(dynamics, states, edges, np.eye(m), dynamics.unforced, None)[0]
        logs, v = leading_growth(np.ascontiguousarray(maps), np.zeros(maps.shape[:2]), frame[:, 0])
        return logs[:, None], v[:, None]
    found = carry(dynamics, (states, edges, means), frame, dynamics.unforced)
    factors = found.triangles.diagonal(axis1=1, axis2=2)
    return np.log(np.maximum(factors, TINY)), found.frames[-1]
