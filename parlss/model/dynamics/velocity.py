"""A flow's velocity f and its derivatives, also for a model that only gives whole steps.

A forced flow needs the `steps` at which it has its states. They are a grid's nodes, so they are
evenly spaced but for the last.
"""

from collections.abc import Iterator

import numpy as np

from parlss.core.arrays import Array
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.dynamics.parts import Pair

# The derivative at 0 from the values at 1 … 6 less the value at 0, to sixth order.
STENCIL = np.array([6, -15 / 2, 20 / 3, -15 / 4, 6 / 5, -1 / 6])
POWER_ITERATIONS = 16  # enough for the rate to a few tens of per cent
NUDGE = 1e-6  # a difference over this share of the scale is good to six digits


def _at_their_times(dynamics: Dynamics, steps: Array | None) -> Iterator[tuple[Dynamics, slice]]:
    """Cut the states into runs for one call each, with a model whose steps fall on them."""
    dynamics = dynamics.silent
    if steps is None or not dynamics.traits.is_forced:
        yield dynamics, slice(None)
        return
    runs = [slice(j, j + 1) for j in range(len(steps))]
    if dynamics.traits.has_field and len(steps) > 2:
        runs = [slice(-1), runs[-1]]
    for run in runs:
        own = steps[run]
        spacing = own[1] - own[0] if len(own) > 1 else 1
        yield dynamics.replace(start=dynamics.clock.time(own[0]), dt=spacing * dynamics.dt), run


def _joined(parts: list[Pair]) -> Pair:
    if len(parts) == 1:
        return parts[0]
    firsts, seconds = zip(*parts, strict=True)
    return np.concatenate(firsts), np.concatenate(seconds)


def velocity(dynamics: Dynamics, states: Array, steps: Array | None = None) -> Pair:
    """Give f and J at each state.

    They are what a moment's delay adds to u, and to the integral of J.
    """
    return _joined([_velocity(own, states[run]) for own, run in _at_their_times(dynamics, steps)])


def _velocity(dynamics: Dynamics, states: Array) -> Pair:
    if dynamics.traits.has_field:
        return dynamics.evaluate(states)
    # J is differenced from its running sum, as u is, so a simulator may take its history at any
    # point of a step.
    u = states
    total = np.zeros((len(states), dynamics.objectives))
    f = np.zeros(states.shape)
    objectives = np.zeros(total.shape)
    for taken, weight in enumerate(STENCIL):
        u, values = dynamics.advance(u, taken + np.arange(len(u) + 1))
        total += values
        f += weight * (u - states)
        objectives += weight * total
    return f / dynamics.dt, objectives


def pull_back_velocity(dynamics: Dynamics, states: Array, costates: Array, steps: Array) -> Pair:
    """Give the gradients of costates · f, in the state and in the parameters."""
    runs = _at_their_times(dynamics, steps)
    return _joined([_pull_back_velocity(own, states[run], costates[run]) for own, run in runs])


def _pull_back_velocity(dynamics: Dynamics, states: Array, costates: Array) -> Pair:
    edges = np.arange(len(states) + 1)
    unweighted = np.zeros((len(states), dynamics.objectives))
    if dynamics.traits.has_field:
        return dynamics.field.pull_back(states, edges, costates, unweighted)
    in_state = -STENCIL.sum() * costates
    in_parameters = np.zeros((len(states), len(dynamics.parameters)))
    for count, weight in enumerate(STENCIL, start=1):
        gradients = dynamics.pull_back(states, count * edges, weight * costates, unweighted)
        in_state += gradients[0]
        in_parameters += gradients[1]
    return in_state / dynamics.dt, in_parameters / dynamics.dt


def velocity_tangents(dynamics: Dynamics, states: Array, v: Array, steps: Array) -> Array:
    """Multiply v by the Jacobian of f at each state."""
    parts = [_tangents(own, states[run], v) for own, run in _at_their_times(dynamics, steps)]
    return parts[0] if len(parts) == 1 else np.vstack(parts)


def _tangents(dynamics: Dynamics, states: Array, v: Array) -> Array:
    edges = np.arange(len(states) + 1)
    if dynamics.traits.has_field:
        return dynamics.field.propagate(states, edges, v, dynamics.unforced)[0]
    total = np.zeros((len(states), *v.shape))
    for count, weight in enumerate(STENCIL, start=1):
        total += weight * (dynamics.propagate(states, count * edges, v, dynamics.unforced)[0] - v)
    return total / dynamics.dt


def fastest_rate(dynamics: Dynamics, u: Array, scale: Array, step: int = 0) -> float:
    """Estimate the largest |eigenvalue| of f's Jacobian at u, by power iteration."""
    dynamics = dynamics.replace(start=dynamics.clock.time(step))
    base = dynamics.evaluate(u[None])[0][0]
    v = np.cos(np.arange(dynamics.size) ** 2.0)
    logs = []
    for _ in range(POWER_ITERATIONS):
        v /= np.linalg.norm(v)
        v = (dynamics.evaluate((u + NUDGE * scale * v)[None])[0][0] - base) / (NUDGE * scale)
        if not 0 < np.linalg.norm(v) < np.inf:
            return 0.0
        logs.append(np.log(np.linalg.norm(v)))
    return float(np.exp(np.mean(logs[POWER_ITERATIONS // 4 :])))
