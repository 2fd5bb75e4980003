"""The dynamics of a model that is traced by numbers, with exact derivatives from its kernels."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parlss.compiler.llvm.builder import aligned_zeros
from parlss.compiler.llvm.compiler import Kernel, vector_lanes
from parlss.compiler.llvm.householder import padded
from parlss.compiler.scalars import kernels
from parlss.compiler.scalars.carrying import carry
from parlss.compiler.scalars.code import Code
from parlss.compiler.scalars.curvature import curvature, tape_widths
from parlss.core.arrays import Array
from parlss.model.dynamics.compiled_steps import CompiledSteps, run_kernel
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.dynamics.hoisted import hoisted_dynamics
from parlss.model.dynamics.parts import Carried, Curvature, Derivatives, Pair, Setting

# Second derivatives are carried in panels of these numbers of columns. Wider ones overflow the
# first-level cache, and LLVM makes slow code of widths in between.
PANELS = (4, 8, 16)
# So few tangents of a state beyond the first-level cache get a narrow panel. Any others go in whole
# vectors, as one more kernel takes longer to compile than their idle lanes do to run.
NARROWEST, CACHED_STATE = 4, 160


def _panels(matrix: Array, first: int, panels: int, lanes: int) -> Array:
    """Lay a matrix out as (panels, rows, lanes), starting at column `first`."""
    filled = np.zeros((len(matrix), panels * lanes))
    filled[:, first : first + matrix.shape[1]] = matrix
    return np.ascontiguousarray(filled.reshape(-1, panels, lanes).swapaxes(0, 1))


def _in_panels(array: Array, panels: int, lanes: int) -> Array:
    """Lay an array (blocks, …, columns) out as (blocks, panels, …, lanes), padded with zeros."""
    filled = np.zeros((*array.shape[:-1], panels * lanes))
    filled[..., : array.shape[-1]] = array
    return np.ascontiguousarray(np.moveaxis(filled.reshape(*filled.shape[:-1], -1, lanes), -2, 1))


def compiled_dynamics(code: Code, plain: Dynamics) -> Dynamics:
    """Make the compiled form of the Python functions in `plain`."""
    steps = CompiledSteps(code)
    traits = replace(
        plain.traits,
        is_forced=code.reads_time,
        is_compiled=True,
        is_transparent=True,
        may_jump=code.has_jumps,
        may_have_kinks=code.has_kinks,
    )
    whole = replace(plain, steps=steps, traits=traits, plain=plain)
    if not (parts := code.hoisted):
        return _with_code(whole, code)
    prelude = replace(whole, steps=CompiledSteps(parts.prelude), derivatives=_exact(parts.prelude))
    return hoisted_dynamics(whole, prelude, _with_code(whole, parts.rest))


def _with_code(dynamics: Dynamics, code: Code) -> Dynamics:
    steps = CompiledSteps(code)
    derivatives = replace(_exact(code), stretches_steps=dynamics.traits.has_field)
    return replace(dynamics, steps=steps, derivatives=derivatives, cost=steps.cost(dynamics.traits))


def _exact(code: Code) -> Derivatives:
    exact = _ExactDerivatives(code, len(code.f), len(code.objectives))
    return Derivatives(
        propagate=exact.propagate,
        pull_back=exact.pull_back,
        carry=exact.carry,
        curvature=exact.curvature,
        pattern=lambda: code.pattern,
    )


@dataclass(frozen=True)
class _ExactDerivatives:
    code: Code
    size: int
    objectives: int

    def _derivative_kernel(self, at: Setting, write: Any, *details: Any) -> Kernel:
        code = self.code
        return code.kernel(write, at.is_discrete, code.coefficients, code.rows, *details)

    def propagate(
        self, at: Setting, starts: Array, edges: Array, v: Array, dp: Array, known: Pair | None
    ) -> Pair:
        lengths = edges[1:] - edges[:-1]
        is_even = not np.ndim(at.clock.dt) and not np.count_nonzero(lengths[:-1] - lengths[0])
        suits_lanes = self.code.rows.small and not self.code.reads_time and not at.is_discrete
        if is_even and suits_lanes:
            return self._by_block(at, starts, edges, v, dp)
        return self._by_column(at, starts, edges, v, dp)

    def _by_block(self, at: Setting, starts: Array, edges: Array, v: Array, dp: Array) -> Pair:
        """Propagate with a block in each vector lane. Only the last may have another length.

        A small model has too few columns to fill a vector, and would wait on its state's steps.
        """
        count = len(starts)
        columns = v.shape[1]
        first_forced = columns - dp.shape[1]
        lanes = vector_lanes()
        kernel = self._derivative_kernel(at, kernels.propagate_in_lanes, lanes)
        work = aligned_zeros((columns, self.code.rows.slots + self.objectives, lanes))
        inputs = np.ascontiguousarray(v.T, dtype=float), _panels(dp, first_forced, columns, 1)
        arguments = columns, first_forced, *inputs, work
        ends = np.empty((count, self.size, columns))
        slopes = np.empty((count, self.objectives, columns))
        last_is_short = edges[-1] - edges[-2] != edges[1] - edges[0]
        even = count - 1 if last_is_short else count
        run_kernel(kernel, at, starts, edges[: even + 1], *arguments, ends, slopes)
        if even < count:
            run_kernel(
                kernel, at, starts[even:], edges[even:], *arguments, ends[even:], slopes[even:]
            )
        return ends, slopes

    def _by_column(self, at: Setting, starts: Array, edges: Array, v: Array, dp: Array) -> Pair:
        """Propagate with a column in each vector lane."""
        kernel, width, arguments = self._in_columns(at, v, dp)
        ends = np.empty((len(starts), self.size, width))
        slopes = np.empty((len(starts), self.objectives, width))
        run_kernel(kernel, at, starts, edges, *arguments, ends, slopes)
        return ends[..., : v.shape[1]], slopes[..., : v.shape[1]]

    def _in_columns(self, at: Setting, v: Array, dp: Array) -> tuple[Kernel, int, list[Any]]:
        """Give the tangent kernel, its panels' total width, and its arguments before `ends`."""
        columns = v.shape[1]
        first_forced = columns - dp.shape[1]
        is_narrow = columns <= NARROWEST and self.size > CACHED_STATE
        lanes = NARROWEST if is_narrow else vector_lanes()
        panels = -(-columns // lanes)
        work = aligned_zeros((panels, self.code.rows.slots + self.objectives, lanes))
        inputs = _panels(v, 0, panels, lanes), _panels(dp, first_forced, panels, lanes)
        forced_panel = first_forced // lanes if dp.shape[1] else panels
        kernel = self._derivative_kernel(at, kernels.propagate, lanes)
        return kernel, panels * lanes, [panels, forced_panel, *inputs, work]

    def carry(
        self, at: Setting, states: Array, edges: Array, frame: Array, dp: Array, keeps: bool
    ) -> Carried:
        m, columns = frame.shape
        count = len(edges) - 1
        directions = columns - dp.shape[1]
        propagate, width, arguments = self._in_columns(at, frame, dp)
        kernel = self.code.kernel(carry, at.is_discrete, propagate, width // arguments[0])
        scales = at.scales.at(states)
        slopes = np.empty((count, self.objectives, width))
        triangles = np.empty((count, directions, width))
        frames = np.empty((count if keeps else 1, m, width))
        moving = aligned_zeros((padded(m), width))
        moving[:m, :columns] = frame
        arguments += [slopes]
        # Each array follows its stride from block to block, which is 0 if all blocks share a row.
        if scales.strides[0]:
            arguments += [m, np.ascontiguousarray(scales)]
        else:
            arguments += [0, scales[0].copy()]
        arguments += [directions, triangles]
        arguments += [m if keeps else 0, frames]
        arguments += [directions, moving, np.zeros((directions, padded(m) + 2))]
        run_kernel(kernel, at, states, edges, *arguments)
        return Carried(*(x[..., :columns] for x in (triangles, slopes, frames)))

    def pull_back(
        self, at: Setting, starts: Array, edges: Array, costates: Array, weights: Array
    ) -> Pair:
        costates = np.array(costates, order="C")
        weights = np.ascontiguousarray(weights)
        gradients = np.zeros((len(starts), len(at.parameters)))
        history = np.empty((np.diff(edges).max(), self.size))
        kernel = self._derivative_kernel(at, kernels.pull_back)
        run_kernel(kernel, at, starts, edges, costates, weights, gradients, history)
        return costates, gradients

    def curvature(
        self,
        at: Setting,
        starts: Array,
        edges: Array,
        columns: Array,
        stretches: Array | None,
        costates: Array,
    ) -> tuple[Curvature, Array]:
        n, m, count = columns.shape
        second = self.code.second_order
        widths: tuple[int, ...] = ()
        inputs: list[Any] = []
        left_over = count % PANELS[-1]  # these get a narrower panel, if one holds them
        whole = count - left_over if left_over <= PANELS[-2] else count
        for part in filter(None, (range(whole), range(whole, count))):
            lanes = next((lanes for lanes in PANELS if lanes >= len(part)), PANELS[-1])
            panels = -(-len(part) // lanes)
            widths += (lanes,)
            inputs.append(panels)
            for array in (columns, costates):
                inputs.append(_in_panels(array[..., part.start : part.stop], panels, lanes))
        kernel = self.code.kernel(curvature, at.is_discrete, second, widths, stretches is not None)
        mixed = np.zeros((n, m + 1))
        if stretches is not None:
            mixed[:, :m] = np.einsum("jik,jk->ji", columns, stretches)
            mixed[:, m] = np.einsum("jk,jk->j", stretches, stretches)
        found = Curvature(
            np.zeros((n, m)), np.zeros((n, m)), np.zeros((n, len(at.parameters))), np.zeros(n)
        )
        stages = int(np.diff(edges).max()) * (1 if at.is_discrete else 4)
        tape = [np.empty((stages, width)) for width in tape_widths(second)]
        tape.append(aligned_zeros((stages + 1, second.forward.slots, widths[0])))
        run_kernel(kernel, at, starts, edges, *inputs, mixed, *vars(found).values(), *tape)
        pulled_back = [np.moveaxis(panels, 1, 2).reshape(n, m, -1) for panels in inputs[2::3]]
        return found, np.concatenate(pulled_back, axis=2)[..., :count]
