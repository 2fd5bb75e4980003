"""A trace of whole arrays, as the equations of `Blockwise` dynamics. Equal ones share code."""

import threading

from parlss.compiler.arrays.blocks import ArrayBlocks
from parlss.compiler.arrays.hoisting import cut
from parlss.compiler.arrays.trace import ArrayTrace
from parlss.compiler.front.graph import is_step
from parlss.compiler.scalars.hoisting import Cut

KEPT = 4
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

    def __init__(self, trace: ArrayTrace, may_cut: bool = True) -> None:
        g = trace.graph
        used = g.needed([trace.f, trace.objectives])
        kinds = set(map(g.kind, used))
        self.fingerprint = trace.fingerprint
        self.read_entries = trace.read_entries()
        self.reads_time = g.node("input t") in used
        self.has_jumps = "modulo" in kinds or any(map(is_step, kinds))
        self.has_kinks = self.has_jumps or "fabs" in kinds
        self.size, self.objectives = trace.size, trace.count
        self.cost = g.nanoseconds(used)
        self.parts: Cut[ArrayEquations] | None = None
        if may_cut and (found := cut(trace)):
            prelude, rest = ArrayEquations(found.prelude, False), ArrayEquations(found.rest, False)
            self.parts = Cut(prelude, rest, found.is_varied)
        self._blocks = {discrete: ArrayBlocks(trace, discrete) for discrete in (False, True)}

    def earlier_fingerprint(self) -> None:
        return None

    def blocks(self, discrete: bool) -> ArrayBlocks:
        return self._blocks[discrete]
