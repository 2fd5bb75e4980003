"""Exact dynamics that are compiled a block at a time: by JAX, or from a trace of whole arrays."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from parlss.compiler.arrays.blocks import Span
from parlss.core.arrays import Array
from parlss.model.dynamics.dynamics import Curvature, Dynamics


class Blocks(Protocol):
    """`Dynamics` describes these, for many blocks. Columns are along the last axis."""

    def advance(self, span: Span, u: Array, p: Array) -> Any: ...

    def advance_each(self, span: Span, u: Array, p: Array) -> Any:
        """For rows of states and of parameters."""

    def propagate(self, span: Span, u: Array, p: Array, v: Array, dp: Array) -> Any: ...

    def pull_back(self, span: Span, u: Array, p: Array, costate: Array, weights: Array) -> Any: ...

    def curvature(
        self, span: Span, u: Array, p: Array, columns: Array, stretches: Any, costates: Array
    ) -> Any:
        """The fields of `Curvature`, and the costates at the block's start."""


class Equations(Protocol):
    fingerprint: str
    is_transparent: bool  # as in `Dynamics`, as are the next two
    pulls_back: bool
    lacks_curvature: str
    reads_time: bool
    has_jumps: bool
    has_kinks: bool
    stretches_steps: bool  # as in `Dynamics`
    cost: float  # roughly the nanoseconds of f
    overhead: float  # of a step, which its replicas share

    def earlier_fingerprint(self) -> str | None:
        """As in `Dynamics`."""

    def blocks(self, discrete: bool) -> Blocks:
        """A step applies f itself if it is `discrete`, and RK4 otherwise."""


def _stacked(rows: Iterable[Sequence[Any]]) -> list[Array]:
    return [np.array(arrays) for arrays in zip(*rows, strict=True)]


class Blockwise(Dynamics):
    exact = True
    lanes = 8
    tangent_cost = 1.0  # as the state's own step fills the vectors too

    def __init__(self, equations: Equations, plain: Dynamics) -> None:
        self._equations = equations
        self.plain = plain
        for name in ("size", "objectives", "parameters", "dt", "discrete", "has_field", "is_flow"):
            setattr(self, name, getattr(plain, name))
        self.is_transparent = equations.is_transparent
        self.pulls_back = equations.pulls_back
        self.lacks_curvature = equations.lacks_curvature
        self.is_forced = equations.reads_time
        self.dilates = self.is_flow and not self.is_forced
        self.smooth = not equations.has_jumps
        self.may_have_kinks = equations.has_kinks
        self.stretches_steps = equations.stretches_steps and self.has_field

    @property
    def _blocks(self) -> Blocks:
        return self._equations.blocks(self.discrete)

    def _spans(self, edges: Array) -> Iterator[Span]:
        for first, steps in zip(edges[:-1].tolist(), np.diff(edges).tolist(), strict=True):
            yield Span(float(self.start), float(self.dt), first, steps)

    def advance(self, starts: Array, edges: Array) -> tuple[Array, Array]:
        blocks = zip(self._spans(edges), starts, strict=True)
        ends, means = _stacked(self._blocks.advance(*x, self.parameters) for x in blocks)
        return ends, means

    def orbit(self, u: Array, edges: Array) -> tuple[Array, Array]:
        return self._follow(self._blocks.advance, u, self.parameters, edges)

    def orbits(self, states: Array, parameters: Array, edges: Array) -> tuple[Array, Array]:
        rows = np.arange(self.lanes) % len(states)
        ends, means = self._follow(self._blocks.advance_each, states[rows], parameters[rows], edges)
        return ends[:, : len(states)], means[:, : len(states)]

    def _follow(self, advance: Any, u: Array, p: Array, edges: Array) -> tuple[Array, Array]:
        ends = np.empty((len(edges) - 1, *u.shape))
        means = np.empty((*ends.shape[:-1], self.objectives))
        for j, span in enumerate(self._spans(edges)):
            ends[j], means[j] = advance(span, ends[j - 1] if j else u, p)
        return ends, means

    def propagate(
        self,
        starts: Array,
        edges: Array,
        v: Array,
        dp: Array,
        known: tuple[Array, Array] | None = None,
    ) -> tuple[Array, Array]:
        p = self.parameters + self.nudge
        blocks = zip(self._spans(edges), starts, strict=True)
        ends, slopes = _stacked(self._blocks.propagate(*x, p, v, dp) for x in blocks)
        return ends, slopes

    def pull_back(
        self, starts: Array, edges: Array, costates: Array, weights: Array
    ) -> tuple[Array, Array]:
        p = self.parameters + self.nudge
        in_start, in_parameters = _stacked(
            self._blocks.pull_back(span, u, p, *last)
            for span, u, *last in zip(self._spans(edges), starts, costates, weights, strict=True)
        )
        return in_start, in_parameters

    def curvature(
        self, starts: Array, edges: Array, columns: Array, stretches: Array | None, costates: Array
    ) -> tuple[Curvature, Array]:
        p = self.parameters + self.nudge
        each = [None] * len(starts) if stretches is None else stretches
        blocks = zip(self._spans(edges), starts, columns, each, costates, strict=True)
        *found, pulled_back = _stacked(
            self._blocks.curvature(span, u, p, x, s, y) for span, u, x, s, y in blocks
        )
        return Curvature(*found), pulled_back

    @property
    def cost(self) -> float:
        return self._equations.overhead + self._equations.cost * (1 if self.discrete else 4)

    @property
    def replica_seconds(self) -> float:
        return 1e-9 * (self.cost - self._equations.overhead * (1 - 1 / self.lanes))

    def fingerprint(self) -> str:
        return self._equations.fingerprint

    def earlier_fingerprint(self) -> str | None:
        return self._equations.earlier_fingerprint()
