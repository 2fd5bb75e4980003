"""A model with its parameters and step fixed, as the rest of parlss sees it.

It advances blocks of steps, and differentiates them. Block j starts in the state starts[j], and
runs from the step edges[j] to the step edges[j + 1]. `parts.py` describes what it is made of.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field

import numpy as np

from parlss.core.arrays import Array
from parlss.core.layout import Layout
from parlss.model.dynamics.parts import (
    Carried,
    Clock,
    Cost,
    Curvature,
    Derivatives,
    Outputs,
    Pair,
    Scales,
    Setting,
    Steps,
    Traits,
)
from parlss.runtime.space import WHOLE, Space


@dataclass(frozen=True, eq=False)
class Dynamics:
    """Joins a model's steps, derivatives, traits and clock.

    Where the state is split across ranks, each method that runs the model is collective over them.
    """

    steps: Steps
    derivatives: Derivatives
    traits: Traits
    layout: Layout  # the names and shapes of the parameters
    statistics: Layout  # the names and shapes of the model's own objectives
    parameters: Array
    clock: Clock = field(default_factory=Clock)
    cost: Cost = field(default_factory=Cost)
    scales: Scales = field(default_factory=Scales)
    outputs: Outputs = field(default_factory=Outputs)
    space: Space = WHOLE  # the ranks that share the state; `size` is of this one's part
    plain: Dynamics | None = None  # the Python functions that it was compiled from
    slips: bool = False  # it is forced, and its shadow may slide along the flow all the same
    is_field: bool = False  # see `field`

    def replace(
        self,
        *,
        parameters: Array | None = None,
        dt: float | None = None,
        start: float | None = None,
    ) -> Dynamics:
        """Give the same model at other parameters, with another step, or from another time."""
        clock = Clock(
            self.dt if dt is None else dt,
            self.start if start is None else start,
            self.clock.longest_call,
            self.clock.noise,
        )
        parameters = self.parameters if parameters is None else parameters
        return dataclasses.replace(self, clock=clock, parameters=parameters)

    def with_noise(self, key: Array | float) -> Dynamics:
        """Give the same model under the noise of this key, or of one key for each replica."""
        return dataclasses.replace(self, clock=dataclasses.replace(self.clock, noise=key))

    @property
    def silent(self) -> Dynamics:
        """The same model without any noise."""
        return self.with_noise(0.0) if self.traits.is_noisy else self

    def rescaled(self, scale: Array) -> Dynamics:
        """Give the same model with these typical scales."""
        return dataclasses.replace(self, scales=dataclasses.replace(self.scales, typical=scale))

    def with_outputs(self, outputs: Outputs) -> Dynamics:
        plain = self.plain.with_outputs(outputs) if self.plain else None
        return dataclasses.replace(self, outputs=outputs, plain=plain)

    @property
    def field(self) -> Dynamics:
        """The map u → f(u). One step of it gives f and J, and its tangents give their Jacobians."""
        return dataclasses.replace(self, is_field=True)

    @property
    def size(self) -> int:
        return self.steps.size

    @property
    def whole_size(self) -> int:
        """The number of variables on all the state's ranks together."""
        return int(self.space.total(np.array(self.size)))

    @property
    def objectives(self) -> int:
        return self.steps.objectives + self.outputs.added

    @property
    def dt(self) -> float:
        return self.clock.dt

    @property
    def start(self) -> float:
        return self.clock.start

    @property
    def scale(self) -> Array:
        return self.scales.typical

    @property
    def dilates(self) -> bool:
        """Whether its shadow's time may be stretched, as that of an autonomous flow may."""
        is_driven = self.traits.is_forced or self.traits.is_noisy
        return self.traits.is_flow and (self.slips or not is_driven)

    @property
    def unforced(self) -> Array:
        """The `dp` of tangents that no parameter forces."""
        return np.zeros((len(self.parameters), 0))

    def setting(self, parameters: Array | None = None) -> Setting:
        """Give the setting for steps and derivatives, at these parameters or its own."""
        is_discrete = self.is_field or not self.traits.has_field
        parameters = self.parameters if parameters is None else parameters
        return Setting(parameters, self.clock, is_discrete, self.scales, self.space)

    @property
    def _for_derivatives(self) -> Setting:
        return self.setting(self.parameters + self.derivatives.nudge)

    def advance(self, starts: Array, edges: Array) -> Pair:
        """Give each block's end state (blocks, state) and mean objectives (blocks, objectives)."""
        ends, means = self.steps.advance(self.setting(), starts, edges)
        return ends, self.outputs.values(means, self.parameters)

    def orbit(self, u: Array, edges: Array) -> Pair:
        """Advance as `advance` does, with each block starting where the last one ended."""
        ends, means = self.steps.orbit(self.setting(), u, edges)
        return ends, self.outputs.values(means, self.parameters)

    def orbits(self, states: Array, parameters: Array, edges: Array) -> Pair:
        """Follow an orbit for each row of states and parameters, with at most a row in each lane.

        The rows are along the second axis of both results.
        """
        return self.stretches(states, parameters, edges, np.arange(len(edges)))

    def stretches(self, states: Array, parameters: Array, edges: Array, stops: Array) -> Pair:
        """Follow orbits as `orbits` does, but give the states only at the edges `stops[1:]`.

        A simulator is then called once from each stop to the next.
        """
        count = len(states)
        rows = np.arange(self.cost.lanes) % count  # idle lanes repeat, as zeros could be slow
        own = self.with_noise(self.clock.noise[rows]) if np.ndim(self.clock.noise) else self
        at = own.setting(parameters[rows])
        ends, means = self.steps.stretches(at, states[rows], edges, stops)
        return ends[:, :count], self.outputs.values_of_replicas(means[:, :count], parameters)

    def evaluate(self, states: Array, first: int = 0) -> Pair:
        """Give f and J at each state.

        The states are taken to be at successive steps from `first`.
        """
        f, objectives = self.steps.evaluate(self.setting(), states, first)
        return f, self.outputs.values(objectives, self.parameters)

    def propagate(
        self, starts: Array, edges: Array, v: Array, dp: Array, known: Pair | None = None
    ) -> Pair:
        """Give the tangents of both results of `advance`, with a last axis for the columns.

        Every block starts with the tangents v, (state, columns). The last columns are forced by
        the parameter changes dp, (parameters, forced). `known` is the result of `advance`.
        """
        if known is not None:
            known = known[0], known[1][:, : self.steps.objectives]
        at = self._for_derivatives
        ends, slopes = self.derivatives.propagate(at, starts, edges, v, dp, known)
        return ends, self.outputs.slopes(slopes, dp)

    def carry(self, states: Array, edges: Array, frame: Array, dp: Array, keeps: bool) -> Carried:
        """Carry a frame in local scales through all the blocks.

        With `keeps`, give each block's frame.
        """
        assert self.derivatives.carry
        found = self.derivatives.carry(self._for_derivatives, states, edges, frame, dp, keeps)
        return dataclasses.replace(found, slopes=self.outputs.slopes(found.slopes, dp))

    def pull_back(self, starts: Array, edges: Array, costates: Array, weights: Array) -> Pair:
        """Give the gradients of costates · end + weights · means, in the start and in p."""
        assert self.derivatives.pull_back
        weights, direct = self.outputs.pulled_back(weights)
        at = self._for_derivatives
        in_start, in_parameters = self.derivatives.pull_back(at, starts, edges, costates, weights)
        in_parameters += direct
        return in_start, in_parameters

    def curvature(
        self, starts: Array, edges: Array, columns: Array, stretches: Array | None, costates: Array
    ) -> tuple[Curvature, Array]:
        """Give each block's second derivatives along the columns, and the costates pulled back.

        `columns` and `costates` are (blocks, state, count). `stretches` is (blocks, count), and is
        zero unless the derivatives stretch steps. With None there are none, and no h.
        """
        assert self.derivatives.curvature
        at = self._for_derivatives
        return self.derivatives.curvature(at, starts, edges, columns, stretches, costates)

    def calibrate(self, u: Array, scale: Array, steps: int) -> Array:
        """Choose increments that suit blocks of so many steps near u.

        Exact derivatives have none.
        """
        if not self.derivatives.calibrate:
            return np.zeros(0)
        return self.derivatives.calibrate(self.setting(), u, scale, steps)

    def pattern(self) -> Array:
        """Mark, in (state, state) booleans, where the Jacobian of f can be nonzero."""
        if not self.derivatives.pattern:
            return np.ones((self.size, self.size), dtype=bool)
        return self.derivatives.pattern()
