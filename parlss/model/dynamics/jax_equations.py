"""From a user's JAX functions to one function of flat arrays, in double precision."""

import functools
import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np

from parlss.core import nesting
from parlss.core.arrays import Array
from parlss.core.errors import InputError, describe
from parlss.core.layout import Layout, Parameters
from parlss.model.behaviour import Watched
from parlss.model.dynamics import jax_programs
from parlss.model.dynamics.jax_blocks import JaxBlocks, compiled
from parlss.model.signature import Signed

FLOPS_PER_NANOSECOND = 4.0
_DOUBLE = 'call jax.config.update("jax_enable_x64", True) before making any array'


def _flatten_parameters(p: Parameters) -> tuple[list[Any], tuple[str, ...]]:
    return list(vars(p).values()), tuple(vars(p))


def _rebuild_parameters(names: tuple[str, ...], values: Any) -> Parameters:
    return Parameters(dict(zip(names, values, strict=True)))


# So that p can be an argument of a function under `jax.jit`, `vmap` or `checkpoint`.
for _kind in (Parameters, Watched):
    jax.tree_util.register_pytree_node(_kind, _flatten_parameters, _rebuild_parameters)


def in_jax(signed: Signed) -> Signed:
    """Wrap a function, so that it gets its state as a JAX array and may return a list."""

    def function(u: Any, p: Any, t: Any) -> Any:
        return jnp.asarray(signed(jnp.asarray(u), p, t))

    return Signed(signed.label, function, takes_time=True, size=signed.size)


def require_double_precision() -> None:
    if jnp.zeros(1).dtype != np.float64:
        raise InputError(f"JAX is in single precision, which shadowing would lose; {_DOUBLE}")


def namespace(layout: Layout, flat: Any) -> Parameters:
    flat = jnp.asarray(flat)
    return Parameters(
        {x: nesting.nested(layout.plan(x), flat[at]) for x, at in layout.slices.items()}
    )


class Equations:
    """Traces f and the objectives as they are now. Equal traces share what JAX has compiled."""

    has_jumps = has_kinks = True  # for all that is known
    stretches_steps = True
    overhead = 1000.0  # nanoseconds of a step in XLA

    def __init__(self, functions: Sequence[Signed], u0: Array, layout: Layout, p: Array) -> None:
        def evaluate(u: Any, p: Any, t: Any) -> Any:
            given = u.reshape(u0.shape), namespace(layout, p), t
            f, *objectives = (jnp.ravel(x(*given)) for x in functions)
            return f.astype(float), jnp.concatenate([jnp.zeros(0), *objectives])

        example = u0.ravel(), p, np.float64(0.0)
        program = _traced(evaluate, example)
        self._layout = layout
        time = program.jaxpr.invars[-1]
        used = [x for operation in program.eqns for x in operation.invars]
        self.reads_time = any(x is time for x in used)
        self._evaluate = jax.extend.core.jaxpr_as_fun(program)
        self._values = compiled(self._evaluate)
        self._lowered = self._values.lower(*example)
        flops = (self._lowered.cost_analysis() or {}).get("flops", 0.0)
        self.cost = float(flops) / FLOPS_PER_NANOSECOND
        programs = [program, *self._differentiate(program, example)]
        self.fingerprint = " ".join(map(jax_programs.digest, programs))
        # What a callback calls is not in the program, so such a model shares nothing.
        self.is_transparent = not any(jax_programs.uses(x, "callback", "ffi") for x in programs)
        self.size = u0.size
        self.objectives = sum(function.size for function in functions[1:])
        self._blocks = _blocks_of(self) if self.is_transparent else self.both_kinds_of_blocks()

    def _differentiate(self, program: Any, example: tuple[Any, ...]) -> list[Any]:
        """Find out which derivatives JAX can take, and give the programs of those.

        They hold the model's own derivative rules, which its values do not show.
        """
        self.has_adjoint = True
        self.why_no_curvature = ""
        if not jax_programs.uses(program, "custom", "while", "callback", "ffi"):
            return []
        if jax_programs.uses(program, "custom_vjp"):
            self._evaluate = jax_programs.with_tangents(self._evaluate)
        tangent = jax_programs.forwards(self._evaluate)
        derivatives = [
            tangent,
            jax_programs.backwards(self._evaluate),
            jax_programs.forwards(tangent),
            jax_programs.backwards(tangent),
        ]
        programs = [jax_programs.trace_or_error(x, example) for x in derivatives]
        errors = [x if isinstance(x, Exception) else None for x in programs]
        if errors[0]:
            raise InputError(f"JAX cannot differentiate the model: {_with_remedy(errors[0])}")
        self.has_adjoint = not errors[1]
        if error := next(filter(None, errors), None):
            self.why_no_curvature = f"JAX cannot take them here: {_with_remedy(error)}"
        return [x for x, error in zip(programs, errors, strict=True) if not error]

    def earlier_fingerprint(self) -> str:
        return hashlib.sha256(self._lowered.as_text().encode()).hexdigest()

    def blocks(self, discrete: bool) -> JaxBlocks:
        return self._blocks[discrete]

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Equations) and other.fingerprint == self.fingerprint

    def both_kinds_of_blocks(self) -> dict[bool, JaxBlocks]:
        """Make the blocks for RK4 (under False), and for steps that apply f itself (True)."""
        seconds = 1e-9 * (self.overhead + 4 * self.cost)
        return {x: JaxBlocks(self._evaluate, self.objectives, x, seconds) for x in (False, True)}

    def for_numpy(self, functions: Sequence[Signed]) -> list[Signed]:
        """Give the same functions, compiled, for the differences that check JAX's derivatives."""

        firsts = np.cumsum([0, *(function.size for function in functions[1:])])

        def value(index: int, u: Array, p: Parameters, t: float) -> Array:
            f, objectives = self._values(u.ravel(), self._layout.flatten(vars(p)), np.float64(t))
            if not index:
                return np.asarray(f).reshape(u.shape)
            return np.asarray(objectives)[firsts[index - 1] : firsts[index]]

        return [replace(x, function=functools.partial(value, i)) for i, x in enumerate(functions)]


_blocks_of = functools.lru_cache(maxsize=8)(Equations.both_kinds_of_blocks)


def _with_remedy(error: Exception) -> str:
    cause = describe(error).splitlines()[0].partition(". ")[0]
    if "while_loop" in cause:
        return f"{cause}; give the loop a fixed count with lax.scan, or use lax.custom_root"
    if "callback" in cause.lower():
        return f"{cause}; give the callback a custom_jvp, or call it with the time alone"
    return f"{cause}; give a custom derivative as a custom_jvp, not as a custom_vjp"


def _traced(evaluate: Callable[..., Any], example: tuple[Any, ...]) -> Any:
    try:
        traced = jax.make_jaxpr(evaluate)(*example)
    except Exception as error:
        raise InputError(
            f"JAX cannot trace the model: {describe(error).splitlines()[0]}; use jax.numpy "
            'throughout, with jnp.where for each `if`, or drop backend="jax"'
        ) from error
    if jax_programs.loses_precision(traced):
        raise InputError(
            "part of the model is in single precision, which shadowing would lose; "
            f"{_DOUBLE}, and drop each dtype of float32"
        )
    return traced
