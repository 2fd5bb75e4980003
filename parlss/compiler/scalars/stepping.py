"""Writes a traced model's time step into a kernel.

A flow's step is that of `runge_kutta.py`, and a map's is the one-stage case u ← f(u).
Block j runs from step edges[j] to edges[j + 1].
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parlss.compiler.llvm.builder import Builder
from parlss.compiler.llvm.values import Buffer
from parlss.compiler.runge_kutta import RK4_ADVANCE, RK4_WEIGHTS
from parlss.compiler.scalars.program import Program
from parlss.compiler.scalars.rows import Rows, Stage

# The first weights of the trapezoid rule with Gregory's end correction, of sixth order.
GREGORY = (95 / 288, 317 / 240, 23 / 30, 793 / 720, 157 / 160)


@dataclass(frozen=True)
class Sizes:
    state: int
    parameters: int
    objectives: int
    discrete: bool

    @property
    def weights(self) -> tuple[float, ...]:
        return (1.0,) if self.discrete else RK4_WEIGHTS


class StepWriter:
    """Declares the arguments that all the kernels start with, and writes a step of the state."""

    def __init__(
        self, k: Builder, sizes: Sizes, program: Program, small: bool, lanes: int = 1
    ) -> None:
        self.k = k
        self.sizes = sizes
        self.program = program
        self.small = small
        self.lanes = lanes
        self.blocks = k.integer()
        self.edges = k.array(dtype=np.int64)
        self.start = k.real()
        self._lengths = k.array()  # the steps' length: one for all blocks, or one for each
        self._stride = k.integer()
        self.h: Any = None  # the step's length in the block that has begun
        self.p = k.array(lanes=lanes)
        self.starts = k.array(sizes.state, lanes=lanes, alias=True)
        self.u, self.x, self.f, self.next = (k.scratch(sizes.state, lanes=lanes) for _ in range(4))
        self.objective = k.scratch(sizes.objectives, lanes=lanes)
        self.total = k.scratch(sizes.objectives, lanes=lanes)

    def each(self, count: int | None = None) -> Iterator[Any]:
        count = self.sizes.state if count is None else count
        return self.k.range(count, unroll=self.small and count <= 32)

    def copy(self, target: Buffer, source: Buffer | None, count: int | None = None) -> None:
        for i in self.each(count):
            target[i] = 0.0 if source is None else source[i]

    def begin(self, block: Any) -> Any:
        """Load a block's start, and give its number of steps."""
        self.h = self._lengths[block * self._stride]
        self.copy(self.u, self.starts[block])
        self.copy(self.total, None, self.sizes.objectives)
        return self.edges[block + 1] - self.edges[block]

    def step(self, index: Any, coefficients: Buffer | None = None) -> None:
        """Advance u, recording either the objectives or the derivative's coefficients."""
        k = self.k

        def evaluate(x: Buffer, f: Any, stage: Any, weight: Any, offset: Any) -> None:
            time = self.start + (k.value(index) + offset) * self.h
            if coefficients is None:
                self.program.write(k, x, self.p, time, f=f, objective=self.objective)
                for i in self.each(self.sizes.objectives):
                    self.total[i] += weight * self.objective[i]
            else:
                self.program.write(k, x, self.p, time, f=f, coefficients=coefficients[stage])

        tableau = list(zip(RK4_WEIGHTS, (*RK4_ADVANCE, 0.0), (0.0, *RK4_ADVANCE), strict=True))
        if self.sizes.discrete:
            evaluate(self.u, self.f, 0, 1.0, 0.0)
            self.copy(self.u, self.f)
        elif self.small or (self.program.is_short and coefficients is None):
            states = [self.u, self.x, self.f, self.x, None]
            sums = [self.u, self.next, self.next, self.next, self.u]
            for s, (weight, advance, offset) in enumerate(tableau):
                rates = _Rates(self, weight, sums[s], sums[s + 1], advance, states[s + 1])
                evaluate(states[s] or self.u, rates, s, weight, offset)
        else:  # one copy for all the stages compiles sooner, and beside tangents is no slower
            table = k.table(np.array(tableau))
            self.copy(self.x, self.u)
            self.copy(self.next, self.u)
            for s in k.range(len(tableau)):
                evaluate(self.x, self.f, s, table[s, 0], table[s, 2])
                rates = _Rates(self, table[s, 0], self.next, self.next, table[s, 1], self.x)
                for i in self.each():
                    rates[i] = self.f[i]
            self.copy(self.u, self.next)

    def quadrature(self, step: Any, steps: Any) -> Sequence[Any]:
        """Give the weight of each stage of this step in a block's sum of the objectives' tangents.

        An objective that sums a field costs half as much as the field's own tangent. So in long
        blocks of large models, all steps but the last use only their start, by Gregory's rule.
        """
        k = self.k
        stages = self.sizes.weights
        if self.small or self.sizes.discrete:
            return stages
        ends = k.table(np.array([*GREGORY, 1.0]))
        most = len(GREGORY)
        from_ends = (k.value(step), steps - 1 - step)
        gregory = sum(ends[k.select(i < most, i, most)] for i in from_ends) - 1.0
        long = steps > 2 * most
        staged = k.select(long, k.select(from_ends[1] > 0, 0.0, 1.0), 1.0)
        return [
            staged * stages[0] + k.select(long, gregory, 0.0),
            *(staged * b for b in stages[1:]),
        ]

    def coefficients(self, rows: Rows) -> Buffer:
        """Make space for the derivative's coefficients at every stage of a step."""
        space = self.k.scratch(len(self.sizes.weights), rows.coefficients.count, lanes=self.lanes)
        for s in range(len(self.sizes.weights)):
            rows.coefficients.fill_constants(self.k, space[s], rows.small)
        return space


@dataclass(frozen=True)
class _Rates:
    """Takes a stage's rates one by one, and adds each to RK4's sum and to the next stage."""

    step: StepWriter
    weight: Any
    so_far: Buffer
    total: Buffer
    advance: Any
    next_stage: Buffer | None

    def __setitem__(self, i: Any, rate: Any) -> None:
        self.total[i] = self.so_far[i] + self.step.h * self.weight * rate
        if self.next_stage:
            self.next_stage[i] = self.step.u[i] + self.step.h * self.advance * rate


class AdjointWriter:
    """Writes the transpose of a step's tangent, whose coefficients the caller has recorded."""

    def __init__(self, state: StepWriter, rows: Rows, coefficients: Buffer) -> None:
        self._state = state
        self._rows = rows
        self._coefficients = coefficients
        self._x = state.k.scratch(rows.slots)
        self._behind = state.k.scratch(rows.size)
        self.of_f = state.k.scratch(len(state.sizes.weights), rows.size)  # each stage's costate

    def step(
        self, costate: Buffer, gradient: Buffer, seeds: Buffer, weights: Sequence[Any]
    ) -> None:
        """Write one step back.

        `seeds` are each stage's costates of the objectives, or 0 with its weight.
        """
        state = self._state
        discrete = state.sizes.discrete
        state.copy(self._behind, None if discrete else costate)
        for s, b in reversed(list(enumerate(state.sizes.weights))):
            df = self.of_f[s]
            for i in state.each():
                df[i] = costate[i] if discrete else state.h * b * costate[i]
                if s + 1 < len(state.sizes.weights):
                    df[i] += state.h * RK4_ADVANCE[s] * self._x[i]
            state.copy(self._x, None, self._rows.slots)
            stage = Stage(self._coefficients[s], self._x, gradient, weights[s])
            self._rows.apply_transpose(state.k, stage, state=df, objective=seeds[s])
            for i in state.each():
                self._behind[i] += self._x[i]
        state.copy(costate, self._behind)
