"""The derivatives of a `Stepper` that brings its own tangent, adjoint or both, and their check."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from parlss.core.arrays import TINY, Array, as_last_columns
from parlss.core.errors import InputError
from parlss.model.dynamics.black_box import BlackBox
from parlss.model.dynamics.differenced import by_differences
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.dynamics.parts import Derivatives, Pair, Setting
from parlss.model.signature import Signed

CHECKED_STEPS = 5
# The relative increments that are tried; the last suits single precision.
NUDGES = (1e-6, 1e-4, 1e-8, 1e-2)
AGREES = 1e-3  # the relative error that the best of those increments may show
_EDGES = np.array([0, CHECKED_STEPS])


def supplied_derivatives(
    box: BlackBox, varied: Sequence[str], tangent: Signed | None, adjoint: Signed | None
) -> Derivatives:
    """Wrap the user's own derivatives. If there is no tangent, differences stand in for it."""
    if tangent:
        derivatives = Derivatives(partial(_propagate, box, tangent))
    else:
        derivatives = by_differences(box, box.layout, varied)
    if adjoint:
        return replace(derivatives, pull_back=partial(_pull_back, box, adjoint, varied))
    return derivatives


def _propagate(
    box: BlackBox,
    tangent: Signed,
    at: Setting,
    starts: Array,
    edges: Array,
    v: Array,
    dp: Array,
    known: Pair | None,
) -> Pair:
    dp = as_last_columns(dp, v.shape[1])
    ends = np.empty((len(starts), *v.shape))
    slopes = np.empty((len(starts), box.objectives, v.shape[1]))
    for j, steps in enumerate(np.diff(edges).tolist()):
        time = float(at.clock.time(edges[j]))
        for c in range(v.shape[1]):
            du = box.opened(v[:, c])
            changes = box.layout.namespace(dp[:, c].copy())
            with box.calling(tangent):
                answer = tangent(*box.arguments(starts[j], at.parameters, steps), du, changes, time)
                found = box.unpack(tangent, answer, steps)
            ends[j, :, c], slopes[j, :, c] = box.shared(*found)
    return ends, slopes


def _pull_back(
    box: BlackBox,
    adjoint: Signed,
    varied: Sequence[str],
    at: Setting,
    starts: Array,
    edges: Array,
    costates: Array,
    weights: Array,
) -> Pair:
    in_starts = np.empty(starts.shape)
    gradients = np.empty((len(starts), len(at.parameters)))
    for j, steps in enumerate(np.diff(edges).tolist()):
        time = float(at.clock.time(edges[j]))
        of_end = box.opened(costates[j])
        of_history = np.zeros((steps, box.columns.size))
        of_history[:, box.chosen] = weights[j] / steps
        with box.calling(adjoint):
            arguments = box.arguments(starts[j], at.parameters, steps)
            answer = adjoint(*arguments, of_end, of_history, time)
            in_starts[j], gradients[j] = _gradients(box, varied, answer)
    return in_starts, gradients


def _gradients(box: BlackBox, varied: Sequence[str], answer: Any) -> Pair:
    """Check the adjoint's answer, and give its flat gradients in u and in the parameters."""
    layout = box.layout
    try:
        in_state, named = answer
        named = named if isinstance(named, Mapping) else vars(named)
        gradient = np.zeros(layout.size)
        for name in map(layout.owner, varied):
            at = layout.at(name)
            gradient[at] = layout.flat(name, named[name]).reshape(at.stop - at.start)
        return box.joined(in_state).reshape(box.size), gradient
    except (TypeError, ValueError, KeyError) as error:
        raise InputError(
            f"the adjoint must return the gradient in u, of shape {box.shape}, and a dict of "
            f"those in {', '.join(varied)}, each of its parameter's shape ({error!r})"
        ) from None


@dataclass(frozen=True)
class _Difference:
    """Holds a central difference of a few steps from u, along the changes du and dp."""

    u: Array
    du: Array
    dp: Array
    of_end: Array
    of_means: Array
    end_size: float
    mean_sizes: Array


def require_right_derivatives(
    dynamics: Dynamics, varied: Sequence[str], u: Array, has_tangent: bool
) -> None:
    """Compare the user's derivatives with differences, along the state and each parameter."""
    u = dynamics.advance(u[None], _EDGES)[0][0]  # which is off any special start
    p = dynamics.parameters
    size = dynamics.space.rms(u) or 1.0
    du = size * dynamics.space.generator(0).normal(size=len(u))
    changes = {"the state": (du, np.zeros_like(p))}
    for name in varied:
        at = dynamics.layout.at(name)
        dp = np.zeros_like(p)
        dp[at] = np.random.default_rng(1).uniform(0.5, 1.5, len(dp[at]))
        changes[name] = (np.zeros_like(u), dp * (abs(p[at]).max() or 1.0))
    checks = {"the tangent": _tangent_error} if has_tangent else {}
    if dynamics.derivatives.pull_back:
        checks["the adjoint"] = _adjoint_error
    for label, (du, dp) in changes.items():
        for function, error_of in checks.items():
            least = np.inf
            for nudge in NUDGES:
                least = np.fmin(least, error_of(dynamics, _difference(dynamics, u, du, dp, nudge)))
                if least < AGREES:
                    break
            else:
                raise InputError(
                    f"{function} differs from differences of the stepper by {least:.1%}, "
                    f"in {label}, over {CHECKED_STEPS} steps; correct it, or leave it out"
                )


def _difference(dynamics: Dynamics, u: Array, du: Array, dp: Array, nudge: float) -> _Difference:
    def run(distance: float) -> Pair:
        moved = dynamics.replace(parameters=dynamics.parameters + distance * dp)
        ends, means = moved.advance((u + distance * du)[None], _EDGES)
        return ends[0], np.nan_to_num(means[0])  # an objective that is NaN is reported elsewhere

    end, means = run(nudge)
    end_below, means_below = run(-nudge)
    of_end = (end - end_below) / (2 * nudge)
    of_means = (means - means_below) / (2 * nudge)
    return _Difference(u, du, dp, of_end, of_means, dynamics.space.rms(end), abs(means))


def _tangent_error(dynamics: Dynamics, wanted: _Difference) -> float:
    """Give the tangent's largest relative error, in the end state or in any objective."""
    rms = dynamics.space.rms
    end, means = dynamics.propagate(wanted.u[None], _EDGES, wanted.du[:, None], wanted.dp[:, None])
    of_end = rms(end[0, :, 0] - wanted.of_end) / _floor(rms(wanted.of_end), wanted.end_size)
    misses = abs(np.nan_to_num(means[0, :, 0]) - wanted.of_means)
    return float(np.max([of_end, *misses / _floor(abs(wanted.of_means), wanted.mean_sizes)]))


def _adjoint_error(dynamics: Dynamics, wanted: _Difference) -> float:
    """Give the adjoint's largest relative error, for the end state or for any objective."""

    def error(costate: Array, weights: Array, slope: float, size: float) -> float:
        in_u, in_p = dynamics.pull_back(wanted.u[None], _EDGES, costate[None], weights[None])
        found = dynamics.space.total(in_u[0] @ wanted.du) + in_p[0] @ wanted.dp
        return abs(found - slope) / _floor(abs(slope), size)

    # The end state is weighted along its own change, whose slope is then that change's size.
    change = dynamics.space.rms(wanted.of_end)
    along = wanted.of_end / (dynamics.whole_size * change + TINY)
    errors = [error(along, np.zeros(dynamics.objectives), change, wanted.end_size)]
    for j, weights in enumerate(np.eye(dynamics.objectives)):
        errors.append(
            error(np.zeros_like(along), weights, wanted.of_means[j], wanted.mean_sizes[j])
        )
    return float(np.max(errors))


def _floor(slope: Any, value: Any) -> Any:
    """Give the size to judge a slope's error by, which allows for its value's rounding."""
    return slope + 1e-6 * value + TINY
