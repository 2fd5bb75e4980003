"""Checks a solve on questions whose answers are known. Each check is one more collective solve."""

import numpy as np

from parlss.core.arrays import Array
from parlss.core.findings import Finding, Kind
from parlss.shadowing.solver import Shadow, ShadowSolver
from parlss.shadowing.workspace import Workspace


def shift_error(solver: ShadowSolver) -> Array:
    """Give bins that sum to each objective's relative error on a shift of the attractor.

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
    signs = np.where(uphill < -0.01 / len(uphill), -1.0, 1.0)
    shift = np.tile(signs, (len(gradients) + 1, 1))
    found = solver.respond(solver.kkt.constraints(shift))
    return solver.bins_of(Shadow(found.w, found.eta, found.v - shift), None) / sizes


def pace(work: Workspace, solver: ShadowSolver, indices: list[int]) -> list[Finding]:
    """Warn if the shadow of a speed-up of time, which is η = −1, skips along the flow instead."""
    gamma = solver.kkt.gamma
    if solver.keeps_pace or not gamma or work.scheme.given.pilot.at_rest:
        return []
    names = [work.method.names[i] for i in indices]
    message = (
        f"at γ = {gamma:.3g} the shadow skips along the flow, where that nearly stops, so the "
        f"derivatives in {', '.join(names)} are unreliable; try a smaller --regularization "
        "or --alpha"
    )
    return [Finding(Kind.PACE, message, voids=True, parameters=names, subject=names[0])]
