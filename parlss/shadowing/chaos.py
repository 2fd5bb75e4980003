"""Decides whether the whole run is chaotic, by following a tangent from rank to rank."""

import numpy as np

from parlss.core.arrays import Array
from parlss.core.errors import ComputationError
from parlss.core.findings import Finding, Kind
from parlss.model.trajectory.leading_tangent import leading_growth
from parlss.model.trajectory.tangents import growth, random_frame
from parlss.runtime.team import Team
from parlss.shadowing.average import Average
from parlss.shadowing.schemes.base import Scheme

PARTS = 8
# A run is chaotic if the logarithm of the tangent's peak length rises by this much from the first
# part to a later one. On a torus a tangent grows as t, which gives only log 8.
GROWTH = 3.0
CERTAIN = 80.0  # once the logarithm has reached this, there is no need to go on
TAIL = 3.5  # an error bar needs a tangent whose tail has at least this power
FEWEST_DECAYS = 100  # a shorter run is judged as if its tangent had fallen by e so many times
CHUNK = 64  # blocks of natural length that are carried at a time


def lyapunov_blocks(scheme: Scheme, average: Average, levels: Array) -> float:
    """Collective. Count the blocks in which the tangent grows by e. Without chaos it is inf."""
    firsts = np.unique(np.arange(PARTS) * average.bins // PARTS)
    peaks = np.maximum.reduceat(average.largest(levels), firsts)
    enough = peaks[0] + GROWTH
    if scheme.rows.blocks.G is not None:  # then the tangent is not followed beyond CERTAIN
        enough = min(enough, CERTAIN)
    if not peaks.max() > enough:
        return np.inf
    return average.grid.blocks / max(peaks.max(), GROWTH)


def of_hopping(levels: Array, team: Team) -> list[Finding]:
    """Collective. Warn if noisy paths that converge in the end first part a long way.

    A tangent whose largest burst among N is e^b has a tail of about the power log(N) / b.
    """
    lowest = np.full(team.size, np.inf)
    lowest[team.rank] = levels.min()
    before = team.min(lowest)[: team.rank].min(initial=np.inf)
    burst = float(team.max((levels - np.minimum.accumulate(np.minimum(levels, before))).max()))
    if TAIL * burst < np.log(max(-float(team.min(levels.min())), FEWEST_DECAYS)):
        return []
    message = (
        f"nearby paths of this noisy model part by a factor of {np.exp(burst):.2g} before they "
        "meet, as when they hop between wells, so a tangent's mean rests on rare events and is "
        "unreliable; use --response auto"
    )
    return [Finding(Kind.SPIKES, message, voids=True)]


def levels_of(scheme: Scheme, team: Team) -> Array:
    """Collective. Give the logarithm of the tangent's length after each of this rank's blocks."""
    blocks = scheme.rows.blocks
    count, m = blocks.d.shape
    handed = np.append(0.0, random_frame(m, 1)) if team.is_first else team.receive(team.rank - 1)
    v = handed[1:]
    levels = np.full(count, handed[0])
    with team.together():
        try:
            if blocks.G is None:
                flow = np.zeros_like(blocks.d) if scheme.given.pilot.slips else blocks.d
                logs, v = leading_growth(blocks.F, flow, v)
                levels += np.cumsum(logs, axis=0)
            else:
                v = _carry_by_steps(scheme, v, levels)
        finally:
            if not team.is_last:
                team.send(np.append(levels[-1], v), team.rank + 1)
    return levels


def _carry_by_steps(scheme: Scheme, v: Array, levels: Array) -> Array:
    """Carry v by the model's own tangent, for a scheme whose blocks would each take a solve."""
    states, edges, _ = scheme.segment.at(scheme.segment.blocks)
    stride = max(1, round(scheme.given.pilot.natural_steps / scheme.segment.grid.block))
    nodes = np.append(np.arange(0, len(levels), stride), len(levels))
    frame = v[:, None]
    for first in range(0, len(nodes) - 1, CHUNK):
        near = nodes[first : first + CHUNK + 1]
        if levels[near[0]] > CERTAIN:
            break
        try:
            logs, frame = growth(scheme.dynamics, states[near], edges[near], None, frame)
        except ComputationError:  # a stiff model's states, which RK4 cannot follow
            logs = np.full((len(near) - 1, 1), CERTAIN)
        levels[near[0] : near[-1]] += np.repeat(np.cumsum(logs), np.diff(near))
        levels[near[-1] :] += logs.sum()
    return frame[:, 0]
