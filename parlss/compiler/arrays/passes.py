"""Passes over arrays, each a small kernel. Those of one form share their compiled code."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from parlss.compiler.arrays.statements import Expression, Load, Statement
from parlss.compiler.llvm.builder import Builder
from parlss.compiler.llvm.compiler import Kernel
from parlss.compiler.llvm.linear import LinearMap
from parlss.compiler.llvm.operations import write_operation
from parlss.compiler.llvm.values import Buffer, Value
from parlss.core.arrays import Array


@dataclass(frozen=True)
class Pass:
    call: list[Any]  # a kernel, and its arguments before the arrays
    arrays: list[int | str]  # as in `Statement.target`


class _Entry(NamedTuple):
    array: int  # its index among the kernel's arrays
    column: int  # its column in the table of indices


def pass_of(statement: Statement, lanes: Mapping[Any, int], tables: Mapping[str, Array]) -> Pass:
    """Compile a statement, with its target and its loads each replaced by an `_Entry`."""
    arrays: dict[int | str, int] = {}
    columns: dict[bytes, int] = {}

    def entry(array: int | str, places: Array) -> _Entry:
        column = columns.setdefault(places.astype(np.int64).tobytes(), len(columns))
        return _Entry(arrays.setdefault(array, len(arrays)), column)

    def numbered(expression: Expression) -> Expression:
        if isinstance(expression, Load):
            return entry(expression.source, expression.places)
        if isinstance(expression, tuple):
            return expression[0], *map(numbered, expression[1:])
        return expression

    line = entry(statement.target, statement.places), numbered(statement.expression), statement.adds
    runs, steps = _runs_of([np.frombuffer(column, dtype=np.int64) for column in columns])
    kernel = Kernel(_write, *line, [lanes[x] for x in arrays], steps, tables)
    return Pass([kernel, len(runs), runs], list(arrays))


def _runs_of(columns: Sequence[Array]) -> tuple[Array, list[int]]:
    """Find each column's usual step.

    Give the runs (count, first indices…) that keep to it, and it.
    """
    indices = np.array(columns)
    steps = np.diff(indices)
    count = steps.shape[1]
    usual = np.sort(steps)[:, count // 2] if count else np.zeros_like(indices[:, 0])
    firsts = np.append(0, 1 + np.flatnonzero((steps != usual[:, None]).any(axis=0)))
    runs = np.column_stack([np.diff(firsts, append=count + 1), *indices[:, firsts]])
    return runs.astype(np.int64), usual.tolist()


def _write(
    k: Builder,
    target: _Entry,
    whole: Expression,
    adds: bool,
    lanes: list[int],
    steps: list[int],
    tables: Mapping[str, Array],
) -> None:
    count = k.integer()
    runs = k.array(1 + len(steps), dtype=np.int64)
    arrays = [k.array(lanes=x) for x in lanes]
    is_sum = adds and not steps[target.column]  # a whole run adds to one entry
    halves = k.scratch(2, lanes=lanes[target.array])

    def evaluate(expression: Expression, at: list[Any]) -> Value:
        if isinstance(expression, float):
            return k.value(expression)
        if isinstance(expression, _Entry):
            return arrays[expression.array][at[expression.column]]
        operation, *operands = expression
        values = [evaluate(x, at) for x in operands]
        if operation == "total":
            return k.total(*values)
        return write_operation(k, operation, values, tables)

    for run in k.range(count):
        length, *firsts = (runs[run, c] for c in range(1 + len(steps)))
        halves[0] = halves[1] = 0.0
        for i in k.range(length):
            at = [first + i * step for first, step in zip(firsts, steps, strict=True)]
            value = evaluate(whole, at)
            if is_sum:
                _accumulate(k, halves, value)
            else:
                value = evaluate(target, at) + value if adds else value
                arrays[target.array][at[target.column]] = value
        if is_sum:
            arrays[target.array][firsts[target.column]] += halves[0] + halves[1]


def _accumulate(k: Builder, halves: Buffer, value: Value) -> None:
    """Add a value to a sum in any order, so that LLVM can vectorise it.

    Vectors go to each half in turn, so that none waits for the sum before it.
    """
    total = k.arithmetic("fadd reassoc", *k.align(halves[0], value))
    if halves.lanes > 1:
        halves[0], halves[1] = halves[1], total
    else:
        halves[0] = total


def linear_pass(linear: LinearMap, transpose: bool, lanes: int, y: int, x: int) -> Pass:
    return Pass([_linear_kernel(_Named(linear), transpose, lanes)], [y, x])


class _Named:
    """Wraps a linear map so that it can be a key, by its name."""

    def __init__(self, linear: LinearMap) -> None:
        self.linear = linear

    def __hash__(self) -> int:
        return hash(self.linear.name)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Named) and other.linear.name == self.linear.name


@lru_cache(maxsize=64)
def _linear_kernel(named: _Named, transpose: bool, lanes: int) -> Kernel:
    def write(k: Builder) -> None:
        y = k.array(lanes=lanes)
        named.linear.write(k, k.array(lanes=lanes), y, transpose)

    return Kernel(write)
