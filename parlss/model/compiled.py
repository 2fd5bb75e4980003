"""The dynamics of a traced model: exact derivatives from compiled kernels."""

from typing import Any

import numpy as np

from parlss.arrays import Array
from parlss.model.dynamics import Curvature, Dynamics
from parlss.native.builder import aligned_zeros
from parlss.native.compiler import Kernel, vector_lanes
from parlss.tracing import kernels
from parlss.tracing.code import Code
from parlss.tracing.curvature import curvature, tape_widths
from parlss.tracing.trace import Subject

# Columns of second derivatives. More overflow the first-level cache, and LLVM makes slow code of
# widths in between.
PANELS = (4, 8, 16)
# Trajectories side by side. A small model waits on each operation's result, so it gains from more.
LANES, SMALL_STATE = 16, 8


def _panels(matrix: Array, first: int, panels: int, lanes: int) -> Array:
    """The matrix, starting at column `first`, as (panels, rows, lanes)."""
    padded = np.zeros((len(matrix), panels * lanes))
    padded[:, first : first + matrix.shape[1]] = matrix
    return np.ascontiguousarray(padded.reshape(-1, panels, lanes).swapaxes(0, 1))


def _in_panels(array: Array, panels: int, lanes: int) -> Array:
    """(blocks, panels, …, lanes) for an array (blocks, …, columns), filled up with zeros."""
    padded = np.zeros((*array.shape[:-1], panels * lanes))
    padded[..., : array.shape[-1]] = array
    return np.ascontiguousarray(np.moveaxis(padded.reshape(*padded.shape[:-1], -1, lanes), -2, 1))


class Compiled(Dynamics):
    exact = True
    pulls_back = True
    subject: Subject | None = None  # what was traced

    def __init__(self, code: Code, plain: Dynamics, is_flow: bool) -> None:
        self.code = code
        self.plain = plain
        self.parameters = plain.parameters
        self.discrete = plain.discrete
        self.has_field = plain.has_field
        self.size = len(code.f)
        self.objectives = len(code.objectives)
        self.lanes = LANES if self.size <= SMALL_STATE else LANES // 2
        self.smooth = not code.has_jumps
        self.may_have_kinks = code.has_kinks
        self.dilates = is_flow and not code.reads_time

    def _derivative_kernel(self, write: Any, *details: Any) -> Kernel:
        code = self.code
        return code.kernel(write, self.discrete, code.coefficients, code.rows, *details)

    def _run(self, kernel: Kernel, starts: Array, edges: Array, *rest: Any) -> None:
        starts = np.ascontiguousarray(starts)
        edges = np.ascontiguousarray(edges, dtype=np.int64)
        lengths = np.array(self.dt, dtype=float, ndmin=1)  # `stretched` gives one for each block
        kernel(
            len(edges) - 1,
            edges,
            self.start,
            lengths,
            len(lengths) > 1,
            self.parameters,
            starts,
            *rest,
        )

    def advance(self, starts: Array, edges: Array) -> tuple[Array, Array]:
        ends = np.empty(starts.shape)
        means = np.empty((len(starts), self.objectives))
        self._run(
            self.code.kernel(kernels.advance, self.discrete, self.code.values),
            starts,
            edges,
            ends,
            means,
        )
        return ends, means

    def orbit(self, u: Array, edges: Array) -> tuple[Array, Array]:
        if u.ndim > 1:
            return self._side_by_side(u, np.tile(self.parameters, (u.shape[1], 1)), edges)
        states = np.empty((len(edges), self.size))
        states[0] = u
        means = np.empty((len(edges) - 1, self.objectives))
        details = (1, True) if self.rounds_as_in_lanes else ()
        kernel = self.code.kernel(kernels.advance, self.discrete, self.code.values, *details)
        self._run(kernel, states, edges, states[1:], means)
        return states[1:], means

    def orbits(self, states: Array, parameters: Array, edges: Array) -> tuple[Array, Array]:
        rows = np.arange(self.lanes) % len(states)  # idle lanes repeat, as zeros could be slow
        found = self._side_by_side(states[rows].T, parameters[rows], edges)
        ends, means = (x[..., : len(states)].swapaxes(1, 2) for x in found)
        return ends, means

    def _side_by_side(self, u: Array, parameters: Array, edges: Array) -> tuple[Array, Array]:
        """`orbit` for u (state, lanes) and parameters (lanes, parameters)."""
        values = self.code.values
        lanes = width = len(parameters)
        if kernels.fits_registers(values, self.size):
            width = min(lanes, vector_lanes())
            write: Any = kernels.advance_in_turns
            details = [width, lanes // width]
        else:
            write = kernels.advance
            details = [lanes, True]
        states = aligned_zeros((len(edges), *u.shape))
        states[0] = u
        means = aligned_zeros((len(edges) - 1, self.objectives, lanes))
        by_vector = parameters.reshape(lanes // width, width, -1).swapaxes(1, 2)
        kernel = self.code.kernel(write, self.discrete, values, *details)
        self.replace(parameters=by_vector.copy())._run(kernel, states, edges, states[1:], means)
        return states[1:], means

    def propagate(
        self,
        starts: Array,
        edges: Array,
        v: Array,
        dp: Array,
        known: tuple[Array, Array] | None = None,
    ) -> tuple[Array, Array]:
        if starts.ndim > 2:
            return self._by_lane(starts, edges, v, dp)
        lengths = edges[1:] - edges[:-1]
        is_even = not np.ndim(self.dt) and (lengths[:-1] == lengths[0]).all()
        if not (is_even and self.code.rows.small) or self.code.reads_time or self.discrete:
            return self._by_column(starts, edges, v, dp)
        return self._by_block(starts, lengths, v, dp)

    def _by_block(self, starts: Array, lengths: Array, v: Array, dp: Array) -> tuple[Array, Array]:
        """A small model has too few columns to fill a vector, and waits on its state's steps.

        A last block of another length gets a vector to itself.
        """
        lanes = vector_lanes()
        even = len(starts) - int(lengths[-1] != lengths[0])
        padded = -(-even // lanes) * lanes
        rows = np.minimum(np.arange(padded + lanes * (len(starts) - even)), len(starts) - 1)
        edges = np.append(0, np.cumsum(lengths[rows[::lanes]]))
        side_by_side = starts[rows].reshape(-1, lanes, self.size).swapaxes(1, 2)
        ends, slopes = (
            x.transpose(0, 3, 1, 2).reshape(len(rows), *x.shape[1:3])
            for x in self._in_lanes(side_by_side, edges, v, dp)
        )
        for x in (ends, slopes):
            x[len(starts) - 1] = x[-1]
        return ends[: len(starts)], slopes[: len(starts)]

    def _by_lane(self, starts: Array, edges: Array, v: Array, dp: Array) -> tuple[Array, Array]:
        vectors = np.split(starts, max(1, starts.shape[2] // vector_lanes()), axis=2)
        found = [self._in_lanes(vector, edges, v, dp) for vector in vectors]
        ends, slopes = (np.concatenate(parts, axis=3) for parts in zip(*found, strict=True))
        return ends, slopes

    def _in_lanes(self, starts: Array, edges: Array, v: Array, dp: Array) -> list[Array]:
        """`propagate` for one vector of starts, (blocks, state, lanes)."""
        count, _, lanes = starts.shape
        columns = v.shape[1]
        first_forced = columns - dp.shape[1]
        kernel = self._derivative_kernel(kernels.propagate, lanes, True)
        work = aligned_zeros((columns, self.code.rows.slots + self.objectives, lanes))
        found = [np.empty((count, rows, columns, lanes)) for rows in (self.size, self.objectives)]
        inputs = _panels(v, 0, columns, 1), _panels(dp, first_forced, columns, 1)
        shared = self.replace(parameters=np.repeat(self.parameters, lanes))
        shared._run(kernel, starts, edges, columns, first_forced, *inputs, work, *found)
        return found

    def velocity(self, states: Array) -> tuple[Array, Array]:
        if states.ndim == 2:
            return super().velocity(states)
        found = super().velocity(states.swapaxes(1, 2).reshape(-1, self.size))
        f, J = (x.reshape(len(states), states.shape[2], -1).swapaxes(1, 2) for x in found)
        return f, J

    def _by_column(self, starts: Array, edges: Array, v: Array, dp: Array) -> tuple[Array, Array]:
        columns = v.shape[1]
        first_forced = v.shape[1] - dp.shape[1]
        lanes = 4 if columns <= 4 else 8  # wider panels overflow the first-level cache
        panels = -(-columns // lanes)
        kernel = self._derivative_kernel(kernels.propagate, lanes)
        work = aligned_zeros((panels, self.code.rows.slots + self.objectives, lanes))
        ends = np.empty((len(starts), self.size, panels * lanes))
        slopes = np.empty((len(starts), self.objectives, panels * lanes))
        inputs = _panels(v, 0, panels, lanes), _panels(dp, first_forced, panels, lanes)
        forced_panel = first_forced // lanes if dp.shape[1] else panels
        self._run(kernel, starts, edges, panels, forced_panel, *inputs, work, ends, slopes)
        return ends[..., :columns], slopes[..., :columns]

    def stretched(self, starts: Array, edges: Array, stretches: Array, tangents: bool) -> Array:
        return self.replace(dt=self.dt * (1 + stretches)).ends(starts, edges, tangents)

    def pull_back(
        self, starts: Array, edges: Array, costates: Array, weights: Array
    ) -> tuple[Array, Array]:
        costates = np.array(costates, order="C")
        weights = np.ascontiguousarray(weights)
        gradients = np.zeros((len(starts), len(self.parameters)))
        history = np.empty((np.diff(edges).max(), self.size))
        kernel = self._derivative_kernel(kernels.pull_back)
        self._run(kernel, starts, edges, costates, weights, gradients, history)
        return costates, gradients

    def curvature(
        self, starts: Array, edges: Array, columns: Array, stretches: Array | None, costates: Array
    ) -> Curvature:
        n, m, count = columns.shape
        second = self.code.second_order
        widths: tuple[int, ...] = ()
        inputs: list[Any] = []
        whole = count - count % PANELS[-1] if count % PANELS[-1] <= PANELS[-2] else count
        for part in filter(None, (range(whole), range(whole, count))):
            lanes = next((lanes for lanes in PANELS if lanes >= len(part)), PANELS[-1])
            panels = -(-len(part) // lanes)
            widths += (lanes,)
            inputs += [
                panels,
                *(
                    _in_panels(x[..., part.start : part.stop], panels, lanes)
                    for x in (columns, costates)
                ),
            ]
        kernel = self.code.kernel(curvature, self.discrete, second, widths, stretches is not None)
        mixed = np.zeros((n, m + 1))
        if stretches is not None:
            mixed[:, :m] = np.einsum("jik,jk->ji", columns, stretches)
            mixed[:, m] = np.einsum("jk,jk->j", stretches, stretches)
        found = Curvature(
            np.zeros((n, m)), np.zeros((n, m)), np.zeros((n, len(self.parameters))), np.zeros(n)
        )
        stages = int(np.diff(edges).max()) * (1 if self.discrete else 4)
        tape = [np.empty((stages, width)) for width in tape_widths(second)]
        tape.append(aligned_zeros((stages + 1, second.forward.slots, widths[0])))
        self._run(kernel, starts, edges, *inputs, mixed, *vars(found).values(), *tape)
        return found

    def pattern(self) -> Array:
        return self.code.pattern

    @property
    def cost(self) -> float:
        return self.code.values.size + 50.0 * self.code.values.calls

    def fingerprint(self) -> str:
        return self.code.fingerprint
