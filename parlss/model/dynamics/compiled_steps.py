"""The steps of a traced model: one trajectory, or several side by side in vector lanes."""

from typing import Any

import numpy as np

from parlss.compiler.llvm.builder import aligned_zeros
from parlss.compiler.llvm.compiler import Kernel, vector_lanes
from parlss.compiler.scalars import kernels
from parlss.compiler.scalars.code import Code
from parlss.core.arrays import Array
from parlss.model.dynamics.dynamics import Dynamics

# Trajectories side by side. A small model waits on each operation's result, so it gains from more.
LANES, SMALL_STATE = 16, 8


class CompiledSteps(Dynamics):
    exact = True
    is_transparent = True

    def __init__(self, code: Code, plain: Dynamics, is_flow: bool) -> None:
        self.code = code
        self.plain = plain
        self.parameters = plain.parameters
        self.discrete = plain.discrete
        self.has_field = self.stretches_steps = plain.has_field
        self.size = len(code.f)
        self.objectives = len(code.objectives)
        self.lanes = LANES if self.size <= SMALL_STATE else LANES // 2
        self.smooth = not code.has_jumps
        self.may_have_kinks = code.has_kinks
        self.is_flow = is_flow
        self.is_forced = code.reads_time
        self.dilates = is_flow and not code.reads_time

    def run(self, kernel: Kernel, starts: Array, edges: Array, *rest: Any) -> None:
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
        self.run(
            self.code.kernel(kernels.advance, self.discrete, self.code.values),
            starts,
            edges,
            ends,
            means,
        )
        return ends, means

    def orbit(self, u: Array, edges: Array) -> tuple[Array, Array]:
        states = np.empty((len(edges), self.size))
        states[0] = u
        means = np.empty((len(edges) - 1, self.objectives))
        kernel = self.code.kernel(kernels.advance, self.discrete, self.code.values)
        self.run(kernel, states, edges, states[1:], means)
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
            details = [lanes]
        states = aligned_zeros((len(edges), *u.shape))
        states[0] = u
        means = aligned_zeros((len(edges) - 1, self.objectives, lanes))
        by_vector = parameters.reshape(lanes // width, width, -1).swapaxes(1, 2)
        kernel = self.code.kernel(write, self.discrete, values, *details)
        self.replace(parameters=by_vector.copy()).run(kernel, states, edges, states[1:], means)
        return states[1:], means

    @property
    def cost(self) -> float:
        return self.code.values.size + 50.0 * self.code.values.calls

    @property
    def replica_seconds(self) -> float:
        # The lanes share instructions, but not calls, unless those are of the time alone.
        calls = self.code.values.calls / (self.lanes if self.is_forced else 1)
        shared = self.code.values.size * (LANES if self.size <= SMALL_STATE else LANES // 2) / 8
        return 1e-9 * (shared / self.lanes + 30.0 * calls) / (4 if self.discrete else 1)

    def fingerprint(self) -> str:
        return self.code.fingerprint
