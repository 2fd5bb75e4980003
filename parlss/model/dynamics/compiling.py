"""From Python functions to compiled dynamics that give the same values and derivatives."""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from parlss.compiler.arrays.trace import trace_arrays
from parlss.compiler.front.trace import Subject, trace
from parlss.compiler.llvm.compiler import FORBIDDEN, can_compile
from parlss.compiler.scalars.code import code_of
from parlss.core.arrays import Array
from parlss.core.errors import ParlssError, describe
from parlss.core.findings import Finding
from parlss.model.dynamics.array_equations import equations_of
from parlss.model.dynamics.blockwise import Blockwise
from parlss.model.dynamics.compiled import Compiled
from parlss.model.dynamics.derivative_check import with_right_derivatives
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.dynamics.fidelity import agrees_at_start
from parlss.model.dynamics.interpreted import Interpreted

# Variables from which whole arrays are about as fast as single numbers, whose second derivatives
# can take a minute to compile; the same with a spectral step; and entries of the parameters.
LARGE, LARGE_IF_SPECTRAL, MANY_PARAMETERS = 512, 200, 4096


def compile_faithfully(
    subject: Subject, plain: Interpreted, varied: Sequence[str], u0: Array
) -> tuple[Dynamics, list[Finding]] | str:
    """Or the reason why not. It traces on every call, as a global may have changed."""
    if not can_compile():
        return FORBIDDEN
    ways = [_by_arrays, _by_numbers] if _is_large(subject, len(u0)) else [_by_numbers]
    attempts: list[Callable[[], Dynamics]] = [
        partial(way, subject, plain, plain.layout.entries(varied), thorough)
        for way in ways
        for thorough in (False, True)
    ]
    for attempt in attempts:
        try:
            compiled = attempt().replace(dt=plain.dt)
            reason = "its trace gives other values than it does, as a try/except can make it"
            if agrees_at_start(compiled, u0):
                if checked := with_right_derivatives(compiled, plain, varied, u0):
                    return checked
                reason = "its trace has other derivatives than its own differences show"
        except ParlssError:
            raise
        except Exception as error:
            reason = describe(error).removeprefix("Untraceable: ")
    return reason


def _is_large(subject: Subject, size: int) -> bool:
    if size >= LARGE or subject.parameters >= MANY_PARAMETERS:
        return True
    if size < LARGE_IF_SPECTRAL:
        return False
    for thorough in (False, True):
        with contextlib.suppress(Exception):  # the trace by numbers says why, if it fails too
            return trace_arrays(subject, np.arange(0), thorough).has_transforms()
    return False


def _by_arrays(subject: Subject, plain: Interpreted, varied: Array, thorough: bool) -> Dynamics:
    equations = equations_of(trace_arrays(subject, varied, thorough))
    dynamics = Blockwise(equations, plain)

    def pattern() -> Array:
        with contextlib.suppress(Exception):  # then every entry is stored, which is as right
            return _by_numbers(subject, plain, varied, thorough).pattern()
        return dynamics.pattern()

    return dynamics.replace(read_entries=equations.read_entries, pattern=pattern)


def _by_numbers(subject: Subject, plain: Interpreted, varied: Array, thorough: bool) -> Dynamics:
    code = code_of(trace(subject, thorough), plain.layout.size, varied)
    return Compiled(code, plain, plain.is_flow).replace(read_entries=code.read_entries)
