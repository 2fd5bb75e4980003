"""The shadowing part of the response: the mean of  DJ v + ∂J/∂p + η (J − <J>)."""

from dataclasses import replace

import numpy as np

from parlss.arrays import Array, Arrays
from parlss.errors import ComputationError
from parlss.estimators import regularization
from parlss.estimators.base import Conclusion, Estimator, Method, TrajectoryEstimate, Workspace
from parlss.estimators.diagnostics import slow_modes
from parlss.estimators.shadows import Shadow, ShadowSolver
from parlss.kkt.solver import Solver
from parlss.result import Fields
from parlss.schemes.base import Scheme

PLOTTED = 6  # the most parameters, and objectives, whose history is kept
# By parameter name: a shadow for each entry, and the mixture of columns that it answers.
Shadows = dict[str, list[tuple[Shadow, Array]]]


class ShadowingPart(Estimator):
    def measure(self, work: Workspace) -> None:
        method = work.method
        shadows = ShadowSolver(work.scheme, work.average)
        work.probes = regularization.choose(shadows, method.regularization)
        gammas = np.array([probe.gamma for probe in work.probes])
        bins = np.zeros((work.average.bins, len(method.objectives), method.columns.varied.size))
        found = Shadows()
        # The γ that is factored already goes first.
        for gamma in sorted(set(gammas.tolist()), key=lambda x: (x != shadows.kkt.gamma, x)):
            indices = np.flatnonzero(gammas == gamma).tolist()
            shadows.factor(gamma)
            shadows.cancel_mean_dilation()
            with Solver(shadows.kkt, method.backend, work.report) as solver:
                solve = _by_adjoint if method.adjoint else _by_tangent
                found |= solve(work, shadows, solver, indices, bins)
            for i in indices:
                work.estimate.findings += slow_modes(work, shadows, i)
        if not np.isfinite(bins).all():
            raise ComputationError("a sensitivity is not finite; check the model's derivatives")
        work.fields = _fields(work.scheme, found, work.average.team.is_last)
        work.estimate.measured["sensitivity"] = work.average.with_error(bins)
        work.estimate.worst["gamma"] = gammas
        work.estimate.history |= _history(work, bins)

    def conclude(self, method: Method, found: TrajectoryEstimate, so_far: Conclusion) -> Conclusion:
        value, error = found.measured["sensitivity"]
        return replace(so_far, value=value, error=error)


def _by_tangent(
    work: Workspace, shadows: ShadowSolver, solver: Solver, indices: list[int], bins: Array
) -> Shadows:
    """Fill in the bins of these parameters, by a solve for each entry."""
    varied = shadows.columns.varied
    found = Shadows()
    for name in (work.method.names[i] for i in indices):
        for entry in varied.entries([name]):
            mixture = np.eye(1, varied.size, entry)[0]
            shadow = shadows.solve(mixture, solver)
            bins[:, :, entry] = shadows.bins_of(shadow, mixture)
            found.setdefault(name, []).append((shadow, mixture))
    return found


def _by_adjoint(
    work: Workspace, shadows: ShadowSolver, solver: Solver, indices: list[int], bins: Array
) -> Shadows:
    """Fill in the bins of these parameters, by a solve for each objective."""
    gradients = shadows.adjoint(solver)
    found = Shadows()
    for i in indices:
        name = work.method.names[i]
        at = shadows.columns.varied.slices[name]
        bins[:, :, at] = gradients[:, :, at]
        if at.stop - at.start == 1:
            # The probe is this parameter's tangent, whose series gives a sharper error bar.
            shadow = work.probes[i].shadow
            mixture = shadows.columns.probes[:, i]
            series = shadows.bins_of(shadow, mixture)
            rest = (gradients[:, :, at.start] - series).sum(axis=0)
            bins[:, :, at.start] = series + np.outer(work.average.bin_weights, rest)
            found[name] = [(shadow, mixture)]
    return found


def _history(work: Workspace, bins: Array) -> Arrays:
    average = work.average
    firsts = [at.start for at in work.method.columns.varied.slices.values()][:PLOTTED]
    size = np.zeros((average.bins, len(firsts)))
    eta = np.zeros((2, average.bins, len(firsts)))
    for i, probe in enumerate(work.probes[:PLOTTED]):
        size[:, i] = np.sqrt(average.largest(work.scheme.squared_size(probe.shadow.v, i)))
        eta[0, :, i] = -average.largest(-probe.shadow.eta)
        eta[1, :, i] = average.largest(probe.shadow.eta)
    running = bins[:, :PLOTTED, firsts].cumsum(axis=0) / average.bin_weights.cumsum()[:, None, None]
    return {"running": running, "size": size, "eta": eta / work.scheme.given.root_alpha}


def _fields(scheme: Scheme, shadows: Shadows, is_last: bool) -> Fields:
    states, edges, _ = scheme.segment.at(scheme.segment.blocks)
    fields = Fields(scheme.dynamics.start + edges * scheme.dynamics.dt, states, {}, {}, is_last)
    for name, found in shadows.items():
        shape = scheme.given.columns.varied.shapes[name]
        eta = np.stack([shadow.eta for shadow, _ in found], axis=-1) / scheme.given.root_alpha
        fields.eta[name] = eta.reshape(-1, *shape)
        directions = [scheme.physical_v(shadow.v, mixture) for shadow, mixture in found]
        if kept := [v for v in directions if v is not None]:
            fields.v[name] = np.stack(kept, axis=-1).reshape(*states.shape, *shape)
    return fields
