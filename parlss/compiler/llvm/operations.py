"""Writes one operation of a graph into a kernel, on numbers or on vectors of them."""

import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from parlss.compiler.llvm.builder import Builder
from parlss.compiler.llvm.capsules import address
from parlss.compiler.llvm.noise import write_normal
from parlss.compiler.llvm.values import Value
from parlss.core.arrays import Array

_ARITHMETIC: dict[str, Callable[..., Value]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negate": operator.neg,
}
_COMPARISONS: dict[str, Callable[..., Value]] = {
    "less": operator.lt,
    "less_equal": operator.le,
    "equal": Value.equals,
}
_INSTRUCTIONS = {*_ARITHMETIC, *_COMPARISONS, "where", "strong_product", "fabs", "floor", "normal"}
_INTRINSICS = {"sin", "cos", "exp", "log", "pow", "sqrt", "fabs", "floor"}
_BESSEL = {"jv", "yv", "iv", "kv"}


def is_call(name: str) -> bool:
    """Tell whether an operation costs as much as tens of instructions."""
    return name not in _INSTRUCTIONS


def write_operation(
    k: Builder, name: str, operands: list[Value], tables: Mapping[str, Array]
) -> Value:
    a, b = operands[0], operands[-1]
    if name in _ARITHMETIC:
        return _ARITHMETIC[name](*operands)
    if name in _COMPARISONS:
        return k.select(_COMPARISONS[name](a, b), 1.0, 0.0)
    if name == "where":
        return k.select(a.differs(0.0), operands[1], b)
    if name == "strong_product":
        return k.select(a.equals(0.0), 0.0, k.select(b.equals(0.0), 0.0, a * b))
    if name == "modulo":  # with the sign of the divisor, as in Python
        rest = k.call("fmod", a, b)
        return k.select(rest * b < 0.0, rest + b, rest)
    if name == "normal":
        return write_normal(k, a, b)
    if name in _BESSEL:
        routine = address("scipy.special.cython_special", name, "double (double, double")
        return k.by_lane(lambda *x: k.call_function(routine, *x), operands)
    if name.startswith("search"):
        return k.by_lane(lambda x: _search(k, tables[name], x), operands)
    if name.startswith("lookup"):
        table = k.table(tables[name])
        return k.by_lane(lambda i: table[k.truncated(i)], operands)
    return k.intrinsic(name, *operands) if name in _INTRINSICS else k.call(name, *operands)


def _search(k: Builder, points: Array, x: Value) -> Any:
    """Count the ascending points that are at most x, by bisection."""
    bits = len(points).bit_length()
    table = k.table(np.append(points, np.full(2**bits - len(points), np.nan)))
    count: Any = 0
    for bit in reversed(range(bits)):
        count = k.select(table[count + 2**bit - 1] <= x, count + 2**bit, count)
    return count * 1.0
