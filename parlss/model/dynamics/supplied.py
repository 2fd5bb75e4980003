"""The dynamics of a `Stepper` that brings its own tangent, adjoint or both."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parlss.core.arrays import TINY, Array, as_last_columns
from parlss.core.errors import InputError
from parlss.model.dynamics.black_box import BlackBox
from parlss.model.signature import Signed

CHECKED_STEPS = 5
NUDGES = (1e-6, 1e-4, 1e-8, 1e-2)  # relative; the last suits single precision
AGREES = 1e-3  # relative, for the best of them


class Supplied(BlackBox):
    """What is not supplied is still differenced."""

    tangent: Signed | None = None
    adjoint: Signed | None = None

    def calibrate(self, u: Array, scale: Array, steps: int) -> Array:
        return np.zeros(0) if self.tangent else super().calibrate(u, scale, steps)

    def propagate(
        self,
        starts: Array,
        edges: Array,
        v: Array,
        dp: Array,
        known: tuple[Array, Array] | None = None,
    ) -> tuple[Array, Array]:
        if not self.tangent:
            return super().propagate(starts, edges, v, dp, known)
        dp = as_last_columns(dp, v.shape[1])
        ends = np.empty((len(starts), *v.shape))
        slopes = np.empty((len(starts), self.objectives, v.shape[1]))
        for j, (first, steps) in enumerate(zip(edges, np.diff(edges).tolist(), strict=False)):
            for c in range(v.shape[1]):
                changes = v[:, c].reshape(self.shape).copy(), self.layout.namespace(dp[:, c].copy())
                with self.calling(self.tangent):
                    answer = self.tangent(
                        *self.arguments(starts[j], self.parameters, steps, first, *changes)
                    )
                    found = self.unpack(self.tangent, answer, steps)
                ends[j, :, c], slopes[j, :, c] = self.shared(*found)
        return ends, slopes

    def pull_back(
        self, starts: Array, edges: Array, costates: Array, weights: Array
    ) -> tuple[Array, Array]:
        assert self.adjoint
        in_starts = np.empty(starts.shape)
        gradients = np.empty((len(starts), len(self.parameters)))
        for j, (first, steps) in enumerate(zip(edges, np.diff(edges).tolist(), strict=False)):
            of_history = np.zeros((steps, self.columns.size))
            of_history[:, self.chosen] = weights[j] / steps
            seeds = costates[j].reshape(self.shape).copy(), of_history
            with self.calling(self.adjoint):
                answer = self.adjoint(
                    *self.arguments(starts[j], self.parameters, steps, first, *seeds)
                )
                in_starts[j], gradients[j] = self._gradients(answer)
        return in_starts, gradients

    def _gradients(self, answer: Any) -> tuple[Array, Array]:
        try:
            in_state, named = answer
            named = named if isinstance(named, Mapping) else vars(named)
            gradient = np.zeros(len(self.parameters))
            for name in self.varied:
                at = self.layout.slices[name]
                gradient[at] = self.layout.flat(name, named[name]).reshape(at.stop - at.start)
            return np.asarray(in_state, dtype=float).reshape(self.size), gradient
        except (TypeError, ValueError, KeyError) as error:
            raise InputError(
                f"the adjoint must return the gradient in u, of shape {self.shape}, and a dict of "
                f"those in {', '.join(self.varied)}, each of its parameter's shape ({error!r})"
            ) from None

    def require_right_derivatives(self, u: Array) -> None:
        """Compare them with central differences, along the state and along each parameter."""
        u = self.advance(u[None], np.array([0, CHECKED_STEPS]))[0][0]  # off any special start
        size = self.space.rms(u) or 1.0
        changes = {
            "the state": (size * self.space.generator(0).normal(size=len(u)), 0 * self.parameters)
        }
        for name in self.varied:
            at = self.layout.slices[name]
            dp = 0 * self.parameters
            dp[at] = np.random.default_rng(1).uniform(0.5, 1.5, len(dp[at]))
            changes[name] = (0 * u, dp * (abs(self.parameters[at]).max() or 1.0))
        for label, (du, dp) in changes.items():
            for function in filter(None, (self.tangent, self.adjoint)):
                error = self._least_error(function, u, du, dp)
                if not error < AGREES:
                    raise InputError(
                        f"{function.label} differs from differences of the stepper by {error:.1%}, "
                        f"in {label}, over {CHECKED_STEPS} steps; correct it, or leave it out"
                    )

    def _least_error(self, function: Signed, u: Array, du: Array, dp: Array) -> float:
        errors = []
        for nudge in NUDGES:
            signs = np.array([[nudge], [-nudge]])
            ends, means = self.run(u + signs * du, self.parameters + signs * dp, 0, CHECKED_STEPS)
            slopes = [(x[0] - x[1]) / (2 * nudge) for x in (ends, means)]
            sizes = self.space.rms(ends[0]), abs(means[0])
            compare = self._tangent_error if function is self.tangent else self._adjoint_error
            errors.append(np.nan_to_num(compare(u, du, dp, slopes, sizes), nan=np.inf))
            if errors[-1] < AGREES:
                break
        return min(errors)

    def _tangent_error(
        self, u: Array, du: Array, dp: Array, slopes: list[Array], sizes: Any
    ) -> float:
        end, mean = self.propagate(u[None], np.array([0, CHECKED_STEPS]), du[:, None], dp[:, None])
        of_end = self.space.rms(end[0, :, 0] - slopes[0]) / _floor(
            self.space.rms(slopes[0]), sizes[0]
        )
        of_means = abs(mean[0, :, 0] - slopes[1]) / _floor(abs(slopes[1]), sizes[1])
        return float(np.max([of_end, *of_means]))

    def _adjoint_error(
        self, u: Array, du: Array, dp: Array, slopes: list[Array], sizes: Any
    ) -> float:
        """Of the end state along its own change, and of each objective."""
        errors = []
        count = self.space.total(np.array(self.size))
        change = self.space.rms(slopes[0])
        for i, weights in enumerate(np.eye(1 + self.objectives, self.objectives, -1)):
            costate = slopes[0] / (count * change + TINY) * (i == 0)
            edges = np.array([0, CHECKED_STEPS])
            in_u, in_p = self.pull_back(u[None], edges, costate[None], weights[None])
            found = self.space.total(in_u[0] @ du) + in_p[0] @ dp
            wanted, size = (slopes[1][i - 1], sizes[1][i - 1]) if i else (change, sizes[0])
            errors.append(abs(found - wanted) / _floor(abs(wanted), size))
        return float(np.max(errors))


def _floor(slope: Any, value: Any) -> Any:
    """A slope far below its value is within the rounding of the differences."""
    return slope + 1e-6 * value + TINY
