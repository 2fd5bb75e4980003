"""Reads a traced JAX program (a jaxpr): what is in it, and which derivatives JAX can take of it."""

import hashlib
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# f(u, p, t), which gives du/dt and the objectives.
Evaluate = Callable[..., Any]


def _inner_programs(operation: Any) -> Iterator[Any]:
    for value in operation.params.values():
        parts = value if isinstance(value, tuple | list) else [value]
        yield from (part for part in parts if hasattr(part, "eqns"))


def operations(program: Any) -> Iterator[Any]:
    """Yield every operation of the program, with those inside its loops, branches and calls."""
    for operation in program.eqns:
        yield operation
        for inner in _inner_programs(operation):
            yield from operations(inner)


def uses(program: Any, *words: str) -> bool:
    """Tell whether the name of any operation has one of these words in it."""
    names = {operation.primitive.name for operation in operations(program)}
    return any(word in name for word in words for name in names)


def _constants(program: Any) -> Iterator[Any]:
    yield from getattr(program, "consts", ())
    operands = [x for operation in program.eqns for x in operation.invars]
    results = getattr(program, "jaxpr", program).outvars
    yield from (x.val for x in [*operands, *results] if hasattr(x, "val"))
    for operation in program.eqns:
        for inner in _inner_programs(operation):
            yield from _constants(inner)


def digest(program: Any) -> str:
    """Hash the program's operations, and the constants that its text leaves out."""
    text = re.sub(r"0x[0-9a-f]+| at \S+:\d+", "", str(program))  # they differ between processes
    found = hashlib.sha256(text.encode())
    for constant in _constants(program):
        if jnp.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key):
            constant = jax.random.key_data(constant)
        found.update(np.asarray(constant).tobytes())
    return found.hexdigest()


def loses_precision(program: Any) -> bool:
    """Tell whether a double that varies is rounded to fewer bits.

    A mean of booleans is in single precision, but it is a count, with no digits to lose.
    """
    for operation in operations(program):
        if operation.primitive.name == "convert_element_type":
            (source,) = operation.invars
            is_constant = hasattr(source, "val") or source.aval.weak_type
            if not is_constant and _bits(source) == 64 and 0 < _bits(operation.outvars[0]) < 64:
                return True
    return False


def _bits(variable: Any) -> int:
    """Give the bits of a real number, or of a complex one's parts, and 0 for anything else."""
    kind = variable.aval.dtype
    return jnp.finfo(kind).bits if jnp.issubdtype(kind, jnp.inexact) else 0


def forwards(evaluate: Evaluate) -> Evaluate:
    """Make the function's tangent along (u, p) itself, as a function of the same arguments."""
    return lambda u, p, t: jax.jvp(lambda *x: evaluate(*x, t), (u, p), (u, p))[1]


def backwards(evaluate: Evaluate) -> Evaluate:
    """Make a function of (u, p, t) that pulls this one's own values back to (u, p)."""

    def pulled_back(u: Any, p: Any, t: Any) -> Any:
        values, pull_back = jax.vjp(lambda *x: evaluate(*x, t), u, p)
        return pull_back(values)

    return pulled_back


def trace_or_error(evaluate: Evaluate, example: tuple[Any, ...]) -> Any:
    """Give the function's program, or the exception that tracing it raised."""
    try:
        program = jax.make_jaxpr(evaluate)(*example)
    except Exception as error:
        return error
    if uses(program, "custom_lin"):  # JAX traces this, and fails only when it compiles it
        return TypeError("the forward rule of a custom_vjp calls a custom_vjp")
    return program


def with_tangents(evaluate: Evaluate) -> Evaluate:
    """Wrap the function with a tangent that is the transpose of its adjoint.

    JAX has no tangent of its own for a function that uses `custom_vjp`.
    """
    wrapped = jax.custom_jvp(evaluate)

    @wrapped.defjvp
    def tangent(given: Any, changes: Any) -> Any:
        u, p, t = given
        values, pull_back = jax.vjp(lambda *x: evaluate(*x, t), u, p)
        push_forward = jax.vjp(pull_back, jax.tree.map(jnp.zeros_like, values))[1]
        return values, push_forward(changes[:2])[0]

    return wrapped
