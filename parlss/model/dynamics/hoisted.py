"""Dynamics that compute once what depends on the parameters alone, such as a network's forcing.

The compiler has cut the model into that prelude and the rest. Tangents pass through the prelude
before the steps, and the adjoint after them.
"""

import functools
from dataclasses import replace

import numpy as np

from parlss.core.arrays import Array
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.dynamics.parts import Clock, Setting
from parlss.model.dynamics.translated import TranslatedSteps, Translation, translated_derivatives

SMALL_JACOBIAN = 2**16  # entries, up to which a product with it beats a pass for each block
KEPT = 32  # sets of parameters whose prelude is remembered, which is more than a batch of runs has


class _Prelude(Translation):
    def __init__(self, prelude: Dynamics) -> None:
        self._steps = prelude.steps
        self._derivatives = prelude.derivatives
        self._at = prelude.setting()
        self._values = functools.lru_cache(KEPT)(self._computed)
        self._jacobian = functools.lru_cache(1)(self._differentiated)

    def _own(self, parameters: Array) -> Setting:
        return replace(self._at, parameters=parameters, clock=Clock(), is_discrete=True)

    def _computed(self, parameters: bytes) -> Array:
        at = self._own(np.frombuffer(parameters))
        return self._steps.advance(at, np.zeros((1, 1)), np.arange(2))[1][0]

    def _differentiated(self, parameters: bytes) -> Array:
        at = self._own(np.frombuffer(parameters))
        return self.tangents(at, np.eye(len(at.parameters)))

    def setting(self, at: Setting) -> Setting:
        rows = [self._values(row.tobytes()) for row in np.atleast_2d(at.parameters)]
        return replace(at, parameters=np.array(rows) if at.parameters.ndim > 1 else rows[0])

    def tangents(self, at: Setting, dp: Array) -> Array:
        if not dp.shape[1]:
            return np.zeros((self._steps.objectives, 0))
        block = np.zeros((1, 1)), np.arange(2), np.zeros((1, dp.shape[1]))
        return self._derivatives.propagate(self._own(at.parameters), *block, dp, None)[1][0]

    def gradients(self, at: Setting, inner: Array) -> Array:
        if inner.shape[1] * len(at.parameters) <= SMALL_JACOBIAN:
            return np.asarray(inner @ self._jacobian(at.parameters.tobytes()))
        assert self._derivatives.pull_back
        nothing = np.zeros((len(inner), 1))
        blocks = nothing, np.arange(len(inner) + 1), nothing, inner
        return self._derivatives.pull_back(self._own(at.parameters), *blocks)[1]


def hoisted_dynamics(whole: Dynamics, prelude: Dynamics, rest: Dynamics) -> Dynamics:
    """Give the whole model the steps of its two parts."""
    translation = _Prelude(prelude)
    return replace(
        whole,
        steps=TranslatedSteps(rest.steps, translation, whole.steps),
        derivatives=translated_derivatives(rest.derivatives, translation),
        cost=rest.cost,
    )
