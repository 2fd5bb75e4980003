"""Doubts that come from a trajectory's finished averages.

A diagnostic is a collective function of the workspace that gives findings, listed in DIAGNOSTICS.
"""

from collections.abc import Callable, Sequence

import numpy as np

from parlss.arrays import Array
from parlss.estimators.average import SHORTEST, Average, window
from parlss.estimators.base import Workspace
from parlss.estimators.shadows import ShadowSolver
from parlss.findings import Finding

PARTS = 16
DRIFT = 8.0  # in units of the scatter between later parts
KICK_AT, FORGOTTEN = 0.25, 1e-3  # of the run, and of the kick
MATTERS = 0.02  # of a sensitivity
NOTABLE_RESIDUAL = 1e-6  # about where it reaches the digits that a table prints


def length(average: Average, dt: float) -> list[Finding]:
    if average.span >= SHORTEST:
        return []
    time = average.grid.steps * dt
    message = (
        "the run is too short to estimate its error, so none is given and the answer may be far "
        f"off; use a --time of at least {2 * time * SHORTEST / average.span:.2g}"
    )
    return [Finding("short", message)]


def drift(
    average: Average, values: Array, magnitudes: Array, names: Sequence[str]
) -> list[Finding]:
    """Collective. Compares the start of the run with its second half."""
    if average.span < SHORTEST or average.bins < 2 * PARTS:
        return []
    firsts = np.arange(PARTS) * average.bins // PARTS
    counts = np.add.reduceat(average.binned(np.ones((len(values), 1))), firsts)
    parts = np.add.reduceat(average.binned(values), firsts) / counts
    level = parts[PARTS // 2 :].mean(axis=0)
    late = values[max(0, average.grid.blocks // 2 - average.blocks.start) :]
    spread = np.sqrt(average.team.sum(((late - level) ** 2).sum(axis=0)) * 2 / average.grid.blocks)
    # Successive differences measure the scatter without the trend.
    scatter = np.sqrt(np.mean(np.diff(parts[3:], axis=0) ** 2, axis=0) / 2)
    floor = np.maximum(0.2 * spread, 1e-6 * np.maximum(abs(level), magnitudes))
    drifting = abs(parts[0] - level) > np.maximum(DRIFT * scatter, floor)
    if not drifting.any():
        return []
    i = drifting.argmax()
    message = (
        f"the mean of {names[i]} still drifts, from {parts[0, i]:.6g} at the start to "
        f"{level[i]:.6g} later; use a longer --spinup, and check that the system has an attractor"
    )
    return [Finding("drift", message)]


def slow_modes(work: Workspace, shadowing: ShadowSolver, index: int) -> list[Finding]:
    """Collective. Kicks the state by v, and averages what follows as if the run began there.

    That moves the average if a quantity is conserved, or a mode is slow beside the run. Shadowing
    is free to start anywhere along such a mode, and the real system is not.
    """
    average = shadowing.average
    probe = work.probes[index]
    names = work.method.objectives
    if average.span < SHORTEST or probe.gamma:
        return []
    team = average.team
    grid = average.grid
    blocks = average.blocks
    since = np.arange(blocks.start, blocks.stop) - int(KICK_AT * grid.blocks)
    kick = probe.shadow.v[1:] * (since == 0)[:, None]
    shadow = shadowing.respond(kick / shadowing.rows.kick_gain)
    later = shadow.v[1:][since > grid.blocks / 32]
    size, left = team.max([abs(kick).max(), abs(later).max(initial=0.0)])
    if left <= FORGOTTEN * size:
        return []
    weights = window("taper", grid, blocks, KICK_AT + (1 - KICK_AT) * average.skip)
    # The shadow takes up all but the share KICK_AT of a lasting kick before it comes.
    moved = team.sum(weights @ shadowing.shares(shadow)) / team.sum(weights.sum()) / KICK_AT
    matters = abs(moved) > np.maximum(probe.errors, MATTERS * abs(probe.bins.sum(axis=0)))
    if not matters.any():
        return []
    message = (
        f"the mean of {names[int(matters.argmax())]} does not forget a change of the state: a "
        "quantity is conserved, or a mode is slow beside the run, so the answer is unreliable; "
        "use the conservation law to remove a variable, or a longer --time"
    )
    return [Finding("lingering", message)]


def _length(work: Workspace) -> list[Finding]:
    return length(work.average, work.scheme.dynamics.dt)


def _drift(work: Workspace) -> list[Finding]:
    magnitudes = work.scheme.given.pilot.magnitudes
    return drift(work.average, work.scheme.rows.means, magnitudes, work.method.objectives)


def _residual(work: Workspace) -> list[Finding]:
    if work.report.residual <= NOTABLE_RESIDUAL:
        return []
    message = (
        f"the system is so ill-conditioned that rounding leaves a residual of "
        f"{work.report.residual:.0e}; try a larger --regularization, a smaller --alpha or a "
        "shorter --block"
    )
    return [Finding("residual", message)]


def _tangencies(work: Workspace) -> list[Finding]:
    automatic = work.method.regularization == "auto"
    findings = []
    for name, probe in zip(work.method.names, work.probes, strict=True):
        if probe.spikes:
            remedy = "check it with `parlss verify`" if automatic else "use --regularization auto"
            message = (
                f"|v| for {name} spikes to {probe.peak:.3g} times its typical size at "
                f"γ = {probe.gamma:.3g} (near-tangencies), so the answer is unreliable; {remedy}"
            )
            findings.append(Finding(f"spikes {name}", message))
        elif automatic and probe.gamma:
            message = (
                f"|v| for {name} spikes (near-tangencies), so it was solved with the "
                f"regularization γ = {probe.gamma:.3g}. Shadowing is often biased on such "
                "systems; check it with `parlss verify`"
            )
            findings.append(Finding(f"regularized {name}", message))
    return findings


def _scheme_review(work: Workspace) -> list[Finding]:
    findings = []
    for i, probe in enumerate(work.probes):
        findings += work.scheme.review(probe.shadow.v, i, work.average.team)
    return findings


DIAGNOSTICS: list[Callable[[Workspace], list[Finding]]] = [
    _length,
    _drift,
    _tangencies,
    _scheme_review,
    _residual,
]
