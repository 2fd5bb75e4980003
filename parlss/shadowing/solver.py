"""Sensitivities from a scheme's blocks, by tangent or adjoint solves. Everything is collective.

With g an objective's linear form in (v, η), a sensitivity is g · K⁻¹ b + direct. K is symmetric,
so it is also b · K⁻¹ g + direct: one solve for each parameter, or one for each objective.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from parlss.core.arrays import Array
from parlss.shadowing.average import Average
from parlss.shadowing.kkt.solver import Solver, SolverReport
from parlss.shadowing.kkt.system import KKT
from parlss.shadowing.schemes.base import Scheme

BY_KRYLOV = 4  # after this many right-hand sides, `Solver.for_many` takes over
# η must take up this share of a speed-up; it takes less only at rest, with a huge α, or if γ breaks
# it
LEAST_PACE = 0.5


@dataclass(frozen=True)
class Shadow:
    """Holds one solution of the KKT system, in the scheme's scaled variables."""

    w: Array  # (blocks, size)
    eta: Array  # (blocks,)
    v: Array  # (blocks + 1, size)


class ShadowSolver:
    """Owns a scheme's KKT system, and turns its solutions into sensitivities."""

    def __init__(self, scheme: Scheme, average: Average) -> None:
        self.scheme = scheme
        self.rows = scheme.rows
        self.average = average
        self.columns = scheme.given.columns
        self.root_alpha = scheme.given.root_alpha
        self.kkt = KKT(self.rows.blocks, average.team)
        mean_bins = average.weighted(self.rows.means)
        self._mean = mean_bins.sum(axis=0)
        # <J> is itself an estimate, and enters a sensitivity times the mean of η. These bins sum
        # to zero, and carry that part of the sampling error into the error bars.
        self.means = self._mean, mean_bins - average.spread(self._mean)
        self._wander = self.means[1] / self.root_alpha

    def factor(self, gamma: float) -> None:
        """Prepare the solves at this γ."""
        self.kkt.factor(gamma)
        self.keeps_pace = True  # η takes up most of a speed-up
        self._uncancelled = np.zeros(self._mean.shape)
        self._at_dilation = self.rows.delayed - self._mean
        self._at_dilation *= 1 / self.root_alpha if self.scheme.dynamics.dilates else 0.0

    def cancel_mean_dilation(self) -> None:
        """Remove the end effect that the mean of η causes, at the current γ.

        The cost pulls η to zero near both ends, which leaves an error in proportion to its mean.
        Speeding time up changes no average and has η = −1, so its computed sensitivity is that
        error alone. The linear form is shifted by the constant that makes it zero.
        """
        kkt = self.kkt
        cancels = self.rows.cancels_mean_dilation
        if not self.scheme.dynamics.dilates or not (cancels or kkt.gamma):
            return
        right = kkt.pack(w=self.rows.blocks.d * self.root_alpha)
        rough = kkt.invert(right)
        pace = -self._mean_eta(Shadow(*kkt.unpack(rough))) / self.root_alpha
        self.keeps_pace = bool(pace > LEAST_PACE)
        if self.keeps_pace:
            # Where the shift enters the answer, it is refined.
            x = Solver(kkt, "direct", SolverReport()).solve(right, rough) if cancels else rough
            shadow = Shadow(*kkt.unpack(x))
            direct = self.average.weighted(self.rows.delayed - self.rows.means)
            shift = (self.bins_of(shadow, None) + direct).sum(axis=0) / self._mean_eta(shadow)
            if cancels:
                self._at_dilation -= shift
            else:
                self._uncancelled = shift

    def uncancelled_error(self, shadow: Shadow) -> Array:
        """Give bins of the error that `cancel_mean_dilation` would remove, if the scheme let it."""
        return self.average.spread(self._uncancelled * self._mean_eta(shadow))

    def _mean_eta(self, shadow: Shadow) -> Array:
        return self.average.mean(shadow.eta)

    def solve(self, mixture: Array, solver: Solver | None = None) -> Shadow:
        """Solve for the shadow of a combination of the columns.

        Without a solver it is not refined.
        """
        return self.respond(mixed(self.rows.forcing, mixture), solver)

    def refined(self, rough: Shadow, mixture: Array, solver: Solver) -> Shadow:
        """Refine a shadow that `solve` has given without a solver."""
        right = self.kkt.pack(w=mixed(self.rows.forcing, mixture))
        guess = self.kkt.joined((rough.w, rough.eta, rough.v))
        return Shadow(*self.kkt.unpack(solver.solve(right, guess, at_least_once=True)))

    def respond(self, b: Array, solver: Solver | None = None) -> Shadow:
        if solver is None:
            return Shadow(*self.kkt.respond(b))
        return Shadow(*self.kkt.unpack(solver.solve(self.kkt.pack(w=b))))

    def bins_of(self, shadow: Shadow, mixture: Array | None) -> Array:
        """Give bins (bins, objectives) that sum to the sensitivities.

        No mixture means no direct term.
        """
        shares = self.shares(shadow)
        if mixture is not None:
            shares += mixed(self.rows.direct, mixture)
        return self.average.weighted(shares) - self._mean_eta(shadow) * self._wander

    def shares(self, shadow: Shadow) -> Array:
        """Give the change that the shadow makes in each block's mean objectives.

        It is not collective.
        """
        shares = np.einsum("joi,ji->jo", self.rows.at_start, shadow.v[:-1])
        shares += self._at_dilation * shadow.eta[:, None]
        if self.rows.at_end is not None:
            shares += np.einsum("joi,ji->jo", self.rows.at_end, shadow.v[1:])
        return shares

    def adjoint(self, solver: Solver) -> Array:
        """Solve for each objective, and give the slopes' bins (bins, objectives, entries)."""
        scheme = self.scheme
        kkt = self.kkt
        weights = self.average.weights
        per_node = weights[:, None]
        gradients = []
        for j, selected in enumerate(np.eye(scheme.dynamics.objectives)):
            solver = solver.for_many() if j >= BY_KRYLOV else solver
            form = np.zeros((kkt.count + 1, kkt.m))
            form[:-1] = per_node * self.rows.at_start[:, j]
            if self.rows.at_end is not None:
                form[1:] += per_node * self.rows.at_end[:, j]
            right = kkt.pack(eta=weights * self._at_dilation[:, j], v=form)
            z = kkt.unpack(solver.solve(right))[0]
            gradients.append(forcing_gradient(scheme, self.average, z, np.outer(weights, selected)))
        bins = np.stack(gradients, axis=1)
        if scheme.dynamics.dilates and self.columns.has_arrays:
            # Only error bars need each entry's mean η, and a scalar's come from its probe.
            z = kkt.unpack(kkt.invert(kkt.pack(eta=weights)))[0]
            unweighted = np.zeros(self.rows.means.shape)
            eta = forcing_gradient(scheme, self.average, z, unweighted).sum(axis=0)
            bins -= self._wander[:, :, None] * eta
        return bins


def mixed(columns: Array, mixture: Array) -> Array:
    """Combine the columns, which are the third axis. The result may be a view of one of them."""
    used = np.flatnonzero(mixture)
    if len(used) == 1 and mixture[used[0]] == 1:
        return columns[:, :, used[0]]
    return np.einsum("jic,c->ji", columns, mixture)


def forcing_gradient(
    scheme: Scheme,
    average: Average,
    z: Array,
    weights: Array,
    pull_back: Callable[[Array, Array], Iterator[tuple[range, Array]]] | None = None,
) -> Array:
    """Give bins (bins, entries) of z · b + weights · direct, where z is an adjoint's w."""
    columns = scheme.given.columns
    if columns.complete:
        used = weights.any(axis=0)
        direct = np.einsum("jo,joc->jc", weights[:, used], scheme.rows.direct[:, used])
        return average.binned(np.einsum("ji,jic->jc", z, scheme.rows.forcing) + direct)
    with average.team.together():
        bins = np.zeros((average.bins, columns.varied.size))
        for part, gradients in (pull_back or scheme.pull_back)(z, weights):
            average.team.check()
            average.add(bins, part, gradients[:, columns.entries])
    return average.team.sum(bins)
