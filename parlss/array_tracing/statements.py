"""One pass over arrays, as a small kernel. Passes of one form share their compiled code."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parlss.arrays import Array
from parlss.native.builder import Builder
from parlss.native.compiler import Kernel
from parlss.native.values import Value
from parlss.tracing.operations import write_operation

# A float; a `Load`; (None, e), for the sum of e's lanes; or (operation, operands…).
Expression = Any


@dataclass(frozen=True)
class Load:
    source: int
    column: int  # of the indices


@dataclass(frozen=True)
class Form:
    """target[column 0] = expression, or with `adds` +=."""

    expression: Expression
    lanes: Sequence[int]  # of the target, then of each source
    adds: bool


def runs_of(columns: Sequence[Array]) -> tuple[Array, list[int]]:
    """Rows (count, first indices…) in which the columns move by their usual steps, and those."""
    indices = np.column_stack(columns)
    steps = np.diff(indices, axis=0)
    usual = np.sort(steps, axis=0)[len(steps) // 2] if len(steps) else 0 * indices[0]
    firsts = np.append(0, 1 + np.flatnonzero((steps != usual).any(axis=1)))
    return np.column_stack([np.diff(firsts, append=len(indices)), indices[firsts]]), usual.tolist()


def statement(form: Form, columns: Sequence[Array], tables: Mapping[str, Array]) -> list[Any]:
    """The kernel, and its arguments before the target and the sources."""
    runs, steps = runs_of(columns)
    return [Kernel(_write, form, steps, tables), len(runs), runs.astype(np.int64)]


def _write(k: Builder, form: Form, steps: list[int], tables: Mapping[str, Array]) -> None:
    count = k.integer()
    runs = k.array(1 + len(steps), dtype=np.int64)
    target, *sources = (k.array(lanes=lanes) for lanes in form.lanes)
    total = k.scratch(1, lanes=target.lanes)
    is_sum = form.adds and not steps[0]

    def evaluate(expression: Expression, at: list[Any]) -> Value:
        if isinstance(expression, float):
            return k.value(expression)
        if isinstance(expression, Load):
            return sources[expression.source][at[expression.column]]
        operation, *operands = expression
        values = [evaluate(x, at) for x in operands]
        return write_operation(k, operation, values, tables) if operation else k.total(*values)

    for run in k.range(count):
        length, *firsts = (runs[run, c] for c in range(1 + len(steps)))
        total[0] = 0.0
        for i in k.range(length):
            at = [first + i * step for first, step in zip(firsts, steps, strict=True)]
            value = evaluate(form.expression, at)
            if is_sum:  # in any order, so that it is vectorised
                total[0] = k.arithmetic("fadd reassoc", *k.align(total[0], value))
            else:
                target[at[0]] = target[at[0]] + value if form.adds else value
        if is_sum:
            target[firsts[0]] += total[0]
