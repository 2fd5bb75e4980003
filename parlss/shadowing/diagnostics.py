"""Doubts that come from a trajectory's finished averages.

A diagnostic is a collective function of the workspace that gives findings, listed in DIAGNOSTICS.
"""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import numpy as np

from parlss.core.arrays import Array, leading
from parlss.core.findings import Finding, Kind
from parlss.model.dynamics.derivative_check import wrong_derivatives
from parlss.model.dynamics.fidelity import agrees_along
from parlss.shadowing.average import SHORTEST, Average
from parlss.shadowing.workspace import Workspace

PARTS = 16
DRIFT = 8.0  # a mean drifts if its first part is off by this many times the scatter of later parts
NOTABLE_RESIDUAL = 1e-6  # a larger residual would show in the digits that a table prints


def length(average: Average, dt: float) -> list[Finding]:
    """Warn if the run is too short for an error bar."""
    if average.span >= SHORTEST:
        return []
    time = average.grid.steps * dt
    message = (
        "the run is too short to estimate its error, so none is given and the answer may be far "
        f"off; use a --time of at least {2 * time * SHORTEST / average.span:.2g}"
    )
    return [Finding(Kind.SHORT, message, voids=True)]


def drift(
    average: Average, values: Array, magnitudes: Array, names: Sequence[str]
) -> list[Finding]:
    """Collective. Warn if an objective's mean at the start differs from that in the second half."""
    if average.span < SHORTEST or average.bins < 2 * PARTS:
        return []
    firsts = np.arange(PARTS) * average.bins // PARTS
    counts = np.add.reduceat(average.binned(np.ones(len(values))), firsts)
    parts = np.add.reduceat(average.binned(values), firsts) / leading(counts, values)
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
    objectives = list(compress(names, drifting))
    return [Finding(Kind.DRIFT, message, voids=True, objectives=objectives)]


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
    return [Finding(Kind.RESIDUAL, message, voids=True)]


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
            findings.append(
                Finding(Kind.SPIKES, message, voids=True, parameters=[name], subject=name)
            )
    return findings


def _trace(work: Workspace) -> list[Finding]:
    """Warn if the compiled model and its Python give different values along the trajectory."""
    dynamics = work.scheme.dynamics
    if dynamics.plain is None:
        return []
    states, edges, _ = work.scheme.segment.at(work.average.blocks)
    spacing = work.average.grid.block * dynamics.dt
    at_nodes = dynamics.replace(start=dynamics.clock.time(edges[0]), dt=spacing)
    with work.average.team.together():
        agrees = agrees_along(at_nodes, states[:-1])
    if work.average.team.min(agrees):
        return []
    message = (
        "the compiled model gives other values than its Python on part of this trajectory; write "
        "it with plain NumPy operations, with no try/except and no test of an argument's type"
    )
    return [Finding(Kind.TRACE_DIFFERS, message, voids=True)]


def _trace_derivatives(work: Workspace) -> list[Finding]:
    """Check the traced derivatives against differences, at states later than the first check's."""
    dynamics = work.scheme.dynamics
    if dynamics.plain is None or not dynamics.traits.may_have_kinks:
        return []
    blocks = work.average.blocks
    count = work.average.grid.blocks
    states, edges, _ = work.scheme.segment.at(blocks)
    nodes = [j - blocks.start for j in {count // 3, 2 * count // 3, count - 1} if j in blocks]
    names: list[Any] = [None, *work.method.names]
    with work.average.team.together():
        wrong = wrong_derivatives(dynamics, states[nodes], edges[nodes].tolist(), names[1:])
    is_wrong = work.average.team.max([name in wrong for name in names])
    if not is_wrong.any():
        return []
    parameters = [] if is_wrong[0] else list(compress(names, is_wrong))
    message = (
        f"on this trajectory the traced derivative in {', '.join(parameters) or 'the state'} is "
        "not that of the model's own differences, as where a branch is taken only at one exact "
        "value; remove that special case, or move the value off it"
    )
    return [Finding(Kind.DERIVATIVE_DIFFERS, message, voids=True, parameters=parameters)]


def _scheme_review(work: Workspace) -> list[Finding]:
    findings = []
    for i, probe in enumerate(work.probes):
        findings += work.scheme.review(probe.shadow.v, i, work.average.team)
    return findings


DIAGNOSTICS: list[Callable[[Workspace], list[Finding]]] = [
    _length,
    _drift,
    _tangencies,
    _trace,
    _trace_derivatives,
    _scheme_review,
    _residual,
]
