"""The small parts that `Dynamics` is made of. Each kind of model brings its own of each.

Block j starts in the state starts[j], and runs from the step edges[j] to the step edges[j + 1].
"""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from parlss.core.arrays import Array
from parlss.runtime.space import Space

PYTHON_STEP = 1e-5  # seconds, about the least that a step takes in Python

Pair = tuple[Array, Array]  # usually of states, and of mean objectives


@dataclass(frozen=True)
class Traits:
    """Says what kind of model it is. Each trait means one thing."""

    is_flow: bool  # its time is continuous, unlike a map's
    has_field: bool  # it gives du/dt, so parlss takes the steps and may change their length
    is_forced: bool  # it reads the time
    is_noisy: bool = False  # its steps take random numbers, which the clock's key decides
    has_state: bool = True  # if not, it can only be run whole, and has no steps
    is_compiled: bool = False  # it runs as machine code, so many steps and calls are affordable
    is_costly_to_start: bool = False  # each call may start a program
    is_transparent: bool = False  # it reads nothing that its fingerprint leaves out
    may_jump: bool = True  # f or an objective may be discontinuous
    may_have_kinks: bool = True  # the slopes of f or of an objective may be discontinuous


@dataclass(frozen=True)
class Clock:
    """Turns steps into time."""

    dt: float = 1.0
    start: float = 0.0  # the time at step 0
    longest_call: int = sys.maxsize  # the most steps that a simulator is asked for at once
    noise: Any = 1.0  # the key of any noise, or an array with a key for each replica; 0 is silence

    def time(self, step: Any) -> Any:
        return self.start + step * self.dt


def _empty() -> Array:
    return np.zeros(0)


@dataclass(frozen=True)
class Scales:
    """Holds the scale on which each variable is measured. It is empty until a survey has run."""

    typical: Array = field(default_factory=_empty)  # (state,)
    # (1 + parameters,) for finite differences: of the state in scales, then of each parameter.
    increments: Array = field(default_factory=_empty)
    # (2, state): the value that each variable never passes, below and above; NaN for none.
    limits: Array = field(default_factory=_empty)
    headroom: float = 1.0  # near a limit, the scale is this many times the distance from it

    def at(self, states: Array) -> Array:
        """Give the scales (nodes, state) at each of these states.

        The result may be a view of `typical`.
        """
        if not self.limits.size:
            return np.broadcast_to(self.typical, states.shape)
        distance = np.fmin(abs(states - self.limits[0]), abs(states - self.limits[1]))
        floor = 1e-15 * np.nan_to_num(abs(self.limits)).max(axis=0) + 1e-100 * self.typical
        return np.fmin(self.typical, self.headroom * np.maximum(distance, floor))


@dataclass(frozen=True)
class Cost:
    """Estimates a step's cost from the equations alone, so that it is the same on every machine."""

    nanoseconds: float = np.inf  # for a step of one trajectory; infinite if that is unknown
    tangent_share: float = 0.2  # a step of one tangent among many, over a step of the state
    lanes: int = 1  # trajectories that go side by side
    own_seconds: float = PYTHON_STEP  # the seconds that each of those adds to a step
    shared_seconds: float = 0.0  # the seconds of a step that they share

    def seconds(self, steps: int, tangents: int = 0) -> float:
        """Estimate the time of these steps with so many tangents. It may be infinite."""
        return 1e-9 * self.nanoseconds * steps * (1 + self.tangent_share * tangents)

    def nominal_seconds(self, steps: int, tangents: int = 0) -> float:
        """Estimate as `seconds` does, but with a guess where the cost is unknown."""
        if np.isfinite(self.nanoseconds):
            return self.seconds(steps, tangents)
        return PYTHON_STEP * steps * (1 + tangents)

    @property
    def replica_seconds(self) -> float:
        """The time for a step of one of the trajectories that go side by side."""
        return self.own_seconds + self.shared_seconds / self.lanes


@dataclass(frozen=True)
class Setting:
    """Holds all that may change from one call of a model's steps or derivatives to the next."""

    parameters: Array
    clock: Clock
    is_discrete: bool  # a step applies f once, as for a map, and is no step of RK4
    scales: Scales
    space: Space

    def of_replica(self, index: int) -> "Setting":
        """Pick one of the runs that go side by side."""
        noise = self.clock.noise[index] if np.ndim(self.clock.noise) else self.clock.noise
        clock = replace(self.clock, noise=noise)
        return replace(self, parameters=self.parameters[index], clock=clock)


class Steps(ABC):
    """Advances one kind of model. `Dynamics` describes these methods."""

    takes_dt_per_block = False  # the clock's dt may be an array, with an entry for each block

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of variables."""

    @property
    @abstractmethod
    def objectives(self) -> int:
        """The number of objectives, with each entry of an array counted."""

    @abstractmethod
    def advance(self, at: Setting, starts: Array, edges: Array) -> Pair: ...

    @abstractmethod
    def orbit(self, at: Setting, u: Array, edges: Array) -> Pair: ...

    def orbits(self, at: Setting, states: Array, edges: Array) -> Pair:
        """Follow an orbit for each state, with its own row of the setting's parameters."""
        found = [self.orbit(at.of_replica(i), u, edges) for i, u in enumerate(states)]
        ends, means = zip(*found, strict=True)
        return np.stack(ends, axis=1), np.stack(means, axis=1)

    def stretches(self, at: Setting, states: Array, edges: Array, stops: Array) -> Pair:
        ends, means = self.orbits(at, states, edges)
        return ends[stops[1:] - 1], means

    def evaluate(self, at: Setting, states: Array, first: int) -> Pair:
        edges = first + np.arange(len(states) + 1)
        return self.advance(replace(at, is_discrete=True), states, edges)

    @abstractmethod
    def fingerprint(self) -> str:
        """Give a text that changes when the equations do."""

    def earlier_fingerprint(self) -> str | None:
        """Give the fingerprint that release 0.3 gave, if that was another."""
        return None


@dataclass(frozen=True)
class Curvature:
    """Holds each block's second derivatives, which `compiler/scalars/curvature.py` defines."""

    h: Array  # (blocks, state)
    in_start: Array  # (blocks, state)
    in_parameters: Array  # (blocks, parameters)
    in_stretch: Array  # (blocks,)


@dataclass(frozen=True)
class Carried:
    """A frame of tangents after each block; `model/trajectory/tangents.py` defines it.

    Its columns are first the directions, and then the forced tangents.
    """

    triangles: Array  # (blocks, directions, columns): R and b
    slopes: Array  # (blocks, objectives, columns): the tangents of the mean objectives
    frames: Array  # (blocks, state, columns): Q and v* at each block's end, or only the last's


@dataclass(frozen=True)
class Derivatives:
    """Differentiates one kind of model. A function that it lacks is None.

    Each function takes a `Setting`, and then the arguments of its namesake in `Dynamics`.
    """

    propagate: Callable[..., Pair]
    pull_back: Callable[..., Pair] | None = None
    carry: Callable[..., Carried] | None = None
    curvature: Callable[..., tuple[Curvature, Array]] | None = None
    calibrate: Callable[..., Array] | None = None  # only finite differences need it
    pattern: Callable[[], Array] | None = None
    stretches_steps: bool = False  # `curvature` also differentiates in the steps' length
    why_no_curvature: str = ""  # for a compiled model that has none
    # Derivatives are taken this far above the parameters, where those sit on a branch of their own.
    nudge: Array | float = 0.0


class Outputs:
    """Changes a model's objectives on their way out. This base class leaves them as they are."""

    @property
    def added(self) -> int:
        """The number of objectives that follow the model's own."""
        return 0

    def values(self, means: Array, parameters: Array) -> Array:
        """Give all the objectives, from the model's own along the last axis."""
        return means

    def values_of_replicas(self, means: Array, parameters: Array) -> Array:
        """Give all the objectives of runs that go side by side."""
        return self.values(means, parameters)

    def slopes(self, slopes: Array, dp: Array) -> Array:
        """Give all the objectives' tangents (blocks, objectives, columns) from the model's."""
        return slopes

    def pulled_back(self, weights: Array) -> tuple[Array, Array | float]:
        """Turn weights on all the objectives into those on the model's own, and a gradient in p."""
        return weights, 0.0

    def add_errors_of_means(self, bins: Array, entries: Array, means: Array, errors: Array) -> None:
        """Add to the derivatives' bins (bins, objectives, entries), where they depend on the means.

        `errors` are bins of the means that sum to zero.
        """

    def fingerprint(self) -> str:
        return ""
