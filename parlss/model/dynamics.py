"""What the schemes need of a model: to advance blocks of steps, and to differentiate that.

Block j starts in state starts[j] and runs from step edges[j] to step edges[j + 1].
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from typing import TypeVar

import numpy as np

from parlss.arrays import Array

Self = TypeVar("Self", bound="Dynamics")


class Dynamics(ABC):
    """A model with its parameter values and step fixed."""

    size: int
    objectives: int
    parameters: Array
    discrete: bool  # a step applies a map, and has no length to refine
    dilates: bool  # an autonomous flow, whose time can be stretched
    dt: float = 1.0
    start: float = 0.0  # the time at step 0
    exact: bool = False  # derivatives are exact, and `pull_back` exists
    smooth: bool = False  # known to have no jumps
    has_field: bool = False  # f itself can be evaluated
    # Finite differences need these two before `propagate`.
    scale: Array  # (state,) the typical variation of each variable
    increments: Array  # (1 + parameters,) of the state in units of `scale`, then of each parameter

    def replace(self: Self, **changes: object) -> Self:
        """The same model with other attributes, such as `dt` or `parameters`."""
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    @property
    def field(self) -> Dynamics:
        """The map u → f(u): one step of it gives f and J, and its tangents the Jacobians."""
        return self.replace(discrete=True)

    @abstractmethod
    def advance(self, starts: Array, edges: Array) -> tuple[Array, Array]:
        """End states (blocks, state) and mean objectives (blocks, objectives)."""

    @abstractmethod
    def orbit(self, u: Array, edges: Array) -> tuple[Array, Array]:
        """Like `advance`, with each block starting where the last one ended."""

    @abstractmethod
    def propagate(
        self,
        starts: Array,
        edges: Array,
        v: Array,
        dp: Array,
        known: tuple[Array, Array] | None = None,
    ) -> tuple[Array, Array]:
        """The tangents of `advance`, (blocks, state, columns) and (blocks, objectives, columns).

        Every block starts with the tangents v, (state, columns). The last columns are forced by
        the parameter changes dp, (parameters, forced). `known` is the result of `advance`.
        """

    def pull_back(
        self, starts: Array, edges: Array, costates: Array, weights: Array
    ) -> tuple[Array, Array]:
        """The gradients of costates · end + weights · means, in the start and the parameters."""
        raise NotImplementedError

    def velocity(self, states: Array) -> tuple[Array, Array]:
        """What a moment's delay of an autonomous flow adds to u and to ∫ J dt: f and J."""
        return self.field.advance(states, np.arange(len(states) + 1))

    def calibrate(self, u: Array, scale: Array, steps: int) -> Array:
        """The `increments` that suit blocks of `steps` steps near u, if it needs any."""
        return np.zeros(0)

    def pattern(self) -> Array:
        """(state, state) booleans: where the Jacobian of f can be other than zero."""
        return np.ones((self.size, self.size), dtype=bool)

    @property
    def cost(self) -> float:
        """Roughly the nanoseconds of a step, from the equations alone; infinite if unknown."""
        return np.inf

    @abstractmethod
    def fingerprint(self) -> str:
        """Changes when the equations do."""
