"""From Python functions to compiled dynamics that give the same values and derivatives."""

from collections.abc import Callable, Sequence
from functools import partial

from parlss.array_tracing.trace import trace_arrays
from parlss.arrays import Array
from parlss.errors import ParlssError, describe
from parlss.findings import Finding
from parlss.model.array_equations import equations_of
from parlss.model.blockwise import Blockwise
from parlss.model.compiled import Compiled
from parlss.model.derivative_check import with_right_derivatives
from parlss.model.dynamics import Dynamics
from parlss.model.fidelity import agrees_at_start
from parlss.model.interpreted import Interpreted
from parlss.native.compiler import FORBIDDEN, can_compile
from parlss.tracing.code import code_of
from parlss.tracing.trace import Subject, trace

# Variables from which a model is traced an array at a time, if it can be. Number by number, a
# stencil runs faster, but a spectral step of this size takes five seconds to get ready.
LARGE_STATE = 200


def compile_faithfully(
    subject: Subject, plain: Interpreted, varied: Sequence[str], u0: Array
) -> tuple[Dynamics, list[Finding]] | str:
    """Or the reason why not. It traces on every call, as a global may have changed."""
    if not can_compile():
        return FORBIDDEN
    ways = [_by_arrays, _by_numbers] if len(u0) >= LARGE_STATE else [_by_numbers]
    attempts: list[Callable[[], Dynamics]] = [
        partial(way, subject, plain, plain.layout.entries(varied), thorough)
        for way in ways
        for thorough in (False, True)
    ]
    for attempt in attempts:
        try:
            compiled = attempt().replace(dt=plain.dt, subject=subject)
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


def _by_arrays(subject: Subject, plain: Interpreted, varied: Array, thorough: bool) -> Dynamics:
    equations = equations_of(trace_arrays(subject, varied, thorough))
    return Blockwise(equations, plain).replace(read_entries=equations.read_entries)


def _by_numbers(subject: Subject, plain: Interpreted, varied: Array, thorough: bool) -> Dynamics:
    code = code_of(trace(subject, thorough), plain.layout.size, varied)
    return Compiled(code, plain, plain.is_flow).replace(read_entries=code.read_entries)
