"""A trace of whole arrays, as the equations of `Blockwise` dynamics. Equal ones share code."""

import threading

from parlss.compiler.arrays.blocks import ArrayBlocks
from parlss.compiler.arrays.trace import ArrayTrace
from parlss.compiler.front.graph import is_step
from parlss.compiler.llvm.operations import is_call

KEPT = 4
# These are the nanoseconds for each entry of plain arithmetic, of a call to a library's function,
# and of a multiply-add in a linear map.
ARITHMETIC, CALL, MULTIPLY_ADD = 0.2, 10.0, 0.1
_FREE = ("constant", "input", "table", "gather", "scatter")
_kept: dict[str, "ArrayEquations"] = {}
_lock = threading.Lock()


def equations_of(trace: ArrayTrace) -> "ArrayEquations":
    with _lock:
        key = trace.fingerprint
        found = _kept.pop(key) if key in _kept else ArrayEquations(trace)
        _kept[key] = found  # the most recently used comes last
        if len(_kept) > KEPT:
            del _kept[next(iter(_kept))]
    return found


class ArrayEquations:
    overhead = 100.0
    is_transparent = True
    has_adjoint = True
    why_no_curvature = ""
    stretches_steps = False  # so that one pass forwards gives both the tape and h

    def __init__(self, trace: ArrayTrace) -> None:
        g = trace.graph
        used = g.needed([trace.f, trace.objectives])
        kinds = set(map(g.kind, used))
        self.fingerprint = trace.fingerprint
        self.read_entries = trace.read_entries()
        self.reads_time = g.node("input t") in used
        self.has_jumps = "modulo" in kinds or any(map(is_step, kinds))
        self.has_kinks = self.has_jumps or "fabs" in kinds
        self.cost = 0.0
        for y in used:
            if g.kind(y) == "linear":
                self.cost += MULTIPLY_ADD * g.data_of(y)[0].cost
            elif g.kind(y) not in _FREE:
                self.cost += (CALL if is_call(g.kind(y)) else ARITHMETIC) * g.lengths[y]
        self._blocks = {discrete: ArrayBlocks(trace, discrete) for discrete in (False, True)}

    def earlier_fingerprint(self) -> None:
        return None

    def blocks(self, discrete: bool) -> ArrayBlocks:
        return self._blocks[discrete]
