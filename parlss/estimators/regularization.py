"""Chooses γ for each parameter. Everything is collective.

Where stable and unstable directions nearly touch, the exact shadow spikes and its average is
noise. A small γ lets the shadow jump across such places, and a large one biases it. The choice
rests on each parameter's probe, solved in tangent form, so the mode cannot change it.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from parlss.arrays import TINY, Array, dots, leading
from parlss.estimators.shadows import Shadow, ShadowSolver
from parlss.kkt.schur import NotDefinite

RUNGS = np.array([1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2])  # in the scheme's unit of γ
FIRST_RUNG = RUNGS.tolist().index(1e-4)
STIFF = 1e3  # below this, the first rung changes the cost by under a tenth
SUSPECT, SPIKE = 1.8, 8.0  # peaks at which γ = 0 is put on trial, and any γ is too small
GAIN = 1.25  # by how much γ must lower the peak, or an error bar, to be of use


@dataclass(frozen=True)
class Probe:
    """What one parameter's shadow looks like at one γ. In a bundle, each lane has its own."""

    gamma: Any
    shadow: Shadow
    bins: Array  # (bins, objectives), which sum to its sensitivities
    errors: Array  # (objectives,)
    peak: Any  # largest over typical size
    stiff: Any  # nearly singular modes carry much of it
    spikes: Any
    slope: list[Shadow] = field(default_factory=list)  # the shadow's derivative in γ, once known

    def is_sharper_than(self, other: "Probe") -> Any:
        return (GAIN * self.errors < other.errors).any(axis=0)

    def where(self, is_taken: Any, other: "Probe") -> "Probe":
        """This probe in some lanes, and the other in the rest."""
        if is_taken.all() or not is_taken.any():
            return self if is_taken.all() else other

        def merged(own: object, others: object, names: Iterable[str]) -> dict[str, Any]:
            return {x: np.where(is_taken, getattr(own, x), getattr(others, x)) for x in names}

        shadow = Shadow(**merged(self.shadow, other.shadow, vars(self.shadow)))
        return Probe(shadow=shadow, **merged(self, other, vars(self).keys() - {"shadow", "slope"}))


Probes = dict[int, Probe]  # by the index of the parameter's name
Masks = dict[int, Any]  # likewise, a truth value for each lane


def exact_probes(solver: ShadowSolver, wanted: float | str) -> Probes:
    """Those at γ = 0. There are none if the system is singular there, and another γ may do."""
    try:
        return _examine(solver, 0.0, range(solver.columns.probes.shape[1]))
    except NotDefinite:
        if not wanted:
            raise
        solver.lanes.disband()
        return {}


def choose(solver: ShadowSolver, exact: Probes, wanted: float | str, chaotic: bool) -> list[Probe]:
    """Each parameter's probe, at its γ. Without chaos there are no tangencies to jump."""
    every = range(solver.columns.probes.shape[1])
    if isinstance(wanted, str):
        if not exact:
            return choose_above_zero(solver)
        probes = _automatic(solver, exact, chaotic)
    elif wanted > 0:
        probes = _examine(solver, wanted, every)
    else:
        shows = _tangencies(solver, exact)[1] if chaotic else {}
        probes = {i: replace(probe, spikes=shows.get(i, False)) for i, probe in exact.items()}
    return [probes[i] for i in every]


def choose_above_zero(solver: ShadowSolver) -> list[Probe]:
    """For a system that rounding has made singular at γ = 0."""
    solver.lanes.disband()
    every = range(solver.columns.probes.shape[1])
    first = _examine(solver, _gamma(solver, FIRST_RUNG), every)
    probes = _walk(solver, first, dict.fromkeys(every, np.True_))
    return [probes[i] for i in every]


def _automatic(solver: ShadowSolver, exact: Probes, chaotic: bool) -> Probes:
    probes = {i: replace(probe, spikes=False) for i, probe in exact.items()}
    trials, shows = _tangencies(solver, exact) if chaotic else ({}, {})
    for i, probe in _walk(solver, trials, shows).items():
        # A γ that does not make the answer any sharper would only bias it.
        helps = probe.spikes | probe.is_sharper_than(exact[i]) | np.isnan(probe.errors).any(axis=0)
        probes[i] = probe.where(shows[i] & helps, probes[i])
    return probes


def _gamma(solver: ShadowSolver, rung: Any) -> Any:
    return RUNGS[rung] * solver.rows.gamma_unit


def _examine(solver: ShadowSolver, gamma: Any, indices: Iterable[int]) -> Probes:
    solver.factor(gamma)
    return {i: _probe(solver, gamma, i) for i in indices}


def _probe(solver: ShadowSolver, gamma: Any, index: int) -> Probe:
    average = solver.average
    mixture = solver.columns.probes[:, index]
    shadow = solver.solve(mixture)
    size = dots(shadow.v[:-1], shadow.v[:-1]) + shadow.eta**2
    remainder = 0.0 if solver.rows.remainder is None else solver.rows.remainder[:, index]
    # The geometric mean stands in for the median, which would need every rank's values.
    typical = np.exp(average.mean(np.log(size + (remainder + TINY))))
    # A peak counts as far as the window lets it into the average.
    largest = average.team.max((size * leading(average.weights, size)).max(axis=0))
    peak = np.sqrt(largest / average.team.max(average.weights.max()) / typical)
    # |w|² is −d(cost)/dγ.
    multipliers, cost = average.team.sum([dots(shadow.w, shadow.w).sum(axis=0), size.sum(axis=0)])
    stiff = multipliers * solver.rows.gamma_unit > STIFF * cost
    bins = solver.bins_of(shadow, mixture)
    errors = average.error(bins)
    return Probe(gamma, shadow, bins, errors, peak, stiff, spikes=stiff & (peak > SPIKE))


def _tangencies(solver: ShadowSolver, exact: Probes) -> tuple[Probes, Masks]:
    """The first rung's probes of the parameters whose exact shadows show tangencies, and where."""
    is_suspect = {i: probe.stiff & (probe.peak > SUSPECT) for i, probe in exact.items()}
    suspects = [i for i in exact if is_suspect[i].any()]
    trials = _examine(solver, _gamma(solver, FIRST_RUNG), suspects) if suspects else {}
    shows = {i: is_suspect[i] & _shows_tangency(exact[i], trial) for i, trial in trials.items()}
    return {i: trial for i, trial in trials.items() if shows[i].any()}, shows


def _shows_tangency(exact: Probe, trial: Probe) -> Any:
    """Whether a small γ flattens the peak, or removes noise and nothing else.

    A forcing that acts in bursts gives peaks too, and a slow mode is stiff too. But γ leaves the
    first alone, and moves the second's answer by far more than its error.
    """
    consistent = (abs((exact.bins - trial.bins).sum(axis=0)) <= 3 * exact.errors).all(axis=0)
    return (exact.peak > GAIN * trial.peak) | (consistent & trial.is_sharper_than(exact))


def _walk(solver: ShadowSolver, probes: Probes, walks: Masks) -> Probes:
    """Climb while spikes remain. Otherwise descend to the plateau, and back if they return.

    The probes are those of the first rung, at which the system is factored.
    """
    rungs = {i: np.full(solver.lanes.shape, FIRST_RUNG) for i in probes}
    may_descend = dict(walks)
    taken = Probes()
    while rungs:
        for i, probe in probes.items():
            climbs = walks[i] & probe.spikes
            may_descend[i] = descends = may_descend[i] & ~climbs
            if descends.any():
                descends = descends & ~_is_on_plateau(solver, probe)
            following = np.clip(rungs[i] + climbs - descends, 0, len(RUNGS) - 1)
            if (following == rungs[i]).all():
                taken[i] = probe
                del rungs[i]
            else:
                rungs[i] = following
        if rungs:
            highest = max(rungs.values(), key=np.max)
            here = [i for i, rung in rungs.items() if (rung == highest).all()]
            probes = _examine(solver, _gamma(solver, highest), here)
    return taken


def _is_on_plateau(solver: ShadowSolver, probe: Probe) -> Any:
    """Whether γ d/dγ of each sensitivity is within its standard error."""
    return ~(abs(gamma_slope(solver, probe).sum(axis=0)) > probe.errors).any(axis=0)


def gamma_slope(solver: ShadowSolver, probe: Probe) -> Array:
    """Bins that sum to γ d/dγ of the probe's sensitivities. The system is factored at its γ."""
    if not np.any(probe.gamma):
        return np.zeros_like(probe.bins)
    if not probe.slope:
        probe.slope.append(solver.respond(probe.shadow.w))
    return probe.gamma * solver.bins_of(probe.slope[0], None)
