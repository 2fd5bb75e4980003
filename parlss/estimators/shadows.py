"""Sensitivities from a scheme's blocks, by tangent or adjoint solves. Everything is collective.

With g an objective's linear form in (v, η), a sensitivity is g · K⁻¹ b + direct. K is symmetric,
so it is also b · K⁻¹ g + direct: one solve for each parameter, or one for each objective.
"""

from dataclasses import dataclass

import numpy as np

from parlss.arrays import Array
from parlss.estimators.average import Average
from parlss.kkt.solver import Solver, SolverReport
from parlss.kkt.system import KKT
from parlss.schemes.base import Scheme

LEAST_PACE = 0.5  # η takes up less of a speed-up only at rest, with a huge α, or if γ breaks it


@dataclass(frozen=True)
class Shadow:
    """A solution, in the scheme's scaled variables."""

    w: Array  # (blocks, size)
    eta: Array  # (blocks,)
    v: Array  # (blocks + 1, size)


class ShadowSolver:
    """A scheme's KKT system, and the linear forms that turn its solutions into sensitivities."""

    def __init__(self, scheme: Scheme, average: Average) -> None:
        self.scheme = scheme
        self.rows = scheme.rows
        self.average = average
        self.columns = scheme.given.columns
        self.root_alpha = scheme.given.root_alpha
        self.kkt = KKT(self.rows.blocks, average.team)
        self.mean_bins = average.weighted(self.rows.means)
        # <J> is itself an estimate, and enters a sensitivity times the mean of η. These bins sum
        # to zero, and carry that part of the sampling error into the error bars.
        expected = np.outer(average.bin_weights, self.mean_bins.sum(axis=0))
        self._wander = (self.mean_bins - expected) / self.root_alpha

    def factor(self, gamma: float) -> None:
        """Prepare the solves at this γ."""
        scheme = self.scheme
        mean = self.mean_bins.sum(axis=0)
        self.kkt.factor(gamma)
        self.pace = 1.0  # the share of a speed-up that η takes up
        self._uncancelled = np.zeros(len(mean))
        self._at_dilation = (self.rows.delayed - mean) * (scheme.dynamics.dilates / self.root_alpha)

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
        self.pace = -float(self._mean_eta(Shadow(*kkt.unpack(rough)))) / self.root_alpha
        if self.pace > LEAST_PACE:
            # The shift enters the answer, so it is refined.
            shadow = Shadow(*kkt.unpack(Solver(kkt, "direct", SolverReport()).solve(right, rough)))
            direct = self.average.weighted(self.rows.delayed - self.rows.means)
            shift = (self.bins_of(shadow, None) + direct).sum(axis=0) / self._mean_eta(shadow)
            if cancels:
                self._at_dilation -= shift
            else:
                self._uncancelled = shift

    def uncancelled_error(self, shadow: Shadow) -> Array:
        """Bins of what `cancel_mean_dilation` would have removed, had the scheme let it."""
        return np.outer(self.average.bin_weights, self._uncancelled * self._mean_eta(shadow))

    def _mean_eta(self, shadow: Shadow) -> Array:
        return self.average.team.sum(self.average.weights @ shadow.eta)

    def solve(self, mixture: Array, solver: Solver | None = None) -> Shadow:
        """The shadow of a combination of the columns; without a solver, an unrefined one."""
        return self.respond(self.rows.forcing @ mixture, solver)

    def refined(self, rough: Shadow, mixture: Array, solver: Solver) -> Shadow:
        """`solve`, from its unrefined answer."""
        v = rough.v.copy()
        v[-1] *= self.average.team.is_last
        right = self.kkt.pack(w=self.rows.forcing @ mixture)
        guess = self.kkt.pack(rough.w, rough.eta, v)
        return Shadow(*self.kkt.unpack(solver.solve(right, guess, at_least_once=True)))

    def respond(self, b: Array, solver: Solver | None = None) -> Shadow:
        right = self.kkt.pack(w=b)
        return Shadow(*self.kkt.unpack(solver.solve(right) if solver else self.kkt.invert(right)))

    def bins_of(self, shadow: Shadow, mixture: Array | None) -> Array:
        """Bins (bins, objectives) that sum to the sensitivities; with no mixture, less `direct`."""
        shares = self.shares(shadow)
        if mixture is not None:
            shares += self.rows.direct @ mixture
        return self.average.weighted(shares) - self._mean_eta(shadow) * self._wander

    def shares(self, shadow: Shadow) -> Array:
        """Not collective. How the shadow changes each block's mean objectives."""
        shares = np.einsum("joi,ji->jo", self.rows.at_start, shadow.v[:-1])
        shares += self._at_dilation * shadow.eta[:, None]
        if self.rows.at_end is not None:
            shares += np.einsum("joi,ji->jo", self.rows.at_end, shadow.v[1:])
        return shares

    def adjoint(self, solver: Solver) -> Array:
        """Bins (bins, objectives, entries) that sum to the sensitivities."""
        scheme = self.scheme
        weights = self.average.weights[:, None]
        gradients = []
        for j, selected in enumerate(np.eye(scheme.dynamics.objectives)):
            form = np.zeros((self.kkt.count + 1, self.kkt.m))
            form[:-1] = weights * self.rows.at_start[:, j]
            if self.rows.at_end is not None:
                form[1:] += weights * self.rows.at_end[:, j]
            right = self.kkt.pack(eta=weights[:, 0] * self._at_dilation[:, j], v=form)
            z = self.kkt.unpack(solver.solve(right))[0]
            gradients.append(forcing_gradient(self.scheme, self.average, z, weights * selected))
        bins = np.stack(gradients, axis=1)
        if scheme.dynamics.dilates and self.columns.has_arrays:
            # Only error bars need each entry's mean η, and a scalar's come from its probe.
            z = self.kkt.unpack(self.kkt.invert(self.kkt.pack(eta=weights[:, 0])))[0]
            eta = forcing_gradient(
                self.scheme, self.average, z, np.zeros_like(self.rows.means)
            ).sum(axis=0)
            bins -= self._wander[..., None] * eta
        return bins


def forcing_gradient(scheme: Scheme, average: Average, z: Array, weights: Array) -> Array:
    """Bins (bins, entries) of z · b + weights · direct, where z is the w of an adjoint solution."""
    columns = scheme.given.columns
    if columns.complete:
        direct = np.einsum("jo,joc->jc", weights, scheme.rows.direct)
        return average.binned(np.einsum("ji,jic->jc", z, scheme.rows.forcing) + direct)
    with average.team.together():
        bins = np.zeros((average.bins, columns.varied.size))
        for part, gradients in scheme.pull_back(z, weights):
            average.team.check()
            average.add(bins, part, gradients[:, columns.entries])
    return average.team.sum(bins)
