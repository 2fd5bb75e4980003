"""The steps of a model that is traced by numbers: one trajectory, or several in vector lanes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parlss.compiler.llvm.builder import aligned_zeros
from parlss.compiler.llvm.compiler import Kernel, vector_lanes
from parlss.compiler.scalars import kernels
from parlss.compiler.scalars.code import Code
from parlss.core.arrays import Array
from parlss.model.dynamics.parts import Cost, Pair, Setting, Steps, Traits

# LANES trajectories go side by side if the state is small, and otherwise half as many. A small
# model waits on each operation's result, so it gains from more.
LANES, SMALL_STATE = 16, 8


def run_kernel(kernel: Kernel, at: Setting, starts: Array, edges: Array, *rest: Any) -> None:
    """Call a kernel with the arguments that all of them start with, and then the rest."""
    starts = np.ascontiguousarray(starts)
    edges = np.ascontiguousarray(edges, dtype=np.int64)
    lengths = np.array(at.clock.dt, dtype=float, ndmin=1)
    is_per_block = len(lengths) > 1
    blocks = len(edges) - 1
    kernel(blocks, edges, at.clock.start, lengths, is_per_block, at.parameters, starts, *rest)


@dataclass(frozen=True)
class CompiledSteps(Steps):
    code: Code
    takes_dt_per_block = True

    @property
    def size(self) -> int:
        return len(self.code.f)

    @property
    def objectives(self) -> int:
        return len(self.code.objectives)

    def advance(self, at: Setting, starts: Array, edges: Array) -> Pair:
        ends = np.empty(starts.shape)
        means = np.empty((len(starts), self.objectives))
        kernel = self.code.kernel(kernels.advance, at.is_discrete, self.code.values)
        run_kernel(kernel, at, starts, edges, ends, means)
        return ends, means

    def orbit(self, at: Setting, u: Array, edges: Array) -> Pair:
        states = np.empty((len(edges), self.size))
        states[0] = u
        means = np.empty((len(edges) - 1, self.objectives))
        kernel = self.code.kernel(kernels.advance, at.is_discrete, self.code.values)
        run_kernel(kernel, at, states, edges, states[1:], means)
        return states[1:], means

    def orbits(self, at: Setting, states: Array, edges: Array) -> Pair:
        values = self.code.values
        lanes = len(states)
        if kernels.fits_registers(values, self.size):
            width = min(lanes, vector_lanes())
            write = kernels.advance_in_turns
            kernel = self.code.kernel(write, at.is_discrete, values, width, lanes // width)
        else:
            width = lanes
            kernel = self.code.kernel(kernels.advance, at.is_discrete, values, lanes)
        path = aligned_zeros((len(edges), self.size, lanes))
        path[0] = states.T
        means = aligned_zeros((len(edges) - 1, self.objectives, lanes))
        by_vector = at.parameters.reshape(lanes // width, width, -1).swapaxes(1, 2)
        run_kernel(kernel, replace(at, parameters=by_vector.copy()), path, edges, path[1:], means)
        return path[1:].swapaxes(1, 2), means.swapaxes(1, 2)

    def cost(self, traits: Traits) -> Cost:
        program = self.code.values
        lanes = LANES if self.size <= SMALL_STATE else LANES // 2
        nanosecond = 1e-9 if traits.has_field else 1e-9 / 4  # a map has one stage, not four
        instructions = nanosecond * program.size * lanes / 8
        calls = nanosecond * 30.0 * program.calls
        # The lanes share instructions, but not calls, unless those are of the time alone.
        return Cost(
            nanoseconds=program.size + 50.0 * program.calls,
            lanes=lanes,
            own_seconds=0.0 if traits.is_forced else calls,
            shared_seconds=instructions + calls if traits.is_forced else instructions,
        )

    def fingerprint(self) -> str:
        return self.code.fingerprint
