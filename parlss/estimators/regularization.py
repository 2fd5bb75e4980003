"""Chooses γ for each parameter. Everything is collective.

Where stable and unstable directions nearly touch, the exact shadow spikes and its average is
noise. A small γ lets the shadow jump across such places, and a large one biases it. The choice
rests on each parameter's probe, solved in tangent form, so the mode cannot change it.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from parlss.arrays import TINY, Array
from parlss.estimators.shadows import Shadow, ShadowSolver
from parlss.kkt.schur import NotDefinite

RUNGS = (1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2)  # in the scheme's unit of γ
FIRST_RUNG = RUNGS.index(1e-4)
STIFF = 1e3  # below this, the first rung changes the cost by under a tenth
SUSPECT, SPIKE = 1.8, 8.0  # peaks at which γ = 0 is put on trial, and any γ is too small
GAIN = 1.25  # by how much γ must lower the peak, or an error bar, to be of use


@dataclass(frozen=True)
class Probe:
    """What one parameter's shadow looks like at one γ."""

    gamma: float
    shadow: Shadow
    bins: Array  # (bins, objectives), which sum to its sensitivities
    errors: Array  # (objectives,)
    peak: float  # largest over typical size
    stiff: bool  # nearly singular modes carry much of it
    spikes: bool
    slope: list[Array] = field(default_factory=list)  # `gamma_slope`, once it is known

    def is_sharper_than(self, other: "Probe") -> bool:
        return bool((GAIN * self.errors < other.errors).any())


Probes = dict[int, Probe]  # by the index of the parameter's name


def choose(solver: ShadowSolver, wanted: float | str, chaotic: bool) -> list[Probe]:
    """Each parameter's probe, at its γ. Without chaos there are no tangencies to jump."""
    every = range(solver.columns.probes.shape[1])
    if isinstance(wanted, str):
        probes = _automatic(solver, every, chaotic)
    elif wanted > 0:
        probes = _examine(solver, wanted, every)
    else:
        probes = _examine(solver, 0.0, every)
        tangencies = _tangencies(solver, probes) if chaotic else {}
        probes = {i: replace(probe, spikes=i in tangencies) for i, probe in probes.items()}
    return [probes[i] for i in every]


def choose_above_zero(solver: ShadowSolver) -> list[Probe]:
    """For a system that rounding has made singular at γ = 0."""
    every = range(solver.columns.probes.shape[1])
    probes = _walk(solver, _examine(solver, _gamma(solver, FIRST_RUNG), every))
    return [probes[i] for i in every]


def _automatic(solver: ShadowSolver, every: range, chaotic: bool) -> Probes:
    try:
        exact = _examine(solver, 0.0, every)
    except NotDefinite:
        return dict(enumerate(choose_above_zero(solver)))
    probes = {i: replace(probe, spikes=False) for i, probe in exact.items()}
    for i, probe in _walk(solver, _tangencies(solver, exact) if chaotic else {}).items():
        # A γ that does not make the answer any sharper would only bias it.
        if probe.spikes or probe.is_sharper_than(exact[i]) or np.isnan(probe.errors).any():
            probes[i] = probe
    return probes


def _gamma(solver: ShadowSolver, rung: int) -> float:
    return RUNGS[rung] * solver.rows.gamma_unit


def _examine(solver: ShadowSolver, gamma: float, indices: Iterable[int]) -> Probes:
    solver.factor(gamma)
    return {i: _probe(solver, gamma, i) for i in indices}


def _probe(solver: ShadowSolver, gamma: float, index: int) -> Probe:
    weights = solver.average.weights
    team = solver.average.team
    mixture = solver.columns.probes[:, index]
    shadow = solver.solve(mixture)
    size = np.einsum("ji,ji->j", shadow.v[:-1], shadow.v[:-1]) + shadow.eta**2
    remainder = 0.0 if solver.rows.remainder is None else solver.rows.remainder[:, index]
    # The geometric mean stands in for the median, which would need every rank's values.
    logs = np.log(size + remainder + TINY)
    typical, multipliers, cost = team.sum([weights @ logs, np.vdot(shadow.w, shadow.w), size.sum()])
    # A peak counts as far as the window lets it into the average.
    largest, weight = team.max([(size * weights).max(), weights.max()])
    peak = float(np.sqrt(largest / weight / np.exp(typical)))
    stiff = bool(multipliers * solver.rows.gamma_unit > STIFF * cost)  # |w|² is −d(cost)/dγ
    bins = solver.bins_of(shadow, mixture)
    errors = solver.average.error(bins)
    return Probe(gamma, shadow, bins, errors, peak, stiff, spikes=stiff and peak > SPIKE)


def _tangencies(solver: ShadowSolver, exact: Probes) -> Probes:
    """The probes at the first rung, of the parameters whose exact shadows show tangencies."""
    suspects = [i for i, probe in exact.items() if probe.stiff and probe.peak > SUSPECT]
    trials = _examine(solver, _gamma(solver, FIRST_RUNG), suspects) if suspects else {}
    return {i: trial for i, trial in trials.items() if _shows_tangency(exact[i], trial)}


def _shows_tangency(exact: Probe, trial: Probe) -> bool:
    """Whether a small γ flattens the peak, or removes noise and nothing else.

    A forcing that acts in bursts gives peaks too, and a slow mode is stiff too. But γ leaves the
    first alone, and moves the second's answer by far more than its error.
    """
    consistent = (abs((exact.bins - trial.bins).sum(axis=0)) <= 3 * exact.errors).all()
    return exact.peak > GAIN * trial.peak or (consistent and trial.is_sharper_than(exact))


def _walk(solver: ShadowSolver, probes: Probes) -> Probes:
    """Climb while spikes remain. Otherwise descend to the plateau, and back if they return.

    The probes are those of the first rung, at which the system is factored.
    """
    walks = {i: [FIRST_RUNG] for i in probes}
    rung = FIRST_RUNG
    taken = Probes()
    while walks:
        for i, probe in probes.items():
            if probe.spikes:
                following = rung + 1
            elif rung - 1 in walks[i] or _is_on_plateau(solver, probe):
                following = rung
            else:
                following = rung - 1
            if following == rung or not 0 <= following < len(RUNGS):
                taken[i] = probe
                del walks[i]
            else:
                walks[i].append(following)
        if walks:
            rung = max(walk[-1] for walk in walks.values())
            here = [i for i, walk in walks.items() if walk[-1] == rung]
            probes = _examine(solver, _gamma(solver, rung), here)
    return taken


def _is_on_plateau(solver: ShadowSolver, probe: Probe) -> bool:
    """Whether γ d/dγ of each sensitivity is within its standard error."""
    return not (abs(gamma_slope(solver, probe).sum(axis=0)) > probe.errors).any()


def gamma_slope(solver: ShadowSolver, probe: Probe) -> Array:
    """Bins that sum to γ d/dγ of the probe's sensitivities. The system is factored at its γ."""
    if not probe.gamma:
        return np.zeros_like(probe.bins)
    if not probe.slope:
        probe.slope.append(probe.gamma * solver.bins_of(solver.respond(probe.shadow.w), None))
    return probe.slope[0]
