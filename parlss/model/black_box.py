"""The dynamics of a `Stepper`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from parlss.arrays import Array
from parlss.errors import ComputationError, InputError, ParlssError, describe
from parlss.model.behaviour import watching
from parlss.model.differenced import Differenced
from parlss.model.parameters import Layout
from parlss.model.signature import Signed


class BlackBox(Differenced):
    """A simulator that advances a state by n steps and returns its objectives' history."""

    read: set[str] | None = None  # where to note the parameters that it reads

    def __init__(
        self,
        step: Signed,
        shape: tuple[int, ...],
        layout: Layout,
        names: Sequence[str],
        chosen: Sequence[str],
        discrete: bool,
    ) -> None:
        self._step = step
        self._shape = shape
        self.layout = layout
        self._names = names
        self._chosen = [names.index(name) for name in chosen]
        self.functions = [step.function]
        self.size = int(np.prod(shape))
        self.objectives = len(chosen)
        self.discrete = discrete
        self.dilates = not discrete and (step.ignores_time or not step.takes_time)
        self.smooth = True

    def run(self, u: Array, p: Array, first: int, steps: int) -> tuple[Array, Array]:
        ends = np.empty(u.shape)
        means = np.empty((len(u), self.objectives))
        time = self.start + first * self.dt
        for i in range(len(u)):
            state = u[i].reshape(self._shape).copy()
            parameters = self.layout.namespace(p[i].copy())
            if self.read is not None:
                parameters = watching(parameters, self.read)
            try:
                answer = self._step(state, parameters, steps, time)
            except ParlssError:
                raise
            except Exception as error:
                raise ComputationError(f"the stepper raised {describe(error)}") from error
            ends[i], history = self._unpack(answer, steps)
            means[i] = (history.sum(axis=0) / steps)[self._chosen]
        return ends, means

    def _unpack(self, answer: Any, steps: int) -> tuple[Array, Array]:
        wanted = (steps, len(self._names))
        try:
            state, history = answer
            if isinstance(history, Mapping):
                history = np.column_stack([history[name] for name in self._names])
            state = np.asarray(state, dtype=float)
            history = np.asarray(history, dtype=float)
            got = f"shapes {state.shape} and {history.shape}"
            history = history[:, None] if history.ndim == 1 else history
            if state.size == self.size and history.shape == wanted:
                return state.ravel(), history
        except (TypeError, ValueError, KeyError) as error:
            got = f"something else ({error!r})"
        raise InputError(
            f"the stepper must return (state, history) with shapes {self._shape} and {wanted}: "
            f"a row per step and a column per objective; it returned {got}"
        )
