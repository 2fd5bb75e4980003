"""What the schemes need of a model: to advance blocks of steps, and to differentiate that.

Block j starts in state starts[j] and runs from step edges[j] to step edges[j + 1].
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from parlss.core.arrays import Array
from parlss.core.layout import Layout
from parlss.runtime.space import WHOLE, Space

if TYPE_CHECKING:
    from parlss.model.dynamics.gaps import Gaps

# The derivative at 0 from the values at 1 … 6 less the value at 0, to sixth order.
STENCIL = np.array([6, -15 / 2, 20 / 3, -15 / 4, 6 / 5, -1 / 6])
POWER_ITERATIONS = 16  # enough for the rate to a few tens of per cent
NUDGE = 1e-6  # of the scale, for a difference that is good to six digits
PYTHON_STEP = 1e-5  # seconds, about the least that a step takes there
Self = TypeVar("Self", bound="Dynamics")


@dataclass(frozen=True)
class Curvature:
    """What `tracing/curvature.py` describes, for each block."""

    h: Array  # (blocks, state)
    in_start: Array  # (blocks, state)
    in_parameters: Array  # (blocks, parameters)
    in_stretch: Array  # (blocks,)


@dataclass(frozen=True)
class Carried:
    """What `trajectory/tangents.py` describes. The columns are the directions, then the forced."""

    triangles: Array  # (blocks, directions, columns): R and b
    slopes: Array  # (blocks, objectives, columns): the tangents of the mean objectives
    frames: Array  # (blocks, state, columns): Q and v* at each block's end, or only the last's


class Dynamics(ABC):
    """A model with its parameter values and step fixed."""

    size: int
    objectives: int
    statistics: Layout  # the names and shapes of the model's own
    parameters: Array
    discrete: bool  # a step applies a map or the user's own stepper, and has no length to refine
    dilates: bool  # its time can be stretched: an autonomous flow, or a forced one that may slip
    is_flow: bool = True  # and not a map
    is_forced: bool = False  # it reads the time
    dt: float = 1.0
    start: float = 0.0  # the time at step 0
    exact: bool = False  # it is compiled, with exact derivatives of first and second order
    carries: bool = False  # `carry` exists
    # Derivatives are taken this far above the parameters, where those sit on a branch of their own.
    nudge: Array | float = 0.0
    pulls_back: bool = False  # `pull_back` exists
    lacks_curvature: str = ""  # why exact dynamics have no second derivatives, if they have none
    is_costly_to_start: bool = False  # each call may start a program
    gaps: Gaps  # of the objectives, in a search
    space: Space = WHOLE  # the ranks that share the state; `size` is of this one's part
    smooth: bool = False  # known to have no jumps
    lanes: int = 1  # trajectories that `orbits` advances at once
    tangent_cost: float = 0.2  # of a step of one tangent among many, over one of the state
    may_have_kinks: bool = True
    has_field: bool = False  # f itself can be evaluated
    stretches_steps: bool = False  # `curvature` takes the derivatives in their length too
    plain: Dynamics | None = None  # the Python functions that it was compiled from
    # Its fingerprint covers all that it computes: it reads no globals, files or callbacks unseen.
    is_transparent: bool = False
    read_entries: set[int]  # of the parameters, that the trace reads
    # Finite differences need these two before `propagate`.
    scale: Array  # (state,) the typical variation of each variable
    increments: Array  # (1 + parameters,) of the state in units of `scale`, then of each parameter

    def local_scales(self, states: Array) -> Array:
        """The scales at each of these states. A pilot may put its own in this method's place."""
        return np.broadcast_to(self.scale, states.shape)

    def replace(self: Self, **changes: object) -> Self:
        """The same model with other attributes, such as `dt` or `parameters`."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), **changes)
        return other

    @property
    def whole_size(self) -> int:
        """Collective over the state's ranks, as are all the methods that run the model."""
        return int(self.space.total(np.array(self.size)))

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

    def orbits(self, states: Array, parameters: Array, edges: Array) -> tuple[Array, Array]:
        """`orbit` for up to `lanes` rows of states and parameters: the results' second axis."""
        found = [
            self.replace(parameters=p).orbit(u, edges)
            for u, p in zip(states, parameters, strict=True)
        ]
        ends, means = (np.stack(arrays, axis=1) for arrays in zip(*found, strict=True))
        return ends, means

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

    def carry(self, states: Array, edges: Array, frame: Array, dp: Array, keeps: bool) -> Carried:
        """A frame in local scales, through all blocks; it `keeps` each."""
        raise NotImplementedError

    def ends(self, starts: Array, edges: Array, tangents: bool) -> Array:
        """Each block's end, or with `tangents` its Jacobian in the start."""
        if not tangents:
            return self.advance(starts, edges)[0]
        unforced = np.zeros((len(self.parameters), 0))
        return np.array(self.propagate(starts, edges, np.eye(self.size), unforced)[0], order="C")

    def stretched(self, starts: Array, edges: Array, stretches: Array, tangents: bool) -> Array:
        """`ends`, with each block's steps longer by its share in `stretches`."""
        return np.concatenate(
            [
                self.replace(dt=self.dt * (1 + stretch)).ends(
                    starts[j : j + 1], edges[j : j + 2], tangents
                )
                for j, stretch in enumerate(stretches)
            ]
        )

    def pull_back(
        self, starts: Array, edges: Array, costates: Array, weights: Array
    ) -> tuple[Array, Array]:
        """The gradients of costates · end + weights · means, in the start and the parameters."""
        raise NotImplementedError

    def curvature(
        self, starts: Array, edges: Array, columns: Array, stretches: Array | None, costates: Array
    ) -> tuple[Curvature, Array]:
        """Of exact dynamics, with the costates pulled back. Those and `columns` are
        (blocks, state, count).

        `stretches` is (blocks, count), and zero unless it `stretches_steps`. With None there are
        none, and no h.
        """
        raise NotImplementedError

    def pull_back_velocity(
        self, states: Array, costates: Array, steps: Array | None = None
    ) -> tuple[Array, Array]:
        """Of exact dynamics. The gradients of costates · f, in the state and the parameters."""
        if steps is not None and self.is_forced:
            runs = self._runs(steps)
            found = [self._at(steps[x]).pull_back_velocity(states[x], costates[x]) for x in runs]
            in_state, in_parameters = (np.concatenate(parts) for parts in zip(*found, strict=True))
            return in_state, in_parameters
        edges = np.arange(len(states) + 1)
        unweighted = np.zeros((len(states), self.objectives))
        if self.has_field:
            return self.field.pull_back(states, edges, costates, unweighted)
        in_state = -STENCIL.sum() * costates
        in_parameters = np.zeros((len(states), len(self.parameters)))
        for count, weight in enumerate(STENCIL, start=1):
            gradients = self.pull_back(states, count * edges, weight * costates, unweighted)
            in_state += gradients[0]
            in_parameters += gradients[1]
        return in_state / self.dt, in_parameters / self.dt

    def velocity_tangents(self, states: Array, v: Array, steps: Array | None = None) -> Array:
        """The Jacobian of f times v, at each state."""
        if steps is not None and self.is_forced:
            runs = self._runs(steps)
            return np.vstack([self._at(steps[x]).velocity_tangents(states[x], v) for x in runs])
        unforced = np.zeros((len(self.parameters), 0))
        edges = np.arange(len(states) + 1)
        if self.has_field:
            return self.field.propagate(states, edges, v, unforced)[0]
        total = np.zeros((len(states), *v.shape))
        for count, weight in enumerate(STENCIL, start=1):
            total += weight * (self.propagate(states, count * edges, v, unforced)[0] - v)
        return total / self.dt

    def evaluate(self, states: Array, first: int = 0) -> tuple[Array, Array]:
        """f and J at each state, at the times of successive steps."""
        return self.field.advance(states, first + np.arange(len(states) + 1))

    def fastest_rate(self, u: Array, scale: Array, step: int = 0) -> float:
        """About the largest |eigenvalue| of f's Jacobian, by power iteration."""
        field = self.replace(start=self.start + step * self.dt)
        base = field.evaluate(u[None])[0][0]
        v = np.cos(np.arange(self.size) ** 2.0)
        logs = []
        for _ in range(POWER_ITERATIONS):
            v /= np.linalg.norm(v)
            v = (field.evaluate((u + NUDGE * scale * v)[None])[0][0] - base) / (NUDGE * scale)
            if not 0 < np.linalg.norm(v) < np.inf:
                return 0.0
            logs.append(np.log(np.linalg.norm(v)))
        return float(np.exp(np.mean(logs[POWER_ITERATIONS // 4 :])))

    def velocity(self, states: Array, steps: Array | None = None) -> tuple[Array, Array]:
        """What a moment's delay of a flow adds to u and to ∫ J dt: f and J.

        A forced flow needs the `steps` at which it has these states.
        """
        if steps is not None and self.is_forced:
            found = [self._at(steps[run]).velocity(states[run]) for run in self._runs(steps)]
            f, objective = (np.concatenate(parts) for parts in zip(*found, strict=True))
            return f, objective
        if self.has_field:
            return self.evaluate(states)
        # J is differenced from its running sum, as u is, so the history may be taken at any
        # point of a step.
        u = states
        total = np.zeros((len(states), self.objectives))
        f = np.zeros(states.shape)
        objective = np.zeros(total.shape)
        for taken, weight in enumerate(STENCIL):
            u, values = self.advance(u, taken + np.arange(len(u) + 1))
            total += values
            f += weight * (u - states)
            objective += weight * total
        return f / self.dt, objective

    def _runs(self, steps: Array) -> list[slice]:
        """Those of a grid's nodes that one call can take. Only its last block may be short."""
        alone = [slice(j, j + 1) for j in range(len(steps))]
        return [slice(-1), alone[-1]] if self.has_field and len(steps) > 2 else alone

    def _at(self, steps: Array) -> Dynamics:
        """The model whose successive steps start at the times of these, which are evenly spaced."""
        spacing = steps[1] - steps[0] if len(steps) > 1 else 1
        return self.replace(start=self.start + steps[0] * self.dt, dt=spacing * self.dt)

    def add_errors_of_means(self, bins: Array, entries: Array, means: Array, errors: Array) -> None:
        """To the bins (bins, objectives, entries) of the derivatives, where those of an objective
        depend on the means. `errors` are bins of the means that sum to zero."""
        return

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

    def seconds(self, steps: int, tangents: int = 0) -> float:
        """Roughly, for these steps of the state and of so many tangents."""
        return 1e-9 * self.cost * steps * (1 + self.tangent_cost * tangents)

    def nominal_seconds(self, steps: int, tangents: int = 0) -> float:
        """`seconds`, with a guess where the cost is unknown. It is the same on every machine."""
        return self.seconds(steps, tangents) if self.exact else PYTHON_STEP * steps * (1 + tangents)

    @property
    def replica_seconds(self) -> float:
        """Nominal, for a step of one trajectory among those of `orbits`."""
        return PYTHON_STEP

    @abstractmethod
    def fingerprint(self) -> str:
        """Changes when the equations do."""

    def earlier_fingerprint(self) -> str | None:
        """What the release before gave as its fingerprint, if that was another."""
        return None
