"""The dynamics of a `Stepper`."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from parlss.core.arrays import Array, all_finite
from parlss.core.errors import ComputationError, InputError, ParlssError, describe
from parlss.core.layout import Layout
from parlss.core.values import with_gaps
from parlss.model.behaviour import Watched
from parlss.model.dynamics.differenced import Differenced
from parlss.model.signature import Signed
from parlss.runtime.failures import together_in


class OtherShapes(InputError):
    """The history is a dict whose arrays show the objectives' shapes."""

    def __init__(self, message: str, shapes: Any = None) -> None:
        super().__init__(message)
        self.shapes = shapes


class BlackBox(Differenced):
    """A simulator that advances a state by n steps and returns its objectives' history."""

    is_costly_to_start = True
    longest_call = sys.maxsize  # steps; a longer stretch is split among several calls
    read: set[str] | None = None  # where to note the parameters that it reads

    def __init__(
        self,
        step: Signed,
        shape: tuple[int, ...],
        layout: Layout,
        columns: Layout,
        chosen: Sequence[str],
        discrete: bool,
    ) -> None:
        self._step = step
        self.shape = shape
        self.layout = layout
        self.columns = columns  # of its history
        self.chosen = columns.entries(chosen)
        self.statistics = columns.subset(chosen)
        self.functions = [step.function]
        self.size = int(np.prod(shape))
        self.objectives = len(self.chosen)
        self.discrete = discrete
        self.is_flow = not discrete
        self.is_forced = step.takes_time and not step.ignores_time
        self.dilates = not discrete and not self.is_forced
        self.smooth = True

    def run(self, u: Array, p: Array, first: int, steps: int) -> tuple[Array, Array]:
        if steps <= self.longest_call:
            return self._call(u, p, first, steps)
        means = np.zeros((len(u), self.objectives))
        for done in range(0, steps, self.longest_call):
            length = min(self.longest_call, steps - done)
            u, more = self._call(u, p, first + done, length)
            means += more * (length / steps)
            if not all_finite(u):  # the caller reports it; the user's code need not see it
                break
        return u, means

    def _call(self, u: Array, p: Array, first: int, steps: int) -> tuple[Array, Array]:
        ends = np.empty(u.shape)
        means = np.empty((len(u), self.objectives))
        for i in range(len(u)):
            with self.calling(self._step):
                answer = self._step(*self.arguments(u[i], p[i], steps, first))
                found = self.unpack(self._step, answer, steps)
            ends[i], means[i] = self.shared(*found)
        return ends, means

    def arguments(self, u: Array, p: Array, steps: int, first: int, *more: Any) -> tuple[Any, ...]:
        parameters = self.layout.namespace(p.copy())
        if self.read is not None:
            parameters = Watched(parameters, self.read)
        time = float(self.start + first * self.dt)
        return u.reshape(self.shape).copy(), parameters, int(steps), *more, time

    @contextmanager
    def calling(self, function: Signed) -> Iterator[None]:
        """Collective over the state's ranks."""
        with together_in(self.space):
            try:
                yield
            except ParlssError:
                raise
            except (Exception, SystemExit) as error:
                raise ComputationError(f"{function.label} raised {describe(error)}") from error

    def shared(self, end: Array, means: Array) -> tuple[Array, Array]:
        """With the same means on all the state's ranks, and NaN on all if any has one."""
        if self.space.size == 1:
            return end, means
        is_broken = not all_finite(end)
        is_broken, *first = self.space.sum(
            [is_broken, *(means if self.space.is_first else 0 * means)]
        )
        return end + (np.nan if is_broken else 0.0), np.array(first)

    def unpack(self, function: Signed, answer: Any, steps: int) -> tuple[Array, Array]:
        """The state, and the means of the chosen objectives."""
        wanted = (steps, self.columns.size)
        shapes = {}
        try:
            state, history = answer
            if isinstance(history, Mapping):
                arrays = {name: with_gaps(history[name]) for name in self.columns.shapes}
                shapes = {name: x.shape[1:] if x.size > steps else () for name, x in arrays.items()}
                history = [x.reshape(len(x), -1) for x in arrays.values()]
                history = np.hstack(history) if len(history) > 1 else history[0]
            state = np.asarray(with_gaps(state), dtype=float)
            history = np.asarray(with_gaps(history), dtype=float)
            got = f"shapes {state.shape} and {history.shape}"
            history = history[:, None] if history.ndim == 1 else history
            if state.size == self.size and (history.shape == wanted or not self.columns.size):
                return state.ravel(), (history.sum(axis=0) / steps)[self.chosen]
        except (TypeError, ValueError, KeyError) as error:
            got = f"something else ({error!r})"
        message = (
            f"{function.label} must return (state, history) with shapes {self.shape} and {wanted}: "
            f"a row per step and a column per objective; it returned {got}"
        )
        raise (
            OtherShapes(message, shapes) if shapes and self.space.size == 1 else InputError(message)
        )
