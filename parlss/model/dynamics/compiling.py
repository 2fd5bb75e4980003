"""From Python functions to compiled dynamics that give the same values and derivatives."""

import contextlib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from parlss.compiler.arrays.trace import trace_arrays
from parlss.compiler.front.trace import Subject, trace
from parlss.compiler.llvm.compiler import FORBIDDEN, can_compile
from parlss.compiler.scalars.code import code_of
from parlss.core.arrays import Array
from parlss.core.errors import ParlssError, describe
from parlss.core.findings import Finding
from parlss.model.dynamics.array_equations import equations_of
from parlss.model.dynamics.blockwise import blockwise_dynamics
from parlss.model.dynamics.compiled import compiled_dynamics
from parlss.model.dynamics.derivative_check import with_right_derivatives
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.dynamics.fidelity import agrees_at_start
from parlss.model.dynamics.hoisted import hoisted_dynamics

# A model is traced by whole arrays from LARGE variables on, from LARGE_IF_SPECTRAL if it has
# Fourier transforms, or from MANY_PARAMETERS entries. Arrays are then about as fast as single
# numbers, whose second derivatives can take a minute to compile.
LARGE, LARGE_IF_SPECTRAL, MANY_PARAMETERS = 512, 200, 4096


@dataclass(frozen=True)
class Compilation:
    """Holds a model's compiled dynamics, with what tracing it has shown."""

    dynamics: Dynamics
    read_entries: set[int]  # the entries of the parameters that the model reads
    findings: Sequence[Finding] = ()


def compile_faithfully(
    subject: Subject, plain: Dynamics, varied: Sequence[str], u0: Array
) -> Compilation | str:
    """Compile the functions of `plain`, or give the reason why they cannot be.

    It traces on every call, as a global may have changed.
    """
    if not can_compile():
        return FORBIDDEN
    ways = [_by_arrays, _by_numbers] if _is_large(subject, len(u0)) else [_by_numbers]
    for way, thorough in itertools.product(ways, (False, True)):
        try:
            traced = way(subject, plain, plain.layout.entries(varied), thorough)
            if not agrees_at_start(traced.dynamics, u0):
                reason = "its trace gives other values than it does, as a try/except can make it"
            elif checked := with_right_derivatives(traced.dynamics, varied, u0):
                return Compilation(checked[0], traced.read_entries, checked[1])
            else:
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


def _by_arrays(subject: Subject, plain: Dynamics, varied: Array, thorough: bool) -> Compilation:
    equations = equations_of(trace_arrays(subject, varied, thorough))
    dynamics = blockwise_dynamics(equations, plain)
    if parts := equations.parts:
        prelude, rest = (blockwise_dynamics(x, plain) for x in (parts.prelude, parts.rest))
        dynamics = hoisted_dynamics(dynamics, prelude, rest)

    def pattern() -> Array:
        with contextlib.suppress(Exception):  # then every entry is stored, which is as right
            return _by_numbers(subject, plain, varied, thorough).dynamics.pattern()
        return dynamics.pattern()

    derivatives = replace(dynamics.derivatives, pattern=pattern)
    return Compilation(replace(dynamics, derivatives=derivatives), equations.read_entries)


def _by_numbers(subject: Subject, plain: Dynamics, varied: Array, thorough: bool) -> Compilation:
    code = code_of(trace(subject, thorough), plain.layout.size, varied)
    return Compilation(compiled_dynamics(code, plain), code.read_entries)
