"""The steps of a `Stepper`, whose function is called for many steps at a time."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from parlss.core.arrays import Array, all_finite
from parlss.core.errors import ComputationError, InputError, ParlssError, describe
from parlss.core.layout import Layout, Parameters
from parlss.core.values import with_gaps
from parlss.model.behaviour import Watched
from parlss.model.dynamics.differenced import RunOnly
from parlss.model.dynamics.parts import Pair, Setting
from parlss.model.signature import Signed
from parlss.model.state_form import StateForm
from parlss.runtime.failures import together_in
from parlss.runtime.space import Space

HISTORY_NUMBERS = 2**22  # no run asks for a larger history in one call


class OtherShapes(InputError):
    """A simulator has returned a dict whose arrays show other shapes for its objectives."""

    def __init__(self, message: str, shapes: Any = None) -> None:
        super().__init__(message)
        self.shapes = shapes


@dataclass(frozen=True)
class BlackBox(RunOnly):
    """Calls a simulator that advances a state by n steps, and returns its objectives' history."""

    step: Signed
    shape: tuple[int, ...]  # the shape of the state
    layout: Layout  # the layout of the parameters
    columns: Layout  # the layout of a row of its history
    chosen: Array  # the columns of the history that are wanted
    space: Space
    form: StateForm | None = None  # of a state that is no real array
    is_stochastic: bool = False
    read: set[str] | None = None  # where to note the parameters that it reads

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def objectives(self) -> int:
        return len(self.chosen)

    @property
    def functions(self) -> list[Callable[..., Any]]:
        return [self.step.function]

    def run(self, at: Setting, u: Array, p: Array, first: int, steps: int) -> Pair:
        longest = at.clock.longest_call
        means = np.zeros((len(u), self.objectives))
        for done in range(0, steps, longest):
            length = min(longest, steps - done)
            u, more = self._call(at, first + done, u, p, length)
            means += more * (length / steps)
            if not all_finite(u):  # the caller reports it; the user's code need not see it
                break
        return u, means

    def stretches(self, at: Setting, states: Array, edges: Array, stops: Array) -> Pair:
        ends = np.full((len(stops) - 1, *states.shape), np.nan)
        sums = np.zeros((len(edges) - 1, len(states), self.objectives))
        longest = min(at.clock.longest_call, 1 + HISTORY_NUMBERS // max(self.columns.size, 1))
        for i, u in enumerate(states):
            own = at.of_replica(i)
            for stretch, (start, stop) in enumerate(itertools.pairwise(edges[stops].tolist())):
                for first in range(start, stop, longest):
                    if all_finite(u):  # the user's code need not see any other state
                        steps = min(longest, stop - first)
                        u = self._add_sums(own, first, u, steps, edges - first, sums[:, i])
                ends[stretch, i] = u
        return ends, sums / np.diff(edges)[:, None, None]

    def _add_sums(
        self, at: Setting, start: int, u: Array, steps: int, edges: Array, sums: Array
    ) -> Array:
        """Make one call, and add its history to the sums of the blocks that have these edges."""
        first, last = np.searchsorted(edges, [0, steps - 1], side="right") - 1
        with self.calling(self.step):
            answer = self._answer(at, start, u, at.parameters, steps)
            end, history = self._checked(self.step, answer, steps)
        own = np.add.reduceat(history, np.maximum(edges[first : last + 1], 0))[:, self.chosen]
        end, shared = self.shared(end, own.ravel())
        sums[first : last + 1] += shared.reshape(own.shape)
        return end

    def _call(self, at: Setting, start: int, u: Array, p: Array, steps: int) -> Pair:
        ends = np.empty(u.shape)
        means = np.empty((len(u), self.objectives))
        for i in range(len(u)):
            with self.calling(self.step):
                answer = self._answer(at, start, u[i], p[i], steps)
                found = self.unpack(self.step, answer, steps)
            ends[i], means[i] = self.shared(*found)
        return ends, means

    def _answer(self, at: Setting, start: int, u: Array, p: Array, steps: int) -> Any:
        """Call the simulator. Any noise is that of the clock's key and of the first step."""
        keywords = {}
        if self.is_stochastic:
            key = int(np.float64(at.clock.noise).view(np.uint64))
            keywords["rng"] = self.space.generator(key, int(start) % 2**64)
        return self.step(*self.arguments(u, p, steps), float(at.clock.time(start)), **keywords)

    def opened(self, u: Array) -> Any:
        """Give a flat state, or a change of one, as the user holds it, in a copy."""
        shaped = u.reshape(self.shape).copy()
        return self.form.opened(shaped) if self.form else shaped

    def joined(self, state: Any) -> Array:
        """Give the real numbers of a state that the user's code has returned."""
        return np.asarray(self.form.joined(state) if self.form else with_gaps(state), dtype=float)

    def arguments(self, u: Array, p: Array, steps: int) -> tuple[Array, Parameters, int]:
        """Make the first arguments of the user's functions, as copies that they may change."""
        parameters = self.layout.namespace(p.copy())
        if self.read is not None:
            parameters = Watched(parameters, self.read)
        return self.opened(u), parameters, int(steps)

    @contextmanager
    def calling(self, function: Signed) -> Iterator[None]:
        """Call the user's function in the body. Its failure is raised on all the state's ranks."""
        with together_in(self.space):
            try:
                yield
            except ParlssError:
                raise
            except (Exception, SystemExit) as error:
                raise ComputationError(f"{function.label} raised {describe(error)}") from error

    def shared(self, end: Array, means: Array) -> Pair:
        """Give all the state's ranks the first one's means, and NaN if any has a NaN."""
        if self.space.size == 1:
            return end, means
        own_means = means if self.space.is_first else np.zeros_like(means)
        is_broken, *first_means = self.space.sum([not all_finite(end), *own_means])
        return end + (np.nan if is_broken else 0.0), np.array(first_means)

    def unpack(self, function: Signed, answer: Any, steps: int) -> Pair:
        """Check a function's answer, and give its state and the chosen objectives' means."""
        state, history = self._checked(function, answer, steps)
        return state, (history.sum(axis=0) / steps)[self.chosen]

    def _checked(self, function: Signed, answer: Any, steps: int) -> Pair:
        """Give the flat state and the history (steps, columns) that the function returned."""
        wanted = (steps, self.columns.size)
        shapes = {}
        try:
            state, history = answer
            if isinstance(history, Mapping):
                arrays = {name: with_gaps(history[name]) for name in self.columns.shapes}
                shapes = {name: x.shape[1:] if x.size > steps else () for name, x in arrays.items()}
                tables = [x.reshape(len(x), -1) for x in arrays.values()]
                history = np.hstack(tables) if len(tables) > 1 else tables[0]
            state = self.joined(state)
            history = np.asarray(with_gaps(history), dtype=float)
            got = f"shapes {state.shape} and {history.shape}"
            history = history[:, None] if history.ndim == 1 else history
            if state.size == self.size and (history.shape == wanted or not self.columns.size):
                return state.ravel(), history
        except (TypeError, ValueError, LookupError) as error:
            got = f"something else ({error!r})"
        message = (
            f"{function.label} must return (state, history) with shapes {self.shape} and {wanted}: "
            f"a row per step and a column per objective; it returned {got}"
        )
        if shapes and self.space.size == 1:
            raise OtherShapes(message, shapes)
        raise InputError(message)
