"""The dynamics of a noisy flow, from those of the map that `model/diffusion.py` makes of it.

That map has more parameters than the user gave, which stand for the clock and its noise.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from parlss.core.arrays import Array
from parlss.core.layout import Layout
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.dynamics.parts import Clock, Setting
from parlss.model.dynamics.translated import TranslatedSteps, Translation, translated_derivatives

HIDDEN = 4


def clock_entries(clock: Clock) -> Array:
    """Give the hidden parameters, with a row for each key if the clock has several."""
    root = np.sqrt(clock.dt) * (clock.noise != 0)
    return np.stack(np.broadcast_arrays(clock.noise, clock.dt, root, clock.start), axis=-1)


class _HiddenClock(Translation):
    keeps_clock = False

    def setting(self, at: Setting) -> Setting:
        hidden = np.broadcast_to(clock_entries(at.clock), (*at.parameters.shape[:-1], HIDDEN))
        parameters = np.concatenate([at.parameters, hidden], axis=-1)
        scales = replace(at.scales, increments=np.append(at.scales.increments, np.ones(HIDDEN)))
        return Setting(parameters, Clock(), True, scales, at.space)

    def tangents(self, at: Setting, dp: Array) -> Array:
        return np.vstack([dp, np.zeros((HIDDEN, dp.shape[1]))])

    def gradients(self, at: Setting, inner: Array) -> Array:
        return inner[:, :-HIDDEN]


def noisy_dynamics(of_map: Dynamics, layout: Layout, dt: float, is_forced: bool) -> Dynamics:
    """Hide the map's last parameters. `layout` is that of the user's own."""
    translation = _HiddenClock()
    own: Any = of_map.derivatives

    def calibrate(at: Setting, *start: Any) -> Array:
        return np.asarray(own.calibrate(translation.setting(at), *start)[:-HIDDEN])

    derivatives = replace(
        translated_derivatives(own, translation),
        calibrate=own.calibrate and calibrate,
        curvature=None,
        why_no_curvature="a model with noise has none",
        nudge=own.nudge[:-HIDDEN] if np.ndim(own.nudge) else own.nudge,
    )
    return replace(
        of_map,
        steps=TranslatedSteps(of_map.steps, translation, of_map.steps),
        derivatives=derivatives,
        traits=replace(of_map.traits, is_flow=True, is_forced=is_forced, is_noisy=True),
        layout=layout,
        parameters=of_map.parameters[:-HIDDEN],
        clock=Clock(dt),
        plain=of_map.plain and noisy_dynamics(of_map.plain, layout, dt, is_forced),
    )
