"""From Python functions to compiled dynamics that give the same values and derivatives."""

from collections.abc import Sequence

from parlss.arrays import Array
from parlss.errors import ParlssError, describe
from parlss.findings import Finding
from parlss.model.compiled import Compiled
from parlss.model.derivative_check import with_right_derivatives
from parlss.model.fidelity import agrees_at_start
from parlss.model.interpreted import Interpreted
from parlss.native.compiler import FORBIDDEN, can_compile
from parlss.tracing.code import code_of
from parlss.tracing.trace import Subject, trace


def compile_faithfully(
    subject: Subject, plain: Interpreted, varied: Sequence[str], u0: Array, is_flow: bool
) -> tuple[Compiled, list[Finding]] | str:
    """Or the reason why not. It traces on every call, as a global may have changed."""
    if not can_compile():
        return FORBIDDEN
    layout = plain.layout
    for thorough in (False, True):
        try:
            code = code_of(trace(subject, thorough), layout.size, layout.entries(varied))
            compiled = Compiled(code, plain, is_flow).replace(dt=plain.dt, subject=subject)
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
