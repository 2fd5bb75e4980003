"""One block of a JAX model's steps, and its derivatives, as functions that JAX compiles.

The number of steps is an argument, so that each compiles once. JAX cannot reverse such a loop, so
`_reverse` keeps a tape and reverses it step by step.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from parlss.compiler.arrays.blocks import Span
from parlss.compiler.runge_kutta import rk4_step
from parlss.core.arrays import as_last_columns

# The fewest steps of a tape, which grows by doubling because each size compiles again.
LEAST_ROOM = 16
PANEL, COMPILING_SECONDS = 8, 0.5
# The ranks already fill the cores.
compiled = partial(jax.jit, compiler_options={"xla_cpu_multi_thread_eigen": False})


class JaxBlocks:
    """Compiles a block from `evaluate(u, p, t)`, which gives f and J for flat arrays.

    In its private methods, the columns of the tangents are along the first axis.
    """

    def __init__(
        self, evaluate: Callable[..., Any], objectives: int, discrete: bool, step_seconds: float
    ) -> None:
        self._evaluate = evaluate
        self._objectives = objectives
        self._discrete = discrete
        self._panel_seconds = PANEL * step_seconds
        self._seconds = defaultdict[tuple[int, int], float](float)  # nominal, for each shape
        self._advance_one = compiled(self._advance)
        self._advance_each = compiled(jax.vmap(self._advance, in_axes=(None, 0, 0)))
        self._propagated = compiled(self._propagate)
        self._pulled_back = compiled(self._pull_back, static_argnums=0)
        self._bent = compiled(self._bend)
        self._pulled_back_tangents = compiled(self._pull_back_tangents, static_argnums=0)

    def advance(self, span: Span, u: Any, p: Any) -> Any:
        return self._advance_one(span, u, p)

    def advance_each(self, span: Span, u: Any, p: Any) -> Any:
        return self._advance_each(span, u, p)

    def propagate(self, span: Span, u: Any, p: Any, v: Any, dp: Any) -> Any:
        """Carry the tangents in panels of one shape, until theirs has earned code of its own.

        JAX compiles anew for each shape, and a survey uses many shapes for a few steps each.
        """
        count = v.shape[1]
        panels = -(-count // PANEL)
        self._seconds[count, dp.shape[1]] += span.steps * panels * self._panel_seconds
        if self._seconds[count, dp.shape[1]] > COMPILING_SECONDS:
            return [np.asarray(x).T for x in self._propagated(span, u, p, v.T, dp.T)]
        padding = (0, panels * PANEL - count), (0, 0)
        rows = (np.split(np.pad(x.T, padding), panels) for x in (v, as_last_columns(dp, count)))
        found = [self._propagated(span, u, p, *panel) for panel in zip(*rows, strict=True)]
        return [np.vstack(parts)[:count].T for parts in zip(*found, strict=True)]

    def pull_back(self, span: Span, u: Any, p: Any, costate: Any, weights: Any) -> Any:
        return self._pulled_back(_room(span), span, u, p, costate, weights)

    def curvature(
        self, span: Span, u: Any, p: Any, columns: Any, stretches: Any, costates: Any
    ) -> Any:
        h = np.zeros_like(u) if stretches is None else self._bent(span, u, p, columns.T, stretches)
        found = self._pulled_back_tangents(_room(span), span, u, p, columns.T, costates.T)
        (in_start, pulled_back), in_given = found
        return h, in_start, *in_given, np.asarray(pulled_back).T

    def _step(self, span: Span, i: Any, u: Any, p: Any, stretch: Any = 0.0) -> tuple[Any, Any]:
        """Give the next state, and the step's mean objectives."""
        t = span.start + (span.first + i) * span.dt
        if self._discrete:
            return tuple(self._evaluate(u, p, t))

        def evaluate(x: Any, share: float) -> Any:
            return self._evaluate(x, p, t + span.dt * share)

        return rk4_step(evaluate, u, span.dt * (1 + stretch))

    def _advance(self, span: Span, u: Any, p: Any, stretch: Any = 0.0) -> tuple[Any, Any]:
        def step(i: Any, so_far: Any) -> Any:
            end, mean = self._step(span, i, so_far[0], p, stretch)
            return end, so_far[1] + mean

        end, total = jax.lax.fori_loop(0, span.steps, step, (u, jnp.zeros(self._objectives)))
        return end, total / span.steps

    def _propagate(self, span: Span, u: Any, p: Any, v: Any, dp: Any) -> tuple[Any, Any]:
        """Carry the tangents.

        Only the last columns are forced by dp, so the others skip the parameters.
        """
        unforced = len(v) - len(dp)

        def step(i: Any, so_far: Any) -> Any:
            u, free, forced, total = so_far
            moved = partial(self._step, span, i)
            free, slopes = jax.vmap(lambda x: jax.jvp(lambda u: moved(u, p), (u,), (x,))[1])(free)
            forced, more = jax.vmap(lambda x, y: jax.jvp(moved, (u, p), (x, y))[1])(forced, dp)
            return moved(u, p)[0], free, forced, total + jnp.vstack([slopes, more])

        start = u, v[:unforced], v[unforced:], jnp.zeros((len(v), self._objectives))
        _, free, forced, total = jax.lax.fori_loop(0, span.steps, step, start)
        return jnp.vstack([free, forced]), total / span.steps

    def _pull_back(self, room: int, span: Span, u: Any, p: Any, costate: Any, weights: Any) -> Any:
        step = partial(self._step, span)
        return _reverse(step, u, p, costate, weights / span.steps, span.steps, room)

    def _bend(self, span: Span, u: Any, p: Any, columns: Any, stretches: Any) -> Any:
        """Sum the end's second derivatives along each column, with its stretch."""

        def along(column: Any, stretch: Any) -> Any:
            def end(s: Any) -> Any:
                return self._advance(span, u + s * column, p, s * stretch)[0]

            return jax.jvp(lambda s: jax.jvp(end, (s,), (1.0,))[1], (0.0,), (1.0,))[1]

        return jax.vmap(along)(columns, stretches).sum(axis=0)

    def _pull_back_tangents(
        self, room: int, span: Span, u: Any, p: Any, columns: Any, costates: Any
    ) -> Any:
        """Give the gradients of Σ costates · tangents, in (u, columns) and in (p, the stretch)."""

        def step(i: Any, state: Any, given: Any) -> Any:
            end, tangent = jax.linearize(lambda u: self._step(span, i, u, *given)[0], state[0])
            return (end, jax.vmap(tangent)(state[1])), ()

        last = jnp.zeros_like(u), costates
        return _reverse(step, (u, columns), (p, 0.0), last, (), span.steps, room)


def _room(span: Span) -> int:
    return max(LEAST_ROOM, 1 << (span.steps - 1).bit_length())


def _reverse(
    step: Callable[..., Any], start: Any, given: Any, last: Any, weights: Any, steps: Any, room: int
) -> Any:
    """Differentiate a loop of steps backwards, with a tape that has `room` for them.

    It gives the gradients, in `start` and in `given`, of `last` · the final state plus `weights` ·
    each step's second value.
    """

    def record(i: Any, so_far: Any) -> Any:
        state, tape = so_far
        tape = jax.tree.map(lambda rows, x: rows.at[i].set(x), tape, state)
        return step(i, state, given)[0], tape

    empty = jax.tree.map(lambda x: jnp.zeros((room, *x.shape)), start)
    tape = jax.lax.fori_loop(0, steps, record, (start, empty))[1]

    def undo(done: Any, so_far: Any) -> Any:
        i = steps - 1 - done
        state = jax.tree.map(lambda rows: rows[i], tape)
        costate, gradient = jax.vjp(partial(step, i), state, given)[1]((so_far[0], weights))
        return costate, jax.tree.map(jnp.add, so_far[1], gradient)

    return jax.lax.fori_loop(0, steps, undo, (last, jax.tree.map(jnp.zeros_like, given)))
