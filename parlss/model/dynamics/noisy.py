"""The dynamics of a noisy flow, from those of the map that `model/diffusion.py` makes of it.

That map has more parameters than the user gave, which stand for the clock and its noise.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parlss.core.arrays import Array
from parlss.core.layout import Layout
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.dynamics.parts import Clock, Derivatives, Pair, Setting, Steps

HIDDEN = 4


def clock_entries(clock: Clock) -> Array:
    """Give the hidden parameters, with a row for each key if the clock has several."""
    root = np.sqrt(clock.dt) * (clock.noise != 0)
    return np.stack(np.broadcast_arrays(clock.noise, clock.dt, root, clock.start), axis=-1)


def _of_map(at: Setting) -> Setting:
    hidden = np.broadcast_to(clock_entries(at.clock), (*at.parameters.shape[:-1], HIDDEN))
    parameters = np.concatenate([at.parameters, hidden], axis=-1)
    scales = replace(at.scales, increments=np.append(at.scales.increments, np.ones(HIDDEN)))
    return Setting(parameters, Clock(), True, scales, at.space)


def _padded(dp: Array) -> Array:
    return np.vstack([dp, np.zeros((HIDDEN, dp.shape[1]))])


@dataclass(frozen=True)
class NoisySteps(Steps):
    of_map: Steps

    @property
    def size(self) -> int:
        return self.of_map.size

    @property
    def objectives(self) -> int:
        return self.of_map.objectives

    def advance(self, at: Setting, starts: Array, edges: Array) -> Pair:
        return self.of_map.advance(_of_map(at), starts, edges)

    def orbit(self, at: Setting, u: Array, edges: Array) -> Pair:
        return self.of_map.orbit(_of_map(at), u, edges)

    def orbits(self, at: Setting, states: Array, edges: Array) -> Pair:
        return self.of_map.orbits(_of_map(at), states, edges)

    def evaluate(self, at: Setting, states: Array, first: int) -> Pair:
        return self.of_map.evaluate(_of_map(at), states, first)

    def fingerprint(self) -> str:
        return self.of_map.fingerprint()


def _derivatives(own: Any) -> Derivatives:
    def propagate(at: Setting, starts: Array, edges: Array, v: Array, dp: Array, known: Any) -> Any:
        return own.propagate(_of_map(at), starts, edges, v, _padded(dp), known)

    def carry(at: Setting, states: Array, edges: Array, v: Array, dp: Array, keeps: bool) -> Any:
        return own.carry(_of_map(at), states, edges, v, _padded(dp), keeps)

    def pull_back(at: Setting, *blocks: Array) -> Pair:
        in_start, in_parameters = own.pull_back(_of_map(at), *blocks)
        return in_start, in_parameters[:, :-HIDDEN]

    def calibrate(at: Setting, *start: Any) -> Array:
        return np.asarray(own.calibrate(_of_map(at), *start)[:-HIDDEN])

    optional: dict[str, Callable[..., Any]] = {"carry": carry, "pull_back": pull_back}
    optional["calibrate"] = calibrate
    return replace(
        own,
        propagate=propagate,
        curvature=None,
        why_no_curvature="a model with noise has none",
        nudge=own.nudge[:-HIDDEN] if np.ndim(own.nudge) else own.nudge,
        **{name: function for name, function in optional.items() if getattr(own, name)},
    )


def noisy_dynamics(of_map: Dynamics, layout: Layout, dt: float, is_forced: bool) -> Dynamics:
    """Hide the map's last parameters. `layout` is that of the user's own."""
    return replace(
        of_map,
        steps=NoisySteps(of_map.steps),
        derivatives=_derivatives(of_map.derivatives),
        traits=replace(of_map.traits, is_flow=True, is_forced=is_forced, is_noisy=True),
        layout=layout,
        parameters=of_map.parameters[:-HIDDEN],
        clock=Clock(dt),
        plain=of_map.plain and noisy_dynamics(of_map.plain, layout, dt, is_forced),
    )
