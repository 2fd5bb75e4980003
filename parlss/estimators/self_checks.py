"""Checks of a solve that each take one more, at the γ that is factored. All are collective."""

import numpy as np

from parlss.arrays import TINY, Array, dots
from parlss.estimators.average import SHORTEST, Average
from parlss.estimators.base import Workspace
from parlss.estimators.shadows import Shadow, ShadowSolver
from parlss.findings import Finding

KICK_AT, FORGOTTEN = 0.25, 1e-3  # of the run, and of the kick
MATTERS = 0.02  # of a sensitivity
SIGMAS = 3.0
AMPLIFIED = 10.0  # of the kick: slow modes gave at most 1.5, and near-tangencies at least 30


def shift_error(solver: ShadowSolver) -> Array:
    """Bins that sum to each objective's relative error, on a question whose answer is known.

    Shifting the whole attractor by e has the shadow v = e, so its sensitivity is the mean of
    DJ e. What the solve gives instead shows what γ, rounding and the run's ends have done.
    """
    rows = solver.rows
    average = solver.average
    gradients = rows.at_start if rows.at_end is None else rows.at_start + rows.at_end
    mean = average.mean(gradients)
    sizes = average.mean(abs(gradients)).sum(axis=1)
    sizes[sizes == 0] = np.inf  # the objective ignores the state
    # Uphill, so that the exact answers are not zero by symmetry.
    uphill = (mean / sizes[:, None]).sum(axis=0)
    shift = np.where(uphill < -0.01 / len(uphill), -1.0, 1.0)[None].repeat(len(gradients) + 1, 0)
    found = solver.respond(solver.kkt.constraints(shift))
    return solver.bins_of(Shadow(found.w, found.eta, found.v - shift), None) / sizes


def pace(work: Workspace, solver: ShadowSolver, indices: list[int]) -> list[Finding]:
    """Speeding time up has the shadow η = −1. A γ can let it skip along the flow instead."""
    gamma = solver.kkt.gamma
    if solver.keeps_pace or not gamma or work.scheme.given.pilot.at_rest:
        return []
    names = [work.method.names[i] for i in indices]
    message = (
        f"at γ = {gamma:.3g} the shadow skips along the flow, where that nearly stops, so the "
        f"derivatives in {', '.join(names)} are unreliable; try a smaller --regularization "
        "or --alpha"
    )
    return [Finding(f"pace {names[0]}", message, voids=True, parameters=names)]


def slow_modes(work: Workspace, solver: ShadowSolver, index: int) -> list[Finding]:
    """Kicks the state by v, and averages what follows as if the run began there.

    That moves the average if a quantity is conserved, or a mode is slow beside the run. Shadowing
    is free to start anywhere along such a mode, and the real system is not.
    """
    average = solver.average
    probe = work.probes[index]
    if work.scheme.given.pilot.conserves and probe.gamma:  # γ would let the kick leak away
        return [_unforgotten(work, index, work.method.objectives)]
    if average.span < SHORTEST or np.all(probe.gamma):
        return []
    grid = average.grid
    since = np.arange(average.blocks.start, average.blocks.stop) - int(KICK_AT * grid.blocks)
    kicked = np.flatnonzero(since == 0)
    kick = np.zeros(probe.shadow.w.shape)
    kick[kicked] = probe.shadow.v[kicked + 1] / solver.rows.kick_gain
    shadow = solver.respond(kick)
    skip = KICK_AT + (1 - KICK_AT) * average.skip
    after = Average(
        "taper", grid, average.blocks, grid.steps / average.span, average.team, skip=skip
    )
    across = _largest_across(shadow.v[1:], solver.rows.blocks.d)
    left = after.mean(across)
    size = average.team.max(abs(probe.shadow.v[kicked + 1]).max(axis=(0, 1), initial=0.0))
    is_remembered = ~(left <= FORGOTTEN * size) & (probe.gamma == 0)
    if not is_remembered.any():
        return []
    # The shadow takes up all but the share KICK_AT of a lasting kick before it comes.
    moved, noise = after.with_error(after.weighted(solver.shares(shadow))) / KICK_AT
    least = np.maximum(probe.errors, MATTERS * abs(probe.bins.sum(axis=0)))
    # A lasting shift in phase only makes noise, and so does a near-tangency; a decay is no noise.
    lasts = average.team.max(across[since > grid.blocks / 2].max(axis=0, initial=0.0)) > left / 2
    spikes = work.chaotic & (average.team.max(across.max(axis=0)) > AMPLIFIED * size)
    least = np.where(lasts | spikes, np.maximum(least, SIGMAS * noise), least)
    matters = is_remembered & (abs(moved) > least)
    if not work.lanes.take(matters):
        return []
    objectives = [name for name, x in zip(work.method.objectives, matters, strict=True) if x]
    return [_unforgotten(work, index, objectives)]


def _unforgotten(work: Workspace, index: int, objectives: list[str]) -> Finding:
    name = work.method.names[index]
    message = (
        f"the mean of {objectives[0]} does not forget a change of the state: a quantity is "
        f"conserved, or a mode is slow beside the run, so its derivative in {name} is unreliable; "
        "use the conservation law to remove a variable, or a longer --time"
    )
    return Finding(f"slow mode {name}", message, True, objectives, [name])


def _largest_across(v: Array, flow: Array) -> Array:
    """Of each block's entries. A shift along the flow lasts, and changes no mean."""
    along = dots(v, flow) / (dots(flow, flow) + TINY)
    across = abs(v - along[:, None] * flow)
    return np.ascontiguousarray(across.swapaxes(0, 1)).max(axis=0)  # short rows reduce slowly
