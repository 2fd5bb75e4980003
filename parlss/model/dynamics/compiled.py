"""The dynamics of a traced model: exact derivatives from compiled kernels."""

from typing import Any

import numpy as np

from parlss.compiler.llvm.builder import aligned_zeros
from parlss.compiler.llvm.compiler import Kernel, vector_lanes
from parlss.compiler.llvm.householder import padded
from parlss.compiler.scalars import kernels
from parlss.compiler.scalars.carrying import carry
from parlss.compiler.scalars.curvature import curvature, tape_widths
from parlss.core.arrays import Array
from parlss.model.dynamics.compiled_steps import CompiledSteps
from parlss.model.dynamics.dynamics import Carried, Curvature

# Columns of second derivatives. More overflow the first-level cache, and LLVM makes slow code of
# widths in between.
PANELS = (4, 8, 16)
NARROWEST = 4  # panel of tangents; more columns go in whole vectors


def _panels(matrix: Array, first: int, panels: int, lanes: int) -> Array:
    """The matrix, starting at column `first`, as (panels, rows, lanes)."""
    filled = np.zeros((len(matrix), panels * lanes))
    filled[:, first : first + matrix.shape[1]] = matrix
    return np.ascontiguousarray(filled.reshape(-1, panels, lanes).swapaxes(0, 1))


def _in_panels(array: Array, panels: int, lanes: int) -> Array:
    """(blocks, panels, …, lanes) for an array (blocks, …, columns), filled up with zeros."""
    filled = np.zeros((*array.shape[:-1], panels * lanes))
    filled[..., : array.shape[-1]] = array
    return np.ascontiguousarray(np.moveaxis(filled.reshape(*filled.shape[:-1], -1, lanes), -2, 1))


class Compiled(CompiledSteps):
    pulls_back = True
    carries = True

    def _differentiate(self, kernel: Kernel, *arguments: Any) -> None:
        self.replace(parameters=self.parameters + self.nudge).run(kernel, *arguments)

    def _derivative_kernel(self, write: Any, *details: Any) -> Kernel:
        code = self.code
        return code.kernel(write, self.discrete, code.coefficients, code.rows, *details)

    def propagate(
        self,
        starts: Array,
        edges: Array,
        v: Array,
        dp: Array,
        known: tuple[Array, Array] | None = None,
    ) -> tuple[Array, Array]:
        lengths = edges[1:] - edges[:-1]
        is_even = not np.ndim(self.dt) and not np.count_nonzero(lengths[:-1] - lengths[0])
        suits_lanes = self.code.rows.small and not self.code.reads_time and not self.discrete
        if is_even and suits_lanes:
            return self._by_block(starts, edges, v, dp)
        return self._by_column(starts, edges, v, dp)

    def _by_block(self, starts: Array, edges: Array, v: Array, dp: Array) -> tuple[Array, Array]:
        """A small model has too few columns to fill a vector, and waits on its state's steps.

        Only the last block may have another length.
        """
        count = len(starts)
        columns = v.shape[1]
        first_forced = columns - dp.shape[1]
        lanes = vector_lanes()
        kernel = self._derivative_kernel(kernels.propagate_in_lanes, lanes)
        work = aligned_zeros((columns, self.code.rows.slots + self.objectives, lanes))
        inputs = np.ascontiguousarray(v.T, dtype=float), _panels(dp, first_forced, columns, 1)
        arguments = columns, first_forced, *inputs, work
        ends = np.empty((count, self.size, columns))
        slopes = np.empty((count, self.objectives, columns))
        even = count - int(edges[-1] - edges[-2] != edges[1] - edges[0])
        self._differentiate(kernel, starts, edges[: even + 1], *arguments, ends, slopes)
        if even < count:
            self._differentiate(
                kernel, starts[even:], edges[even:], *arguments, ends[even:], slopes[even:]
            )
        return ends, slopes

    def _by_column(self, starts: Array, edges: Array, v: Array, dp: Array) -> tuple[Array, Array]:
        kernel, width, arguments = self._in_columns(v, dp)
        ends = np.empty((len(starts), self.size, width))
        slopes = np.empty((len(starts), self.objectives, width))
        self._differentiate(kernel, starts, edges, *arguments, ends, slopes)
        return ends[..., : v.shape[1]], slopes[..., : v.shape[1]]

    def _in_columns(self, v: Array, dp: Array) -> tuple[Kernel, int, list[Any]]:
        """The tangent kernel, the columns of its whole panels, and its arguments before `ends`."""
        columns = v.shape[1]
        first_forced = columns - dp.shape[1]
        lanes = NARROWEST if columns <= NARROWEST else vector_lanes()
        panels = -(-columns // lanes)
        work = aligned_zeros((panels, self.code.rows.slots + self.objectives, lanes))
        inputs = _panels(v, 0, panels, lanes), _panels(dp, first_forced, panels, lanes)
        forced_panel = first_forced // lanes if dp.shape[1] else panels
        kernel = self._derivative_kernel(kernels.propagate, lanes)
        return kernel, panels * lanes, [panels, forced_panel, *inputs, work]

    def carry(self, states: Array, edges: Array, frame: Array, dp: Array, keeps: bool) -> Carried:
        m, columns = frame.shape
        count = len(edges) - 1
        directions = columns - dp.shape[1]
        propagate, width, arguments = self._in_columns(frame, dp)
        kernel = self.code.kernel(carry, self.discrete, propagate, width // arguments[0])
        scales = self.local_scales(states)
        slopes = np.empty((count, self.objectives, width))
        triangles = np.empty((count, directions, width))
        frames = np.empty((count if keeps else 1, m, width))
        moving = aligned_zeros((padded(m), width))
        moving[:m, :columns] = frame
        arguments += [slopes]
        arguments += (
            [m, np.ascontiguousarray(scales)] if scales.strides[0] else [0, scales[0].copy()]
        )
        arguments += [directions, triangles, m * keeps, frames]
        arguments += [directions, moving, np.zeros((directions, padded(m) + 2))]
        self._differentiate(kernel, states, edges, *arguments)
        return Carried(*(x[..., :columns] for x in (triangles, slopes, frames)))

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
        self._differentiate(kernel, starts, edges, costates, weights, gradients, history)
        return costates, gradients

    def curvature(
        self, starts: Array, edges: Array, columns: Array, stretches: Array | None, costates: Array
    ) -> tuple[Curvature, Array]:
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
        self._differentiate(kernel, starts, edges, *inputs, mixed, *vars(found).values(), *tape)
        pulled_back = [np.moveaxis(panels, 1, 2).reshape(n, m, -1) for panels in inputs[2::3]]
        return found, np.concatenate(pulled_back, axis=2)[..., :count]

    def pattern(self) -> Array:
        return self.code.pattern
