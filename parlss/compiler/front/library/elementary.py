"""NumPy's elementwise functions of real numbers."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from parlss.compiler.front.dispatch import FUNCTIONS
from parlss.compiler.front.symbols import Symbol, apply, node_of


def where(condition: Any, a: Any, b: Any) -> Any:
    """Choose between two scalars, by a condition that may be traced."""
    if type(condition) is not Symbol:
        return a if condition else b
    if a is b:
        return a
    if FUNCTIONS["is_complex"](a) or FUNCTIONS["is_complex"](b):
        return where(condition, a.real, b.real) + 1j * where(condition, a.imag, b.imag)
    graph = condition.graph
    truth = all(x.truth if type(x) is Symbol else isinstance(x, bool | np.bool_) for x in (a, b))
    node = graph.where(condition.node, node_of(graph, a), node_of(graph, b))
    return Symbol(graph, node, None, truth)


def operation(name: str) -> Callable[..., Symbol]:
    return lambda *operands: apply(name, *operands)


def _round_half_to_even(x: Any) -> Any:
    nearest = np.floor(x + 0.5)
    return where((nearest - x == 0.5) & (nearest % 2 == 1), nearest - 1, nearest)


def _log_add_exp(x: Any, y: Any) -> Any:
    return where(x < y, y + np.log1p(np.exp(x - y)), x + np.log1p(np.exp(y - x)))


FUNCTIONS.update(
    {
        **{name: operation(name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
        **{name: operation(name) for name in ("exp", "expm1", "log", "log1p", "sqrt", "cbrt")},
        **{f"arc{name}": operation(f"a{name}") for name in ("sin", "cos", "tan", "tan2")},
        **{f"arc{name}": operation(f"a{name}") for name in ("sinh", "cosh", "tanh")},
        "floor": operation("floor"),
        "fabs": abs,
        "ceil": lambda x: -apply("floor", -x),
        "trunc": lambda x: where(x < 0, np.ceil(x), np.floor(x)),
        "rint": _round_half_to_even,
        "fmod": lambda x, y: x - y * np.trunc(x / y),
        "sign": lambda x: (x > 0) - (x < 0),
        "copysign": lambda x, y: where(y < 0, -abs(x), abs(x)),
        "square": lambda x: x * x,
        "reciprocal": lambda x: 1 / x,
        "float_power": operator.pow,
        "exp2": lambda x: 2.0**x,
        "log2": lambda x: np.log(x) / math.log(2),
        "log10": lambda x: np.log(x) / math.log(10),
        "logaddexp": _log_add_exp,
        **dict.fromkeys(("deg2rad", "radians"), lambda x: x * (math.pi / 180)),
        **dict.fromkeys(("rad2deg", "degrees"), lambda x: x * (180 / math.pi)),
        "hypot": lambda x, y: apply("sqrt", x * x + y * y),
        "heaviside": lambda x, middle: where(x == 0, middle, 1.0 * (x > 0)),
        # As in NumPy, a NaN in either operand comes through, but for fmax and fmin.
        "maximum": lambda x, y: where(x < y, y, where(y <= x, x, math.nan)),
        "minimum": lambda x, y: where(y < x, y, where(x <= y, x, math.nan)),
        "fmax": lambda x, y: where((x < y) | (x != x), y, x),
        "fmin": lambda x, y: where((y < x) | (x != x), y, x),
        "clip": lambda x, low, high: np.minimum(np.maximum(x, low), high),
        "isnan": lambda x: x != x,
        "isinf": lambda x: abs(x) == math.inf,
        "isfinite": lambda x: abs(x) < math.inf,
        "less": operator.lt,
        "less_equal": operator.le,
        "greater": operator.gt,
        "greater_equal": operator.ge,
        "equal": operator.eq,
        "not_equal": operator.ne,
        "logical_and": operator.and_,
        "logical_or": operator.or_,
        "logical_xor": lambda x, y: (x != 0) != (y != 0),
        "logical_not": operator.invert,
    }
)
