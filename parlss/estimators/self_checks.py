"""Checks of a solve that each take one more, at the γ that is factored. All are collective."""

import numpy as np

from parlss.arrays import TINY, Array
from parlss.estimators.average import SHORTEST, Average
from parlss.estimators.base import Workspace
from parlss.estimators.shadows import LEAST_PACE, Shadow, ShadowSolver
from parlss.findings import Finding

KICK_AT, FORGOTTEN = 0.25, 1e-3  # of the run, and of the kick
MATTERS = 0.02  # of a sensitivity
SIGMAS = 3.0


def shift_error(solver: ShadowSolver) -> Array:
    """Bins that sum to each objective's relative error, on a question whose answer is known.

    Shifting the whole attractor by e has the shadow v = e, so its sensitivity is the mean of
    DJ e. What the solve gives instead shows what γ, rounding and the run's ends have done.
    """
    rows = solver.rows
    average = solver.average
    gradients = rows.at_start if rows.at_end is None else rows.at_start + rows.at_end
    mean = average.team.sum(np.tensordot(average.weights, gradients, 1))
    sizes = average.team.sum(np.tensordot(average.weights, abs(gradients), 1)).sum(axis=1)
    sizes[sizes == 0] = np.inf  # the objective ignores the state
    # Uphill, so that the exact answers are not zero by symmetry.
    uphill = (mean / sizes[:, None]).sum(axis=0)
    shift = np.tile(np.where(uphill < -0.01 / len(uphill), -1.0, 1.0), (len(gradients) + 1, 1))
    found = solver.respond(solver.kkt.constraints(shift))
    return solver.bins_of(Shadow(found.w, found.eta, found.v - shift), None) / sizes


def pace(work: Workspace, solver: ShadowSolver, indices: list[int]) -> list[Finding]:
    """Speeding time up has the shadow η = −1. A γ can let it skip along the flow instead."""
    gamma = solver.kkt.gamma
    if not gamma or solver.pace > LEAST_PACE or work.scheme.given.pilot.at_rest:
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
    if probe.gamma and work.scheme.given.pilot.conserves:  # γ would let the kick leak away
        return [_unforgotten(work, index, work.method.objectives)]
    if average.span < SHORTEST or probe.gamma:
        return []
    grid = average.grid
    since = np.arange(average.blocks.start, average.blocks.stop) - int(KICK_AT * grid.blocks)
    kick = probe.shadow.v[1:] * (since == 0)[:, None]
    shadow = solver.respond(kick / solver.rows.kick_gain)
    skip = KICK_AT + (1 - KICK_AT) * average.skip
    after = Average(
        "taper", grid, average.blocks, grid.steps / average.span, average.team, skip=skip
    )
    across = abs(_across(shadow.v[1:], solver.rows.blocks.d)).max(axis=1)
    left = average.team.sum(after.weights @ across)
    size, at_the_end = average.team.max(
        [abs(kick).max(), (across * (since > grid.blocks / 2)).max()]
    )
    if left <= FORGOTTEN * size:
        return []
    # The shadow takes up all but the share KICK_AT of a lasting kick before it comes.
    moved, noise = after.with_error(after.weighted(solver.shares(shadow))) / KICK_AT
    least = np.maximum(probe.errors, MATTERS * abs(probe.bins.sum(axis=0)))
    if at_the_end > left / 2:  # a lasting shift in phase only makes noise; a decay is no noise
        least = np.maximum(least, SIGMAS * noise)
    matters = abs(moved) > least
    objectives = [name for name, x in zip(work.method.objectives, matters, strict=True) if x]
    return [_unforgotten(work, index, objectives)] if objectives else []


def _unforgotten(work: Workspace, index: int, objectives: list[str]) -> Finding:
    name = work.method.names[index]
    message = (
        f"the mean of {objectives[0]} does not forget a change of the state: a quantity is "
        f"conserved, or a mode is slow beside the run, so its derivative in {name} is unreliable; "
        "use the conservation law to remove a variable, or a longer --time"
    )
    return Finding(f"slow mode {name}", message, True, objectives, [name])


def _across(v: Array, flow: Array) -> Array:
    """A shift along the flow lasts, and changes no mean."""
    along = np.einsum("ji,ji->j", v, flow) / (np.einsum("ji,ji->j", flow, flow) + TINY)
    return v - along[:, None] * flow
