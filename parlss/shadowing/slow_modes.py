"""Kicks the state by v, and averages what follows as if the run began there.

That moves the average if a quantity is conserved, or a mode is slow beside the run. Shadowing is
free to start anywhere along such a mode, and the real system is not. A γ would let the kick leak
away, so it is followed at γ = 0.
"""

from dataclasses import dataclass
from itertools import compress

import numpy as np

from parlss.core.arrays import TINY, Array, dots
from parlss.core.findings import Finding, Kind
from parlss.shadowing.average import SHORTEST, Average
from parlss.shadowing.regularization import Probe
from parlss.shadowing.solver import ShadowSolver
from parlss.shadowing.workspace import Workspace

# The kick comes at the share KICK_AT of the run. It is forgotten once only the share FORGOTTEN of
# it is left.
KICK_AT, FORGOTTEN = 0.25, 1e-3
MATTERS = 0.02  # a kick matters if it moves a sensitivity by this share
SIGMAS = 3.0
# A kick that grows by this factor has met a near-tangency; those gave at least 30, and slow modes
# at most 1.5.
AMPLIFIED = 10.0
PARTS = 8  # the parts of the run, in each of which the kick's least size is taken
# A kick stays if its least sizes after it are above rounding, and within a factor of one another.
FLOOR, LEVEL = 1e-6, 2.0
# Only a run of LONG_ENOUGH correlation times, and FOR_EACH_UNKNOWN for each unknown of a block, can
# show that a kick stays. In up to 200, the nearly neutral modes of the built-in fields seemed to.
LONG_ENOUGH, FOR_EACH_UNKNOWN = 256, 4
# A kick's effect is unknown if its noise is this many times the sensitivity's own. A driven phase
# gave at most 2.1, and conserved quantities that spoilt an answer nearly always gave over 4.
UNCERTAIN = 4.0


@dataclass(frozen=True)
class Memory:
    """Describes what is left of a kick at the end of the run."""

    moved: Array  # (objectives,) by how much each sensitivity is off; 0 where that is only noise
    stays: Array  # the kick no longer decays
    unseen: Array  # (objectives,) by how much more, where the noise is too large to tell; or 0


def follow_kick(work: Workspace, solver: ShadowSolver, exact: Probe) -> Memory | None:
    """Collective. Follow a kick, with S factored at γ = 0. Give None if it is forgotten."""
    average = solver.average
    if average.span < SHORTEST:
        return None
    grid = average.grid
    since = np.arange(average.blocks.start, average.blocks.stop) - int(KICK_AT * grid.blocks)
    kicked = np.flatnonzero(since == 0)
    kick = np.zeros(exact.shadow.w.shape)
    kick[kicked] = exact.shadow.v[kicked + 1] / solver.rows.kick_gain
    shadow = solver.respond(kick)
    skip = KICK_AT + (1 - KICK_AT) * average.skip
    after = Average(
        "taper", grid, average.blocks, grid.steps / average.span, average.team, skip=skip
    )
    across = _largest_across(shadow.v[1:], solver.rows.blocks.d)
    left = after.mean(across)
    size = average.team.max(abs(exact.shadow.v[kicked + 1]).max(axis=(0, 1), initial=0.0))
    floors = _least_in_parts(across, average)
    later = np.sort(floors[int(KICK_AT * PARTS) :], axis=0)
    stays = later[0] > np.maximum(FLOOR * size, later[-2] / LEVEL)  # a spike can fill one part
    stays &= average.span >= max(LONG_ENOUGH, FOR_EACH_UNKNOWN * solver.kkt.m)
    is_remembered = ~(left <= FORGOTTEN * size)
    if not (is_remembered | stays).any():
        return None
    # The shadow takes up all but the share KICK_AT of a lasting kick before it comes.
    moved, noise = after.with_error(after.weighted(solver.shares(shadow))) / KICK_AT
    # A lasting shift in phase only makes noise, and so does a near-tangency; a decay is no noise.
    late = across[since > grid.blocks / 2]
    lasts = average.team.max(late.max(axis=0, initial=0.0)) > left / 2
    spikes = work.chaotic & (average.team.max(across.max(axis=0)) > AMPLIFIED * size)
    is_noise = (lasts | spikes) & ~(abs(moved) > SIGMAS * noise)
    # A conserved quantity that drives the chaos stirs up its near-tangencies. Then the shadow
    # avoids it, wrongly, and the kick's effect drowns in noise. A phase does neither.
    share = np.minimum(KICK_AT, later[0] / (floors[0] + later[0] + TINY))
    unseen = noise * KICK_AT / (share + TINY)
    is_lost_in_noise = stays & work.chaotic & (unseen > UNCERTAIN * exact.errors)
    moved = np.where(is_remembered & ~is_noise, moved, 0.0)
    return Memory(moved, stays, np.where(is_lost_in_noise, unseen, 0.0))


def _least_in_parts(sizes: Array, average: Average) -> Array:
    """Collective. Take the least size in each part of the run. Unlike a mean, it ignores spikes."""
    firsts = np.arange(PARTS) * average.bins // PARTS
    return -np.maximum.reduceat(average.largest(-sizes), firsts)


def findings(work: Workspace, index: int, memory: Memory | None) -> list[Finding]:
    """Warn if a mean does not forget this parameter's kick, once the parameter has its γ."""
    probe = work.probes[index]
    objectives = work.method.objectives
    if not (work.scheme.given.pilot.conserves and probe.gamma):
        if memory is None:
            return []
        least = np.maximum(probe.errors, MATTERS * abs(probe.bins.sum(axis=0)))
        # The near-tangencies that call for a γ also keep a kick alive for a while.
        matters = (abs(memory.moved) > least) & (memory.stays | (probe.gamma == 0))
        matters |= memory.unseen > UNCERTAIN * least
        if not matters.any():
            return []
        objectives = list(compress(objectives, matters))
    name = work.method.names[index]
    message = (
        f"the mean of {objectives[0]} does not forget a change of the state: a quantity is "
        f"conserved, or a mode is slow beside the run, so its derivative in {name} is unreliable; "
        "use the conservation law to remove a variable, or a longer --time"
    )
    return [Finding(Kind.SLOW_MODE, message, True, objectives, [name], subject=name)]


def _largest_across(v: Array, flow: Array) -> Array:
    """Give the largest entry of each v across the flow. A shift along the flow changes no mean."""
    along = dots(v, flow) / (dots(flow, flow) + TINY)
    across = abs(v - along[:, None] * flow)
    return np.ascontiguousarray(across.swapaxes(0, 1)).max(axis=0)  # short rows reduce slowly
