"""The time-stepping kernels of a traced model: the state, its tangents and its adjoint."""

from collections.abc import Iterator, Sequence
from typing import Any

from parlss.compiler.llvm.builder import Builder
from parlss.compiler.llvm.values import REAL, Buffer
from parlss.compiler.runge_kutta import RK4_ADVANCE, RK4_WEIGHTS, all_but_last_term
from parlss.compiler.scalars.program import Program
from parlss.compiler.scalars.rows import Rows, Stage
from parlss.compiler.scalars.stepping import AdjointWriter, Sizes, StepWriter


def fits_registers(program: Program, state: int) -> bool:
    return program.size <= 200 and state <= 16


def advance(k: Builder, sizes: Sizes, program: Program, lanes: int = 1) -> None:
    """Write the kernel for each block's end state and mean objectives. `ends` may overlap `starts`.

    Each lane is a trajectory, with its own parameters.
    """
    state = StepWriter(k, sizes, program, fits_registers(program, sizes.state), lanes)
    ends = k.array(sizes.state, lanes=lanes, alias=True)
    means = k.array(sizes.objectives, lanes=lanes)
    for j in k.range(state.blocks):
        steps = state.begin(j)
        for i in k.range(steps):
            state.step(state.edges[j] + i)
        state.copy(ends[j], state.u)
        for i in state.each(sizes.objectives):
            means[j, i] = state.total[i] / k.value(steps, REAL)


def advance_in_turns(k: Builder, sizes: Sizes, program: Program, lanes: int, vectors: int) -> None:
    """Write `advance` for several vectors of trajectories, which take each step in turn.

    The processor overlaps the turns, where one wide vector would spill out of its registers.
    The parameters are (vectors, parameters, lanes).
    """
    state = StepWriter(k, sizes, program, True, lanes)
    starts = state.starts.viewed(sizes.state, vectors, lanes=lanes)
    parameters = state.p.viewed(sizes.parameters, lanes=lanes)
    ends = k.array(sizes.state, vectors, lanes=lanes, alias=True)
    means = k.array(sizes.objectives, vectors, lanes=lanes)
    waiting = k.scratch(sizes.state + sizes.objectives, vectors, lanes=lanes)
    places = [(state.u, i) for i in range(sizes.state)]
    places += [(state.total, i) for i in range(sizes.objectives)]
    for j in k.range(state.blocks):
        steps = state.begin(j)
        for turn in k.range(vectors):
            for i in range(len(places)):
                waiting[i, turn] = starts[j, i, turn] if i < sizes.state else 0.0
        for step in k.range(steps):
            for turn in k.range(vectors):
                state.p = parameters[turn]
                for i, (array, at) in enumerate(places):
                    array[at] = waiting[i, turn]
                state.step(state.edges[j] + step)
                for i, (array, at) in enumerate(places):
                    waiting[i, turn] = array[at]
        for turn in k.range(vectors):
            for i in range(sizes.state):
                ends[j, i, turn] = waiting[i, turn]
            for i in range(sizes.objectives):
                means[j, i, turn] = waiting[sizes.state + i, turn] / k.value(steps, REAL)


class _TangentWriter:
    """Writes a step of the state, and then that of any number of panels of tangents."""

    def __init__(self, state: StepWriter, rows: Rows, lanes: int) -> None:
        self._state = state
        self._rows = rows
        self._discrete = state.sizes.discrete
        self._coefficients = state.coefficients(rows)
        self._stepped = state.k.scratch(
            len(state.sizes.weights), rows.coefficients.count, lanes=state.lanes
        )
        stages = 1 if self._discrete else 3
        self._later = [state.k.scratch(rows.slots, lanes=lanes) for _ in range(stages)]

    def begin(self, block: Any) -> Any:
        """Load a block's start, and give its number of steps."""
        steps = self._state.begin(block)
        coefficients = self._rows.coefficients
        self._scale(len(coefficients.varying), coefficients.count)
        return steps

    def begin_panel(self, v: Buffer, initial: Buffer) -> None:
        state = self._state
        state.copy(v, initial)
        state.copy(v.shifted(self._rows.slots * v.lanes), None, state.sizes.objectives)

    def step_state(self, index: Any) -> None:
        self._state.step(index, self._coefficients)
        self._scale(0, self._rows.of_state)

    def _scale(self, first: int, stop: int) -> None:
        """Multiply these coefficients by each stage's length, which spares every row a product."""
        state = self._state
        shares = (*RK4_ADVANCE, RK4_WEIGHTS[-1])
        for s, length in enumerate([1.0] if self._discrete else [state.h * a for a in shares]):
            for c in state.each(stop - first):
                self._stepped[s, first + c] = length * self._coefficients[s, first + c]

    def step(self, v: Buffer, dp: Buffer, forced: Any, weights: Sequence[Any]) -> None:
        """Write a step of one panel. v holds its slots, then its objectives' summed tangents."""
        x = [v, *self._later]

        for s, weight in enumerate(weights):

            def base(kind: str, i: Any, is_last: bool = s == 3) -> Any:
                if kind != "state" or self._discrete:
                    return -0.0
                return all_but_last_term([stage[i] for stage in x]) if is_last else v[i]

            stage = Stage(self._coefficients[s], x[s], dp, weight)
            outputs = self._rows.apply(self._state.k, stage, base, self._stepped[s], forced)
            for kind, i, y in outputs:
                if kind == "objective":
                    v[self._rows.slots + i] += weight * y
                else:
                    x[(s + 1) % 4][i] = y
            with self._state.k.when(forced):
                for i, y in self._rows.forcing(self._state.k, self._stepped[s], dp):
                    x[(s + 1) % 4][i] += y
        if self._discrete:
            self._state.copy(v, x[1])


def propagate(k: Builder, sizes: Sizes, program: Program, rows: Rows, lanes: int) -> None:
    """Carry the same tangents through each block, `lanes` columns at a time."""
    m = sizes.state
    objectives = sizes.objectives
    state = StepWriter(k, sizes, program, rows.small)
    panels = k.integer()
    first_forced = k.integer()
    initial = k.array(m, lanes=lanes)
    dp = k.array(sizes.parameters, lanes=lanes)
    work = k.array(rows.slots + objectives, lanes=lanes)
    ends = k.array(m, panels, lanes=lanes)
    slopes = k.array(objectives, panels, lanes=lanes)
    tangents = _TangentWriter(state, rows, lanes)
    for j in k.range(state.blocks):
        steps = tangents.begin(j)
        for panel in k.range(panels):
            tangents.begin_panel(work[panel], initial[panel])
        for i in k.range(steps):
            tangents.step_state(state.edges[j] + i)
            weights = state.quadrature(i, steps)
            for panel in k.range(panels):
                tangents.step(work[panel], dp[panel], panel >= first_forced, weights)
        for panel in k.range(panels):
            for i in state.each():
                ends[j, i, panel] = work[panel, i]
            for i in state.each(objectives):
                slopes[j, i, panel] = work[panel, rows.slots + i] * (1.0 / k.value(steps))


def _each_lane(k: Builder, vector: Any, lanes: int, count: Any) -> Iterator[Any]:
    """Visit each lane with its block. Lanes beyond the `count` of blocks repeat the last one."""
    for lane in k.range(lanes):
        block = vector * lanes + lane
        yield lane, k.select(block < count, block, count - 1)


def propagate_in_lanes(k: Builder, sizes: Sizes, program: Program, rows: Rows, lanes: int) -> None:
    """Carry one column at a time, with a block in each lane.

    All blocks are as long as the first.
    """
    m = sizes.state
    state = StepWriter(k, sizes, program, rows.small, lanes)
    state.p = state.p.viewed()
    columns = k.integer()
    first_forced = k.integer()
    initial = k.array(m)
    dp = k.array(sizes.parameters)
    work = k.array(rows.slots + sizes.objectives, lanes=lanes)
    ends = k.array(m, columns)
    slopes = k.array(sizes.objectives, columns)
    starts = state.starts.viewed(m)
    state.starts = k.scratch(1, m, lanes=lanes)
    tangents = _TangentWriter(state, rows, lanes)
    count = state.blocks
    for vector in k.range((count + lanes - 1) // lanes):
        for lane, j in _each_lane(k, vector, lanes, count):
            for i in state.each():
                state.starts.viewed(lanes)[i, lane] = starts[j, i]
        steps = tangents.begin(0)
        for column in k.range(columns):
            tangents.begin_panel(work[column], initial[column])
        first = state.edges[vector * lanes]
        for i in k.range(steps):
            tangents.step_state(first + i)
            weights = state.quadrature(i, steps)
            # A test in each row slows a small model by a quarter; a second loop doubles the code.
            for column in k.range(first_forced):
                tangents.step(work[column], dp[column], False, weights)
            for column in k.range(first_forced, columns):
                tangents.step(work[column], dp[column], True, weights)
        for lane, j in _each_lane(k, vector, lanes, count):
            for column in k.range(columns):
                numbers = work[column].viewed(lanes)
                for i in state.each():
                    ends[j, i, column] = numbers[i, lane]
                for i in state.each(sizes.objectives):
                    mean = numbers[rows.slots + i, lane] * (1.0 / k.value(steps))
                    slopes[j, i, column] = mean


def pull_back(k: Builder, sizes: Sizes, program: Program, rows: Rows) -> None:
    """Write the transpose of `propagate`, which takes costates back through each block."""
    state = StepWriter(k, sizes, program, rows.small)
    costates = k.array(sizes.state)
    weights = k.array(sizes.objectives)
    gradients = k.array(sizes.parameters)
    history = k.array(sizes.state)
    coefficients = state.coefficients(rows)
    adjoint = AdjointWriter(state, rows, coefficients)
    seeds = k.scratch(len(sizes.weights), sizes.objectives)
    for j in k.range(state.blocks):
        steps = state.begin(j)
        state.copy(history[0], state.u)
        for i in k.range(steps - 1):
            state.step(state.edges[j] + i, coefficients)
            state.copy(history[i + 1], state.u)
        for count in k.range(steps):
            i = steps - 1 - count
            state.copy(state.u, history[i])
            state.step(state.edges[j] + i, coefficients)
            quadrature = state.quadrature(i, steps)
            for s, share in enumerate(quadrature):
                for o in state.each(sizes.objectives):
                    seeds[s, o] = share * weights[j, o] / steps
            adjoint.step(costates[j], gradients[j], seeds, quadrature)
