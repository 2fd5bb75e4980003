"""Dynamics that are compiled a block at a time: by JAX, or from a trace of whole arrays."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any, Protocol

import numpy as np

from parlss.compiler.arrays.blocks import Span
from parlss.core.arrays import Array
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.dynamics.parts import Cost, Curvature, Derivatives, Pair, Setting, Steps

LANES = 8  # trajectories side by side


class Blocks(Protocol):
    """Advances and differentiates one block, as `Dynamics` does many."""

    def advance(self, span: Span, u: Array, p: Array) -> Any: ...

    def advance_each(self, span: Span, u: Array, p: Array) -> Any:
        """Advance many rows of states, each with its own row of parameters."""

    def propagate(self, span: Span, u: Array, p: Array, v: Array, dp: Array) -> Any: ...

    def pull_back(self, span: Span, u: Array, p: Array, costate: Array, weights: Array) -> Any: ...

    def curvature(
        self, span: Span, u: Array, p: Array, columns: Array, stretches: Any, costates: Array
    ) -> Any:
        """Give the fields of `Curvature`, and the costates at the block's start."""


class Equations(Protocol):
    """Holds what a back end has found out about f and the objectives."""

    size: int
    objectives: int
    fingerprint: str
    is_transparent: bool  # as in `Traits`
    reads_time: bool
    has_jumps: bool
    has_kinks: bool
    has_adjoint: bool
    why_no_curvature: str  # empty if it has second derivatives
    stretches_steps: bool  # as in `Derivatives`
    cost: float  # roughly the nanoseconds of f
    overhead: float  # the nanoseconds of a step that its replicas share

    def earlier_fingerprint(self) -> str | None:
        """Give the fingerprint that release 0.3 gave, if that was another."""

    def blocks(self, discrete: bool) -> Blocks:
        """Give the compiled block.

        A step of it applies f itself if `discrete`, and is RK4 otherwise.
        """


def blockwise_dynamics(equations: Equations, plain: Dynamics) -> Dynamics:
    """Make the compiled form of the Python functions in `plain`."""
    steps = BlockwiseSteps(equations)
    traits = replace(
        plain.traits,
        is_forced=equations.reads_time,
        is_compiled=True,
        is_transparent=equations.is_transparent,
        may_jump=equations.has_jumps,
        may_have_kinks=equations.has_kinks,
    )
    derivatives = Derivatives(
        propagate=steps.propagate,
        pull_back=steps.pull_back if equations.has_adjoint else None,
        curvature=None if equations.why_no_curvature else steps.curvature,
        stretches_steps=equations.stretches_steps and traits.has_field,
        why_no_curvature=equations.why_no_curvature,
    )
    stages = equations.cost * (4 if traits.has_field else 1)
    cost = Cost(
        nanoseconds=equations.overhead + stages,
        tangent_share=1.0,  # as the state's own step fills the vectors too
        lanes=LANES,
        own_seconds=1e-9 * stages,
        shared_seconds=1e-9 * equations.overhead,
    )
    return replace(
        plain, steps=steps, derivatives=derivatives, traits=traits, cost=cost, plain=plain
    )


def _spans(at: Setting, edges: Array) -> Iterator[Span]:
    for first, steps in zip(edges[:-1].tolist(), np.diff(edges).tolist(), strict=True):
        yield Span(float(at.clock.start), float(at.clock.dt), first, steps)


def _each_block(function: Callable[..., Any], at: Setting, edges: Array, *rows: Any) -> Any:
    """Call function(span, start, parameters, …) on each block, and stack what it gives.

    Each of `rows` has an item for each block, and the first is the starts.
    """
    blocks = zip(_spans(at, edges), *rows, strict=False)
    found = [function(span, u, at.parameters, *more) for span, u, *more in blocks]
    return tuple(np.array(arrays) for arrays in zip(*found, strict=True))


@dataclass(frozen=True)
class BlockwiseSteps(Steps):
    equations: Equations

    @property
    def size(self) -> int:
        return self.equations.size

    @property
    def objectives(self) -> int:
        return self.equations.objectives

    def _blocks(self, at: Setting) -> Blocks:
        return self.equations.blocks(at.is_discrete)

    def advance(self, at: Setting, starts: Array, edges: Array) -> Pair:
        return _each_block(self._blocks(at).advance, at, edges, starts)

    def orbit(self, at: Setting, u: Array, edges: Array) -> Pair:
        return self._follow(self._blocks(at).advance, at, u, edges)

    def orbits(self, at: Setting, states: Array, edges: Array) -> Pair:
        return self._follow(self._blocks(at).advance_each, at, states, edges)

    def _follow(self, advance: Any, at: Setting, u: Array, edges: Array) -> Pair:
        ends = np.empty((len(edges) - 1, *u.shape))
        means = np.empty((*ends.shape[:-1], self.objectives))
        for j, span in enumerate(_spans(at, edges)):
            ends[j], means[j] = advance(span, ends[j - 1] if j else u, at.parameters)
        return ends, means

    def propagate(
        self, at: Setting, starts: Array, edges: Array, v: Array, dp: Array, known: Pair | None
    ) -> Pair:
        return _each_block(self._blocks(at).propagate, at, edges, starts, repeat(v), repeat(dp))

    def pull_back(
        self, at: Setting, starts: Array, edges: Array, costates: Array, weights: Array
    ) -> Pair:
        return _each_block(self._blocks(at).pull_back, at, edges, starts, costates, weights)

    def curvature(
        self,
        at: Setting,
        starts: Array,
        edges: Array,
        columns: Array,
        stretches: Any,
        costates: Array,
    ) -> tuple[Curvature, Array]:
        rows = starts, columns, repeat(None) if stretches is None else stretches, costates
        *found, pulled_back = _each_block(self._blocks(at).curvature, at, edges, *rows)
        return Curvature(*found), pulled_back

    def fingerprint(self) -> str:
        return self.equations.fingerprint

    def earlier_fingerprint(self) -> str | None:
        return self.equations.earlier_fingerprint()
