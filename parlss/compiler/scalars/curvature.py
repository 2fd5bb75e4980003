"""The kernel that differentiates a block's tangents once more.

With the block's end a function of its start and of a stretch τ of its duration, columns X_k,
their stretches τ_k and costates Λ_k, it gives both

    h = Σ_k end″[(X_k, τ_k), (X_k, τ_k)]    and the gradient of    Σ_k Λ_k · end′[X_k]

in the start, the parameters and τ. The first takes one pass forwards and the second one backwards.
The stretches enter h only through Σ τ_k X_k and Σ τ_k², so the columns are carried without them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from parlss.compiler.llvm.builder import Builder
from parlss.compiler.llvm.loops import visit_rows
from parlss.compiler.llvm.values import Buffer
from parlss.compiler.runge_kutta import RK4_ADVANCE, RK4_WEIGHTS, all_but_last_term
from parlss.compiler.scalars.rows import Stage
from parlss.compiler.scalars.second_order import SecondOrder
from parlss.compiler.scalars.stepping import AdjointWriter, Sizes, StepWriter
from parlss.core.arrays import Array

MOST_TERMS = 4  # the most terms of a row in one pass of a loop
WIDTH = 4  # lanes in each instruction of a dot product


@dataclass(frozen=True)
class _Tape:
    """Holds a row for each stage of a block, which all the panels of columns share."""

    coefficients: Buffer
    sources: Buffer  # Σ f″[X_k, X_k] for each slot and row of the state
    crossed: Buffer  # the costates of the coefficients


def tape_widths(second: SecondOrder) -> tuple[int, int, int]:
    rows = second.forward
    return rows.coefficients.count, rows.slots + rows.size, max(1, second.differentiated)


def curvature(
    k: Builder, sizes: Sizes, second: SecondOrder, widths: tuple[int, ...], wants_h: bool
) -> None:
    """Write the kernel. The columns come in panels of these widths, and the outputs start at zero.

    The costates are left as they are at each block's start.
    """
    m = sizes.state
    stages = len(sizes.weights)
    state = StepWriter(k, sizes, second.program, second.forward.small)
    groups = []
    for lanes in widths:
        count = k.integer()
        groups.append((count, k.array(count, m, lanes=lanes), k.array(count, m, lanes=lanes)))
    mixed = k.array(m + 1)  # Σ τ_k X_k, then Σ τ_k²
    h = k.array(m)
    in_start = k.array(m)
    in_parameters = k.array(sizes.parameters)
    in_stretch = k.array()
    tape = _Tape(*(k.array(width) for width in tape_widths(second)))
    room = k.array()  # for a panel's columns at every stage, and one more
    coefficients = state.coefficients(second.forward)
    for j in k.range(state.blocks):
        steps = state.begin(j)
        for i in k.range(steps):
            state.step(state.edges[j] + i, coefficients)
            for s in range(stages):
                row = i * stages + s
                state.copy(tape.coefficients[row], coefficients[s], tape.coefficients.inner[0])
                state.copy(tape.sources[row], None, tape.sources.inner[0])
                state.copy(tape.crossed[row], None, tape.crossed.inner[0])
        for count, columns, costates in groups:
            history = room.viewed(second.forward.slots, lanes=columns.lanes)
            panel = _Panel(state, second, tape, history)
            for i in k.range(count):
                panel.carry(columns[j, i], steps, wants_h)
                in_stretch[j] += panel.carry_back(costates[j, i], steps)
        if wants_h:
            state.copy(h[j], _SecondDerivative(state, second, tape).at_end(mixed[j], steps))
        in_stretch[j] += _pull_back(state, second, tape, (in_start[j], in_parameters[j]), steps)


def _product(x: Buffer, i: Any, y: Buffer, j: Any) -> Any:
    """Give a vector whose total is the dot product of the lanes of x[i] and y[j]."""
    a = x.shifted(i * x.lanes).viewed(lanes=WIDTH)
    b = y.shifted(j * y.lanes).viewed(lanes=WIDTH)
    return sum((a[c] * b[c] for c in range(1, x.lanes // WIDTH)), a[0] * b[0])


def _terms_by_row(state: StepWriter, table: Array) -> Iterator[tuple[Any, list[Any]]]:
    """Visit each row of the model, which is the table's first column, with a few terms at once.

    They share their operands, whose loads are most of the cost.
    """
    width = table.shape[1] - 1
    by_row: dict[int, list[int]] = {}
    for row, *term in table.tolist():
        by_row.setdefault(row, []).extend(term)
    by_length: dict[int, list[list[int]]] = {}
    for row, terms in by_row.items():
        for first in range(0, len(terms), width * MOST_TERMS):
            some = terms[first : first + width * MOST_TERMS]
            by_length.setdefault(len(some), []).append([row, *some])
    for rows in by_length.values():
        for row, *terms in visit_rows(state.k, np.array(rows, dtype=np.int32), state.small):
            yield row, [terms[i : i + width] for i in range(0, len(terms), width)]


def _tableau(state: StepWriter, *columns: Any) -> Any:
    """Give each stage's constants, in a table if the stages are a loop."""
    rows = list(zip(*columns, strict=False))
    return rows if state.small or len(rows) == 1 else state.k.table(np.array(rows))


class _Panel:
    """Takes some columns through a block, and their costates back.

    Storing limits its speed. So RK4's sums are not kept, but recovered from the stages at the last.
    """

    def __init__(
        self, state: StepWriter, second: SecondOrder, tape: _Tape, history: Buffer
    ) -> None:
        self._state = state
        self._second = second
        self._tape = tape
        self._history = history
        self._stages = len(state.sizes.weights)

    def carry(self, start: Buffer, steps: Any, wants_h: bool) -> None:
        state = self._state
        k = state.k
        advances = _tableau(state, RK4_ADVANCE)
        state.copy(self._history[0], start)
        for step in k.range(steps):
            first = step * self._stages
            x = [self._history[first + s] for s in range(self._stages + 1)]
            for s in k.range(self._stages - 1, unroll=state.small):
                following = self._history[first + s + 1]
                for i, slope in self._slopes(first + s):
                    following[i] = x[0][i] + state.h * advances[s][0] * slope
            for i, slope in self._slopes(first + self._stages - 1):
                if not state.sizes.discrete:
                    earlier = all_but_last_term([x[s][i] for s in range(4)])
                    slope = earlier + state.h * RK4_WEIGHTS[-1] * slope
                x[-1][i] = slope
            for s in k.range(self._stages if wants_h else 0, unroll=state.small):
                columns = self._history[first + s]
                coefficients = self._tape.coefficients[first + s]
                for r, terms in _terms_by_row(state, self._second.pairs):
                    parts = [
                        coefficients[e] * _product(columns, a, columns, b) for e, a, b in terms
                    ]
                    self._tape.sources[first + s, r] += k.total(sum(parts[1:], parts[0]))

    def _slopes(self, row: Any) -> Any:
        stage = Stage(self._tape.coefficients[row], self._history[row], None, None)
        return ((i, y) for _, i, y in self._second.forward.apply(self._state.k, stage))

    def carry_back(self, costates: Buffer, steps: Any) -> Any:
        """Carry the costates back, add to `crossed`, and give this panel's gradient in τ.

        The transpose of RK4 is RK4 backwards, whose stage s is weighted by h times its weight.
        """
        state = self._state
        k = state.k
        last = self._stages - 1
        discrete = state.sizes.discrete
        slots = k.scratch(self._stages + 1, self._second.backward.slots, lanes=costates.lanes)
        total = k.scratch(1, lanes=costates.lanes)
        total[0] = 0.0
        tableau = _tableau(state, RK4_ADVANCE, RK4_WEIGHTS[::-1])
        state.copy(slots[0], costates)
        for count in k.range(steps):
            first = (steps - 1 - count) * self._stages
            for done in k.range(last, unroll=state.small):
                row = first + last - done
                weight = state.h * tableau[done][1]
                for i, slope in self._back(row, slots[done], weight, total):
                    slots[done + 1, i] = slots[0, i] + state.h * tableau[done][0] * slope
            weight = 1.0 if discrete else state.h * RK4_WEIGHTS[0]
            for i, slope in self._back(first, slots[last], weight, total):
                if discrete:  # other rows still read slots[0]
                    slots[1, i] = slope
                else:
                    earlier = all_but_last_term([slots[s, i] for s in range(4)])
                    slots[0, i] = earlier + state.h * RK4_WEIGHTS[0] * slope
            if discrete:
                state.copy(slots[0], slots[1])
        state.copy(costates, slots[0])
        return k.total(total[0])

    def _back(self, row: Any, slots: Buffer, weight: Any, total: Buffer) -> Any:
        """Yield the slope of each row's costate at one stage, and then add its crossings."""
        state = self._state
        k = state.k
        columns = self._history[row]
        own = k.scratch(1, lanes=slots.lanes)
        own[0] = 0.0
        stage = Stage(self._tape.coefficients[row], slots, None, None)
        for _, i, y in self._second.backward.apply(k, stage):
            if not state.sizes.discrete:
                own[0] += y * columns[i]
            yield i, y
        total[0] += weight * own[0]
        for r, terms in _terms_by_row(state, self._second.crossings):
            for c, source in terms:
                self._tape.crossed[row, c] += weight * k.total(_product(slots, r, columns, source))


class _SecondDerivative:
    """h′ = Df (h + 2 y) + Σ f″[X_k, X_k] + f″[2 y − s T, T],  with s = Σ τ_k².

    T is the tangent of a stretch alone, and y = Σ τ_k (X_k + τ_k T).
    """

    def __init__(self, state: StepWriter, second: SecondOrder, tape: _Tape) -> None:
        self._state = state
        self._second = second
        self._tape = tape
        self._tableau = _tableau(state, state.sizes.weights, (*RK4_ADVANCE, 0.0))

    def at_end(self, mixed: Buffer, steps: Any) -> Buffer:
        state = self._state
        k = state.k
        m = state.sizes.state
        stages = len(state.sizes.weights)
        # Each has three rows: its value at the step's start, at the stage, and summed so far.
        h, y, T = (k.scratch(3, m) for _ in range(3))
        state.copy(h[2], None)
        state.copy(T[2], None)
        state.copy(y[2], mixed)
        for step in k.range(steps):
            for vector in (h, y, T):
                for i in state.each():
                    vector[0, i] = vector[1, i] = vector[2, i]
            for s in k.range(stages, unroll=state.small):
                self._stage(s, step * stages + s, (h, y, T), mixed[m])
        return h[2]

    def _stage(self, s: Any, row: Any, vectors: tuple[Buffer, ...], squares: Any) -> None:
        state = self._state
        k = state.k
        slots = self._second.forward.slots
        coefficients = self._tape.coefficients[row]
        sources = self._tape.sources[row]
        h, y, T = vectors
        of_h, of_y, of_T = (k.scratch(slots) for _ in range(3))
        for i in state.each():
            of_h[i] = h[1, i] + 2.0 * y[1, i]
            of_y[i] = y[1, i]
            of_T[i] = T[1, i]
        if not state.sizes.discrete:
            f = k.scratch(state.sizes.state)
            for i, position in visit_rows(k, self._second.f, state.small):
                f[i] = coefficients[position]
            for vector, x, share in ((y, of_y, squares), (T, of_T, 1.0)):

                def forcing(kind: str, i: Any, share: Any = share) -> Any:
                    return f[i] * share if kind == "state" else -0.0

                self._advance(s, Stage(coefficients, x, None, None), forcing, vector)
            for r, position, a, b in visit_rows(k, self._second.pairs, state.small):
                both = of_y[a] * of_T[b] + (of_y[b] - squares * of_T[b]) * of_T[a]
                sources[r] += coefficients[position] * both

        def source(kind: str, i: Any) -> Any:
            return sources[i if kind == "inner" else slots + i]

        self._advance(s, Stage(coefficients, of_h, None, None), source, h)

    def _advance(self, s: Any, stage: Stage, source: Any, vector: Buffer) -> None:
        state = self._state
        for _, i, slope in self._second.forward.apply(state.k, stage, source):
            if state.sizes.discrete:
                vector[2, i] = slope
            else:
                vector[2, i] += state.h * self._tableau[s][0] * slope
                vector[1, i] = vector[0, i] + state.h * self._tableau[s][1] * slope


def _pull_back(
    state: StepWriter,
    second: SecondOrder,
    tape: _Tape,
    gradients: tuple[Buffer, Buffer],
    steps: Any,
) -> Any:
    """Pull back the state's own costate, which the crossings drive, and give its gradient in τ."""
    k = state.k
    stages = len(state.sizes.weights)
    in_stretch = k.scratch(1)
    in_stretch[0] = 0.0
    for count in k.range(steps):
        first = (steps - 1 - count) * stages
        coefficients, crossed = (
            x.shifted(first * x.inner[0]) for x in (tape.coefficients, tape.crossed)
        )
        adjoint = AdjointWriter(state, second.forward, coefficients)
        adjoint.step(*gradients, crossed, [1.0] * stages)
        if state.sizes.discrete:  # a map's steps have no length to stretch
            continue
        for s in range(stages):
            for i, position in visit_rows(k, second.f, state.small):
                in_stretch[0] += adjoint.of_f[s, i] * coefficients[s, position]
    return in_stretch[0]
