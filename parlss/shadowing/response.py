"""The shadowing part of the response: the mean of  DJ v + ∂J/∂p + η (J − <J>)."""

from dataclasses import replace

import numpy as np

from parlss.core.arrays import Array, Arrays, all_finite
from parlss.core.errors import ComputationError
from parlss.core.fields import Fields
from parlss.core.findings import Finding, Kind
from parlss.shadowing import known_answers, regularization, slow_modes
from parlss.shadowing.chaos import levels_of, lyapunov_blocks, of_hopping
from parlss.shadowing.kkt.solver import NotConverged, Solver
from parlss.shadowing.schemes.base import Scheme
from parlss.shadowing.solver import BY_KRYLOV, Shadow, ShadowSolver
from parlss.shadowing.workspace import Conclusion, Estimator, Method, TrajectoryEstimate, Workspace

PLOTTED = 6  # the most parameters, and objectives, whose history is kept
ROUNDING = 1e-12  # the relative error that the refinement of a solve aims for
# Missing the known answer by this share voids a result; less only widens its error bar.
FAILED_SHIFT = 0.1
# By parameter name: a shadow for each entry, and the mixture of columns that it answers.
Shadows = dict[str, list[tuple[Shadow, Array]]]


class ShadowingPart(Estimator):
    def measure(self, work: Workspace) -> None:
        wanted = work.method.regularization
        levels = levels_of(work.scheme, work.average.team)
        work.lyapunov_blocks = lyapunov_blocks(work.scheme, work.average, levels)
        if work.scheme.dynamics.traits.is_noisy and not work.chaotic:
            work.estimate.findings += of_hopping(levels, work.average.team)
        if work.scheme.given.pilot.slips and not work.chaotic:  # it has locked to its forcing
            work.scheme.rows.blocks.d[:] = 0.0
            work.scheme.dynamics = replace(work.scheme.dynamics, slips=False)
        shadows = ShadowSolver(work.scheme, work.average)
        memories = _choose_probes(work, shadows)
        try:
            self._solve(work, shadows)
        except NotConverged:
            if wanted != "auto" or all(probe.gamma for probe in work.probes):
                raise
            work.probes = regularization.choose_above_zero(shadows)
            self._solve(work, shadows)
        for i in range(len(work.probes)):
            work.estimate.findings += slow_modes.findings(work, i, memories.get(i))

    def _solve(self, work: Workspace, shadows: ShadowSolver) -> None:
        """Solve for each parameter's sensitivities at its probe's γ, and check them."""
        method = work.method
        average = work.average
        gammas = np.array([probe.gamma for probe in work.probes])
        table = average.bins, len(method.objectives)
        bins = np.zeros((*table, method.columns.varied.size))
        slopes, shifts = np.zeros((2, *table, len(gammas)))
        found = Shadows()
        for indices in _by_gamma(gammas, shadows.kkt.gamma):
            shadows.factor(gammas[indices[0]])
            shadows.cancel_mean_dilation()
            with Solver(shadows.kkt, method.backend, work.report) as solver:
                solve = _by_adjoint if method.adjoint else _by_tangent
                found |= solve(work, shadows, solver, indices, bins)
            shifts[:, :, indices] = known_answers.shift_error(shadows)[:, :, None]
            work.estimate.findings += known_answers.pace(work, shadows, indices)
            for i in indices:
                slopes[:, :, i] = regularization.gamma_slope(shadows, work.probes[i])
                slopes[:, :, i] += shadows.uncancelled_error(work.probes[i].shadow) / 2
        if not all_finite(bins):
            raise ComputationError("a sensitivity is not finite; check the model's derivatives")
        work.scheme.dynamics.outputs.add_errors_of_means(
            bins, method.columns.entries, *shadows.means
        )
        for name, series in (("sensitivity", bins), ("gamma_slope", slopes), ("shift", shifts)):
            work.estimate.measured[name] = average.with_error(series)
        work.estimate.worst["precision"] = _precision(work)
        work.estimate.worst["chaotic"] = np.array(float(work.chaotic))
        work.estimate.worst["gamma"] = gammas
        work.fields = _fields(work.scheme, found, average.team.is_last)
        work.estimate.history |= _history(work, bins)

    def conclude(self, method: Method, found: TrajectoryEstimate, so_far: Conclusion) -> Conclusion:
        value, sampling = found.measured["sensitivity"]
        shift, shift_noise = found.measured["shift"]
        # What γ takes away grows as √γ, so it is twice γ d/dγ. More trajectories do not cut it.
        bias = 2 * method.for_each_entry(found.measured["gamma_slope"][0])
        relative = np.hypot(
            method.for_each_entry(shift),
            ROUNDING + 3 * method.for_each_entry(found.worst["precision"]),
        )
        rounding = ROUNDING * np.outer(found.measured["mean"][0], method.per_unit_change)
        error = np.sqrt(sampling**2 + bias**2 + (relative * value) ** 2 + rounding**2)
        trust = np.full(shift.shape, "partial" if found.worst["chaotic"] else "exact", dtype=object)
        failed = abs(shift) > FAILED_SHIFT + 2 * np.nan_to_num(shift_noise)
        findings = _failed_checks(method, shift, failed, found.worst["gamma"])
        return Conclusion(value, error, trust, so_far.findings + findings)


def _choose_probes(work: Workspace, shadows: ShadowSolver) -> dict[int, slow_modes.Memory | None]:
    """Choose each parameter's γ. While γ is still 0, also follow each one's kick; see
    `slow_modes.py`.
    """
    wanted = work.method.regularization
    exact = regularization.exact_probes(shadows, wanted)
    memories = {i: slow_modes.follow_kick(work, shadows, probe) for i, probe in exact.items()}
    work.probes = regularization.choose(shadows, exact, wanted, work.chaotic)
    return memories


def _by_gamma(gammas: Array, factored: float) -> list[list[int]]:
    """Group the parameters that share a γ. The group whose γ is already factored goes first."""
    values = sorted(dict.fromkeys(gammas.tolist()), key=lambda gamma: gamma != factored)
    return [np.flatnonzero(gammas == gamma).tolist() for gamma in values]


def _precision(work: Workspace) -> Array:
    """Estimate the relative error that finite differences leave in each parameter's slopes."""
    pilot = work.scheme.given.pilot
    errors = np.full(len(work.probes), pilot.increments[0] if len(pilot.increments) else 0.0)
    if pilot.limits.size:  # an error made where v peaks grows again as the variable recovers
        errors *= pilot.headroom * np.array([probe.peak for probe in work.probes])
    return errors


def _failed_checks(method: Method, shift: Array, failed: Array, gammas: Array) -> list[Finding]:
    findings = []
    for i, name in enumerate(method.names):
        objectives = [method.objectives[j] for j in np.flatnonzero(failed[:, i])]
        if objectives:
            cause = f"γ = {gammas[i]:.3g} distorts" if gammas[i] else "rounding or its ends distort"
            message = (
                f"the run misses a known answer by {abs(shift[:, i]).max():.0%}, so {cause} the "
                f"derivatives in {name}; use a longer --time or a smaller --regularization, and "
                "write any variable that spans many decades as its logarithm"
            )
            findings.append(Finding(Kind.SHIFT, message, True, objectives, [name], subject=name))
    return findings


def _by_tangent(
    work: Workspace, shadows: ShadowSolver, solver: Solver, indices: list[int], bins: Array
) -> Shadows:
    """Fill in the bins of these parameters, by a solve for each entry."""
    varied = shadows.columns.varied
    found = Shadows()
    for i in indices:
        name = work.method.names[i]
        for entry in varied.entries([name]):
            mixture = np.eye(1, varied.size, entry)[0]
            solver = solver.for_many() if entry >= BY_KRYLOV else solver
            if solver.is_default and not varied.shapes[name]:  # the probe has done the first round
                shadow = shadows.refined(work.probes[i].shadow, mixture, solver)
            else:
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
        # A tangent's series gives a sharper error bar, and a running estimate. An adjoint's does
        # not, as it credits each block with its effect on the later ones.
        is_scalar = at.stop - at.start == 1
        mixture = shadows.columns.first_entry(name)
        shadow = work.probes[i].shadow if is_scalar else shadows.solve(mixture)
        series = shadows.bins_of(shadow, mixture)
        rest = (gradients[:, :, at.start] - series).sum(axis=0)
        bins[:, :, at.start] = series + work.average.spread(rest)
        if is_scalar:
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
    fields = Fields(scheme.dynamics.clock.time(edges), states, {}, {}, is_last)
    for name, found in shadows.items():
        shape = scheme.given.columns.varied.shapes[name]
        eta = np.stack([shadow.eta for shadow, _ in found], axis=-1) / scheme.given.root_alpha
        fields.eta[name] = eta.reshape(-1, *shape)
        directions = [scheme.physical_v(shadow.v, mixture) for shadow, mixture in found]
        if kept := [v for v in directions if v is not None]:
            fields.v[name] = np.stack(kept, axis=-1).reshape(*states.shape, *shape)
    return fields
