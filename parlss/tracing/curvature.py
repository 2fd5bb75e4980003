"""The kernel that differentiates a block's tangents once more.

With the block's end a function of its start and of a stretch τ of its duration, columns (X_k, τ_k)
and costates Λ_k, it gives both

    h = Σ_k end″[(X_k, τ_k), (X_k, τ_k)]    and the gradient of    Σ_k Λ_k · end′[(X_k, τ_k)]

in the start, the parameters and τ. The first takes one pass forwards and the second one backwards.
The caller makes Σ_k τ_k Λ_k zero, which spares the terms in which the forcing τ_k f itself moves.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from parlss.native.builder import Builder
from parlss.native.loops import visit_rows
from parlss.native.values import Buffer
from parlss.tracing.rows import Stage
from parlss.tracing.second_order import SecondOrder
from parlss.tracing.stepping import RK4_ADVANCE, AdjointWriter, Sizes, StepWriter

WIDTH = 4  # lanes in each instruction of a dot product


def curvature(k: Builder, sizes: Sizes, second: SecondOrder, lanes: int, wants_h: bool) -> None:
    """Adds to the outputs, so that the columns can come in several panels of `lanes`."""
    m = sizes.state
    stages = len(sizes.weights)
    state = StepWriter(k, sizes, second.program, second.forward.small)
    columns = k.array(m, lanes=lanes)
    stretches = k.array(lanes=lanes)
    costates = k.array(m, lanes=lanes)
    h = k.array(m)
    in_start = k.array(m)
    in_parameters = k.array(sizes.parameters)
    in_stretch = k.array()
    states = k.array(m)  # room for a block's steps
    history = k.array(second.forward.slots, lanes=lanes)  # and for all their stages, and one more
    coefficients = state.coefficients(second.forward)
    forward = _Forward(state, second, coefficients, lanes, wants_h)
    backward = _Backward(state, second, coefficients, lanes)
    for j in k.range(state.blocks):
        steps = state.begin(j)
        forward.begin(columns[j], history[0])
        for i in k.range(steps):
            state.copy(states[i], state.u)
            state.step(state.edges[j] + i, coefficients)
            forward.step(history, i * stages, stretches[j])
        backward.begin(costates[j])
        for count in k.range(steps):
            i = steps - 1 - count
            state.copy(state.u, states[i])
            state.step(state.edges[j] + i, coefficients)
            backward.step(history, i * stages, in_parameters[j])
        in_stretch[j] += k.total(backward.by_columns[0]) + backward.by_state[0]
        for i in state.each():
            h[j, i] += forward.h[i]
            in_start[j, i] += backward.costate[i]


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

    def __init__(
        self,
        state: StepWriter,
        second: SecondOrder,
        coefficients: Buffer,
        lanes: int,
        wants_h: bool,
    ) -> None:
        k = state.k
        slots = second.forward.slots
        self._state = state
        self._second = second
        self._coefficients = coefficients
        self._wants_h = wants_h
        self._columns = k.scratch(state.sizes.state, lanes=lanes)
        self._stretch = k.scratch(1, lanes=lanes)
        self._sources = k.scratch(slots + state.sizes.state)
        self._h_slots = k.scratch(slots)
        self._h_start, self._h_stage, self.h, self._f = (
            k.scratch(state.sizes.state) for _ in range(4)
        )

    def begin(self, columns: Buffer, first: Buffer) -> None:
        self._state.copy(self._columns, columns)
        self._state.copy(first, columns)
        self._state.copy(self.h, None)

    def step(self, history: Buffer, first: Any, stretch: Any) -> None:
        state = self._state
        k = state.k
        stages = len(state.sizes.weights)
        tableau = _tableau(state, state.sizes.weights, (*RK4_ADVANCE, 0.0))
        self._stretch[0] = stretch
        state.copy(self._h_start, self.h)
        state.copy(self._h_stage, self.h)
        for s in k.range(stages, unroll=state.small):
            stage = Stage(self._coefficients[s], history[first + s], None, None)
            following = history[first + s + 1]
            update = self._update(tableau[s][0], tableau[s][1])
            for _, i, y in self._second.forward.apply(k, stage, self._forcing(stage, stretch)):
                update(i, y, history[first], following, self._columns)
            if self._wants_h:
                self._step_h(stage, update)
        state.copy(history[first + stages], self._columns)

    def _update(self, weight: Any, advance: Any) -> Callable[..., None]:
        h = self._state.h

        def update(i: Any, slope: Any, start: Buffer, following: Buffer, total: Buffer) -> None:
            if self._state.sizes.discrete:
                total[i] = slope
                return
            total[i] += h * weight * slope
            following[i] = start[i] + h * advance * slope

        return update

    def _forcing(self, stage: Stage, stretch: Any) -> Callable[[str, Any], Any]:
        if self._state.sizes.discrete or not self._wants_h:
            return lambda kind, i: -0.0
        for i, position in visit_rows(self._state.k, self._second.f, self._state.small):
            self._f[i] = stage.coefficients[position]
        return lambda kind, i: self._f[i] * stretch if kind == "state" else -0.0

    def _step_h(self, stage: Stage, update: Callable[..., None]) -> None:
        """h′ = Df (h + 2 Σ τ_k X_k) + Σ f″[X_k, X_k]."""
        state = self._state
        k = state.k
        slots = self._second.forward.slots
        state.copy(self._sources, None, slots + state.sizes.state)
        for r, position, s, t in visit_rows(k, self._second.pairs, state.small):
            self._sources[r] += stage.coefficients[position] * _dot(k, stage.x, s, stage.x, t)
        for i in state.each():
            self._h_slots[i] = self._h_stage[i]
            if not state.sizes.discrete:
                self._h_slots[i] += 2.0 * _dot(k, stage.x, i, self._stretch, 0)

        def source(kind: str, i: Any) -> Any:
            return self._sources[i if kind == "inner" else slots + i]

        own = Stage(stage.coefficients, self._h_slots, None, None)
        for _, i, y in self._second.forward.apply(k, own, source):
            update(i, y, self._h_start, self._h_stage, self.h)


class _Backward:
    """The columns' costates, and the state's, which their crossing with the columns drives."""

    def __init__(
        self, state: StepWriter, second: SecondOrder, coefficients: Buffer, lanes: int
    ) -> None:
        k = state.k
        self._state = state
        self._second = second
        self._coefficients = coefficients
        self._adjoint = AdjointWriter(state, second.forward, coefficients)
        self._costates, self._behind = (k.scratch(state.sizes.state, lanes=lanes) for _ in range(2))
        self._slots = k.scratch(2, second.backward.slots, lanes=lanes)  # for odd and even stages
        self._crossed = k.scratch(len(state.sizes.weights), second.differentiated)
        self.costate = k.scratch(state.sizes.state)
        self.by_columns = k.scratch(1, lanes=lanes)  # the two parts of the gradient in τ
        self.by_state = k.scratch(1)

    def begin(self, costates: Buffer) -> None:
        self._state.copy(self._costates, costates)
        self._state.copy(self._behind, costates)
        self._state.copy(self.costate, None)
        self.by_columns[0] = 0.0
        self.by_state[0] = 0.0

    def step(self, history: Buffer, first: Any, gradient: Buffer) -> None:
        state = self._state
        k = state.k
        weights = state.sizes.weights
        stages = len(weights)
        tableau = _tableau(state, (0.0, *weights[:-1]), (0.0, *RK4_ADVANCE))
        for i in state.each():
            share = 1.0 if state.sizes.discrete else state.h * weights[-1]
            self._slots[(stages - 1) % 2, i] = share * self._costates[i]
        for done in k.range(stages, unroll=state.small):
            s = stages - 1 - done
            self._stage(s, history[first + s], tableau[s][0], tableau[s][1])
        state.copy(self._costates, self._behind)
        self._adjoint.step(self.costate, gradient, self._crossed, [1.0] * stages)
        for s in range(0 if state.sizes.discrete else stages):
            for i, position in visit_rows(k, self._second.f, state.small):
                self.by_state[0] += self._adjoint.of_f[s, i] * self._coefficients[s, position]

    def _stage(self, s: Any, columns: Buffer, weight: Any, advance: Any) -> None:
        """`weight` and `advance` are those of the stage before."""
        state = self._state
        k = state.k
        parity = s - s // 2 * 2
        slots = self._slots[parity]
        stage = Stage(self._coefficients[s], slots, None, None)
        for _, i, y in self._second.backward.apply(k, stage):
            if state.sizes.discrete:
                self._behind[i] = y
                continue
            self._behind[i] += y
            self._slots[1 - parity, i] = (
                state.h * weight * self._costates[i] + state.h * advance * y
            )
            self.by_columns[0] += y * columns[i]
        crossed = self._crossed[s]
        state.copy(crossed, None, self._second.differentiated)
        for r, c, source in visit_rows(k, self._second.crossings, state.small):
            crossed[c] += _dot(k, slots, r, columns, source)
