"""The kernel that differentiates a block's tangents once more.

With the block's end a function of its start and of a stretch τ of its duration, columns (X_k, τ_k)
and costates Λ_k, it gives both

    h = Σ_k end″[(X_k, τ_k), (X_k, τ_k)]    and the gradient of    Σ_k Λ_k · end′[(X_k, τ_k)]

in the start, the parameters and τ. The first takes one pass forwards and the second one backwards.
The caller makes Σ_k τ_k Λ_k zero, which spares the terms in which the forcing τ_k f itself moves.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from parlss.native.builder import Builder
from parlss.native.loops import visit_rows
from parlss.native.values import Buffer
from parlss.tracing.rows import Stage
from parlss.tracing.second_order import SecondOrder
from parlss.tracing.stepping import RK4_ADVANCE, AdjointWriter, Sizes, StepWriter

WIDTH = 4  # lanes in each instruction of a dot product


@dataclass(frozen=True)
class _Tape:
    """A row for each stage of a block. The panels of columns share all but `columns`."""

    coefficients: Buffer
    sources: Buffer  # Σ f″[X_k, X_k] for each slot and row of the state
    crossed: Buffer  # the costates of the coefficients
    columns: Buffer  # with one more row


def tape_widths(second: SecondOrder) -> tuple[int, int, int]:
    """Of the tape's shared arrays."""
    rows = second.forward
    return rows.coefficients.count, rows.slots + rows.size, max(1, second.differentiated)


def curvature(k: Builder, sizes: Sizes, second: SecondOrder, lanes: int, wants_h: bool) -> None:
    """The columns come in panels of `lanes`. The outputs start at zero."""
    m = sizes.state
    stages = len(sizes.weights)
    state = StepWriter(k, sizes, second.program, second.forward.small)
    panels = k.integer()
    columns = k.array(panels, m, lanes=lanes)
    stretches = k.array(panels, lanes=lanes)
    costates = k.array(panels, m, lanes=lanes)
    mixed = k.array(m + 1)  # Σ τ_k X_k, then Σ τ_k²
    h = k.array(m)
    in_start = k.array(m)
    in_parameters = k.array(sizes.parameters)
    in_stretch = k.array()
    shared = [k.array(width) for width in tape_widths(second)]
    tape = _Tape(shared[0], shared[1], shared[2], k.array(second.forward.slots, lanes=lanes))
    coefficients = state.coefficients(second.forward)
    forward = _Forward(state, second, tape, wants_h)
    backward = _Backward(state, second, tape)
    for j in k.range(state.blocks):
        steps = state.begin(j)
        for i in k.range(steps):
            state.step(state.edges[j] + i, coefficients)
            for s in range(stages):
                sources = (coefficients[s], None, None)
                for array, source in zip(shared, sources, strict=True):
                    state.copy(array[i * stages + s], source, array.inner[0])
        for panel in k.range(panels):
            forward.carry(columns[j, panel], stretches[j, panel], steps)
            in_stretch[j] += backward.carry(costates[j, panel], steps)
        if wants_h:
            state.copy(h[j], forward.second_derivative(mixed[j], steps))
        in_stretch[j] += backward.pull_back(in_start[j], in_parameters[j], steps)


def _dot(k: Builder, x: Buffer, i: Any, y: Buffer, j: Any) -> Any:
    a = x.shifted(i * x.lanes).viewed(lanes=WIDTH)
    b = y.shifted(j * y.lanes).viewed(lanes=WIDTH)
    return k.total(sum((a[c] * b[c] for c in range(1, x.lanes // WIDTH)), a[0] * b[0]))


def _tableau(state: StepWriter, *columns: Any) -> Any:
    """Constants for each stage, in a table if the stages are a loop."""
    rows = list(zip(*columns, strict=False))
    return rows if state.small or len(rows) == 1 else state.k.table(np.array(rows))


class _Forward:
    """The columns, and the second derivative h."""

    def __init__(self, state: StepWriter, second: SecondOrder, tape: _Tape, wants_h: bool) -> None:
        self._state = state
        self._second = second
        self._tape = tape
        self._wants_h = wants_h
        self._stages = len(state.sizes.weights)
        self._tableau = _tableau(state, state.sizes.weights, (*RK4_ADVANCE, 0.0))

    def carry(self, start: Buffer, stretch: Any, steps: Any) -> None:
        """Put a panel's columns on the tape, and add to its sources."""
        state = self._state
        k = state.k
        history = self._tape.columns
        total = k.scratch(state.sizes.state, lanes=start.lanes)
        state.copy(total, start)
        state.copy(history[0], start)
        for step in k.range(steps):
            first = step * self._stages
            for s in k.range(self._stages, unroll=state.small):
                stage = Stage(self._tape.coefficients[first + s], history[first + s], None, None)
                for _, i, y in self._second.forward.apply(k, stage, self._forcing(stage, stretch)):
                    self._advance(s, i, y, history[first], history[first + s + 1], total)
                if self._wants_h:
                    self._add_sources(stage, self._tape.sources[first + s])
            state.copy(history[first + self._stages], total)

    def _advance(
        self, s: Any, i: Any, slope: Any, start: Buffer, following: Buffer, total: Buffer
    ) -> None:
        if self._state.sizes.discrete:
            total[i] = slope
            return
        total[i] += self._state.h * self._tableau[s][0] * slope
        following[i] = start[i] + self._state.h * self._tableau[s][1] * slope

    def _forcing(self, stage: Stage, stretch: Any) -> Any:
        state = self._state
        if state.sizes.discrete or not self._wants_h:
            return lambda kind, i: -0.0
        f = state.k.scratch(state.sizes.state)
        for i, position in visit_rows(state.k, self._second.f, state.small):
            f[i] = stage.coefficients[position]
        return lambda kind, i: f[i] * stretch if kind == "state" else -0.0

    def _add_sources(self, stage: Stage, sources: Buffer) -> None:
        state = self._state
        k = state.k
        for r, position, s, t in visit_rows(k, self._second.pairs, state.small):
            sources[r] += stage.coefficients[position] * _dot(k, stage.x, s, stage.x, t)

    def second_derivative(self, mixed: Buffer, steps: Any) -> Buffer:
        """h′ = Df (h + 2 y) + Σ f″[X_k, X_k], where y = Σ τ_k X_k is one more column."""
        state = self._state
        k = state.k
        m = state.sizes.state
        slots = self._second.forward.slots
        h, y = (k.scratch(3, m) for _ in range(2))  # at the step's start, at the stage, and summed
        x = k.scratch(slots)
        state.copy(h[2], None)
        state.copy(y[2], mixed)
        for step in k.range(steps):
            for i in state.each():
                h[0, i] = h[1, i] = h[2, i]
                y[0, i] = y[1, i] = y[2, i]
            for s in k.range(self._stages, unroll=state.small):
                sources = self._tape.sources[step * self._stages + s]
                stage = Stage(self._tape.coefficients[step * self._stages + s], x, None, None)

                def source(kind: str, i: Any, sources: Buffer = sources) -> Any:
                    return sources[i if kind == "inner" else slots + i]

                for i in state.each():
                    x[i] = h[1, i] + 2.0 * y[1, i]
                for _, i, slope in self._second.forward.apply(k, stage, source):
                    self._advance(s, i, slope, h[0], h[1], h[2])
                if not state.sizes.discrete:
                    state.copy(x, y[1])
                    forcing = self._forcing(stage, mixed[m])
                    for _, i, slope in self._second.forward.apply(k, stage, forcing):
                        self._advance(s, i, slope, y[0], y[1], y[2])
        return h[2]


class _Backward:
    """The columns' costates, and the state's, which their crossing with the columns drives.

    Each public method gives its part of the gradient in τ.
    """

    def __init__(self, state: StepWriter, second: SecondOrder, tape: _Tape) -> None:
        k = state.k
        lanes = tape.columns.lanes
        self._state = state
        self._second = second
        self._tape = tape
        self._costates, self._behind = (k.scratch(state.sizes.state, lanes=lanes) for _ in range(2))
        self._slots = k.scratch(2, second.backward.slots, lanes=lanes)  # for odd and even stages
        self._in_stretch = k.scratch(1, lanes=lanes)

    def carry(self, costates: Buffer, steps: Any) -> Any:
        """Take a panel's costates back through the columns on the tape, and add to `crossed`."""
        state = self._state
        k = state.k
        weights = state.sizes.weights
        stages = len(weights)
        tableau = _tableau(state, (0.0, *weights[:-1]), (0.0, *RK4_ADVANCE))
        state.copy(self._behind, costates)
        self._in_stretch[0] = 0.0
        for count in k.range(steps):
            share = 1.0 if state.sizes.discrete else state.h * weights[-1]
            for i in state.each():
                self._costates[i] = self._behind[i]
                self._slots[(stages - 1) % 2, i] = share * self._behind[i]
            for done in k.range(stages, unroll=state.small):
                s = stages - 1 - done
                self._stage(s, (steps - 1 - count) * stages + s, tableau[s][0], tableau[s][1])
        return k.total(self._in_stretch[0])

    def _stage(self, s: Any, row: Any, weight: Any, advance: Any) -> None:
        """`weight` and `advance` are those of the stage before."""
        state = self._state
        k = state.k
        parity = s - s // 2 * 2
        slots = self._slots[parity]
        columns = self._tape.columns[row]
        stage = Stage(self._tape.coefficients[row], slots, None, None)
        for _, i, y in self._second.backward.apply(k, stage):
            if state.sizes.discrete:
                self._behind[i] = y
                continue
            self._behind[i] += y
            following = state.h * weight * self._costates[i] + state.h * advance * y
            self._slots[1 - parity, i] = following
            self._in_stretch[0] += y * columns[i]
        crossed = self._tape.crossed[row]
        for r, c, source in visit_rows(k, self._second.crossings, state.small):
            crossed[c] += _dot(k, slots, r, columns, source)

    def pull_back(self, in_start: Buffer, in_parameters: Buffer, steps: Any) -> Any:
        state = self._state
        k = state.k
        stages = len(state.sizes.weights)
        in_stretch = k.scratch(1)
        in_stretch[0] = 0.0
        for count in k.range(steps):
            first = (steps - 1 - count) * stages
            coefficients, crossed = (
                array.shifted(first * array.inner[0])
                for array in (self._tape.coefficients, self._tape.crossed)
            )
            adjoint = AdjointWriter(state, self._second.forward, coefficients)
            adjoint.step(in_start, in_parameters, crossed, [1.0] * stages)
            for s in range(0 if state.sizes.discrete else stages):
                for i, position in visit_rows(k, self._second.f, state.small):
                    in_stretch[0] += adjoint.of_f[s, i] * coefficients[s, position]
        return in_stretch[0]
