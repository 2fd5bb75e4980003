"""Chooses γ for each parameter. Everything is collective.

Where stable and unstable directions nearly touch, the exact shadow spikes and its average is
noise. A small γ lets the shadow jump across such places, and a large one biases it. The choice
rests on each parameter's probe, solved in tangent form, so the mode cannot change it.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from parlss.core.arrays import TINY, Array, dots
from parlss.shadowing.kkt.schur import NotDefinite
from parlss.shadowing.solver import Shadow, ShadowSolver

RUNGS = np.array([1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2])  # in the scheme's unit of γ
FIRST_RUNG = RUNGS.tolist().index(1e-4)
# A shadow is stiff if its cost falls this fast with γ; below it the first rung changes the cost by
# under a tenth.
STIFF = 1e3
# A shadow whose peak is SUSPECT times its typical size is tried at γ > 0 too. One whose peak is
# SPIKE times that size needs a larger γ.
SUSPECT, SPIKE = 1.8, 8.0
GAIN = 1.25  # by how much γ must lower the peak, or an error bar, to be of use


@dataclass(frozen=True)
class Probe:
    """Describes one parameter's shadow at one γ."""

    gamma: float
    shadow: Shadow
    bins: Array  # (bins, objectives), which sum to its sensitivities
    errors: Array  # (objectives,)
    peak: float  # the shadow's largest size over its typical size
    stiff: bool  # nearly singular modes carry much of it
    spikes: bool
    slope: list[Shadow] = field(default_factory=list)  # the shadow's derivative in γ, once known

    def is_sharper_than(self, other: "Probe") -> bool:
        return bool((GAIN * self.errors < other.errors).any())


Probes = dict[int, Probe]  # by the index of the parameter's name


def exact_probes(solver: ShadowSolver, wanted: float | str) -> Probes:
    """Solve each probe at γ = 0. If the system is singular there and γ may be larger, give none."""
    try:
        return _examine(solver, 0.0, range(solver.columns.probes.shape[1]))
    except NotDefinite:
        if not wanted:
            raise
        return {}


def choose(solver: ShadowSolver, exact: Probes, wanted: float | str, chaotic: bool) -> list[Probe]:
    """Choose each parameter's γ, and give its probe there. Without chaos the automatic γ is 0."""
    every = range(solver.columns.probes.shape[1])
    if isinstance(wanted, str):
        if not exact:
            return choose_above_zero(solver)
        probes = _automatic(solver, exact, chaotic)
    elif wanted > 0:
        probes = _examine(solver, wanted, every)
    else:
        shows = _tangencies(solver, exact) if chaotic else {}
        probes = {i: replace(probe, spikes=i in shows) for i, probe in exact.items()}
    return [probes[i] for i in every]


def choose_above_zero(solver: ShadowSolver) -> list[Probe]:
    """Choose each parameter's γ for a system that rounding has made singular at γ = 0."""
    every = range(solver.columns.probes.shape[1])
    first = _examine(solver, _gamma(solver, FIRST_RUNG), every)
    probes = _walk(solver, first)
    return [probes[i] for i in every]


def _automatic(solver: ShadowSolver, exact: Probes, chaotic: bool) -> Probes:
    probes = {i: replace(probe, spikes=False) for i, probe in exact.items()}
    trials = _tangencies(solver, exact) if chaotic else {}
    for i, probe in _walk(solver, trials).items():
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
    average = solver.average
    mixture = solver.columns.probes[:, index]
    shadow = solver.solve(mixture)
    size = dots(shadow.v[:-1], shadow.v[:-1]) + shadow.eta**2
    remainder = 0.0 if solver.rows.remainder is None else solver.rows.remainder[:, index]
    # The geometric mean stands in for the median, which would need every rank's values.
    typical = np.exp(average.mean(np.log(size + (remainder + TINY))))
    # A peak counts as far as the window lets it into the average.
    largest = average.team.max((size * average.weights).max())
    peak = np.sqrt(largest / average.team.max(average.weights.max()) / typical)
    # |w|² is −d(cost)/dγ.
    multipliers, cost = average.team.sum([dots(shadow.w, shadow.w).sum(), size.sum()])
    stiff = multipliers * solver.rows.gamma_unit > STIFF * cost
    bins = solver.bins_of(shadow, mixture)
    errors = average.error(bins)
    return Probe(gamma, shadow, bins, errors, peak, stiff, spikes=stiff and peak > SPIKE)


def _tangencies(solver: ShadowSolver, exact: Probes) -> Probes:
    """Give probes at the first rung, for the parameters whose exact shadows show tangencies."""
    suspects = [i for i, probe in exact.items() if probe.stiff and probe.peak > SUSPECT]
    trials = _examine(solver, _gamma(solver, FIRST_RUNG), suspects) if suspects else {}
    return {i: trial for i, trial in trials.items() if _shows_tangency(exact[i], trial)}


def _shows_tangency(exact: Probe, trial: Probe) -> bool:
    """Tell whether a small γ flattens the peak, or removes noise and nothing else.

    A forcing that acts in bursts gives peaks too, and a slow mode is stiff too. But γ leaves the
    first alone, and moves the second's answer by far more than its error.
    """
    consistent = (abs((exact.bins - trial.bins).sum(axis=0)) <= 3 * exact.errors).all()
    return bool(exact.peak > GAIN * trial.peak or (consistent and trial.is_sharper_than(exact)))


def _walk(solver: ShadowSolver, probes: Probes) -> Probes:
    """Move each probe along the ladder of γ, from the first rung, at which the system is factored.

    A probe climbs while its shadow spikes. Otherwise it descends until its answer no longer depends
    on γ, and climbs back if the spikes return.
    """
    rungs = dict.fromkeys(probes, FIRST_RUNG)
    has_climbed = set[int]()
    taken = Probes()
    while rungs:
        for i, probe in probes.items():
            rung = following = rungs.pop(i)
            if probe.spikes:
                has_climbed.add(i)
                following = rung + 1
            elif i not in has_climbed and not _is_on_plateau(solver, probe):
                following = rung - 1
            if following != rung and 0 <= following < len(RUNGS):
                rungs[i] = following
            else:
                taken[i] = probe
        if rungs:
            highest = max(rungs.values())
            here = [i for i, rung in rungs.items() if rung == highest]
            probes = _examine(solver, _gamma(solver, highest), here)
    return taken


def _is_on_plateau(solver: ShadowSolver, probe: Probe) -> bool:
    """Tell whether γ d/dγ of each sensitivity is within its standard error."""
    return not (abs(gamma_slope(solver, probe).sum(axis=0)) > probe.errors).any()


def gamma_slope(solver: ShadowSolver, probe: Probe) -> Array:
    """Give bins that sum to γ d/dγ of the probe's sensitivities.

    The system must be factored at its γ.
    """
    if not probe.gamma:
        return np.zeros_like(probe.bins)
    if not probe.slope:
        probe.slope.append(solver.respond(probe.shadow.w))
    return probe.gamma * solver.bins_of(probe.slope[0], None)
