"""The partial derivatives of y = operation(a, …) in each operand, as nodes of its graph g."""

import math
from collections.abc import Callable

from parlss.compiler.front.graph import Graph
from parlss.compiler.front.library.special import digamma
from parlss.compiler.front.symbols import Symbol

# The slope of a root at 0 is taken as that at this value, which is finite. A norm of zero then
# adds nothing, as it should, and a slope that is really infinite still overflows the tangents.
SMALLEST_ROOT = 1e-150
# The slopes of these operations are finite wherever their operands are.
POLYNOMIAL = frozenset({"add", "subtract", "negate", "multiply", "modulo", "fabs", "sin", "cos"})


def _off_zero(g: Graph, a: int) -> int:
    least = g.constant(SMALLEST_ROOT)
    return g.where(g.node("less", a, least), least, a)


def _bessel(name: str, before: float, after: float) -> Callable[..., tuple[int, int]]:
    """Make the rule of a Bessel function, whose slope is a sum of its neighbouring orders."""

    def rule(g: Graph, y: int, order: int, a: int) -> tuple[int, int]:
        lower = g.multiply(g.constant(before), g.node(name, g.subtract(order, g.one), a))
        higher = g.multiply(g.constant(after), g.node(name, g.add(order, g.one), a))
        return g.zero, g.add(lower, higher)

    return rule


def _bell(g: Graph, a: int, sign: float) -> int:
    height = g.constant(sign * 2 / math.sqrt(math.pi))
    return g.multiply(height, g.node("exp", g.negate(_square(g, a))))


def _square(g: Graph, a: int) -> int:
    return g.multiply(a, a)


def _over(g: Graph, a: int, numerator: float = 1.0) -> int:
    return g.divide(g.constant(numerator), a)


def _root(g: Graph, a: int) -> int:
    return g.node("sqrt", a)


def _power(g: Graph, y: int, a: int, b: int) -> tuple[int, int]:
    # 0 ** b stays 0 as b changes, where y log(a) would be NaN.
    in_exponent = g.where(y, g.multiply(y, g.node("log", a)), g.zero)
    return g.multiply(b, g.power(a, g.subtract(b, g.one))), in_exponent


def _angle(g: Graph, y: int, a: int, b: int) -> tuple[int, int]:
    radius = g.add(_square(g, a), _square(g, b))
    return g.divide(b, radius), g.negate(g.divide(a, radius))


PARTIALS: dict[str, Callable[..., tuple[int, ...]]] = {
    "add": lambda g, y, a, b: (g.one, g.one),
    "subtract": lambda g, y, a, b: (g.one, g.minus_one),
    "negate": lambda g, y, a: (g.minus_one,),
    "multiply": lambda g, y, a, b: (b, a),
    "strong_product": lambda g, y, a, b: (b, a),
    "divide": lambda g, y, a, b: (_over(g, b), g.negate(g.strong_product(y, _over(g, b)))),
    "modulo": lambda g, y, a, b: (g.one, g.negate(g.node("floor", g.node("divide", a, b)))),
    "normal": lambda g, y, key, count: (g.zero, g.zero),
    "pow": _power,
    "atan2": _angle,
    "fabs": lambda g, y, a: (g.sign(a),),
    "sqrt": lambda g, y, a: (_over(g, _off_zero(g, y), 0.5),),
    "cbrt": lambda g, y, a: (_over(g, _square(g, y), 1 / 3),),
    "exp": lambda g, y, a: (y,),
    "expm1": lambda g, y, a: (g.add(y, g.one),),
    "log": lambda g, y, a: (_over(g, a),),
    "log1p": lambda g, y, a: (_over(g, g.add(a, g.one)),),
    "sin": lambda g, y, a: (g.node("cos", a),),
    "cos": lambda g, y, a: (g.negate(g.node("sin", a)),),
    "tan": lambda g, y, a: (g.add(g.one, _square(g, y)),),
    "sinh": lambda g, y, a: (g.node("cosh", a),),
    "cosh": lambda g, y, a: (g.node("sinh", a),),
    "tanh": lambda g, y, a: (g.subtract(g.one, _square(g, y)),),
    "asin": lambda g, y, a: (_over(g, _root(g, g.subtract(g.one, _square(g, a)))),),
    "acos": lambda g, y, a: (_over(g, _root(g, g.subtract(g.one, _square(g, a))), -1.0),),
    "atan": lambda g, y, a: (_over(g, g.add(g.one, _square(g, a))),),
    "asinh": lambda g, y, a: (_over(g, _root(g, g.add(_square(g, a), g.one))),),
    "acosh": lambda g, y, a: (_over(g, _root(g, g.subtract(_square(g, a), g.one))),),
    "atanh": lambda g, y, a: (_over(g, g.subtract(g.one, _square(g, a))),),
    "erf": lambda g, y, a: (_bell(g, a, 1.0),),
    "erfc": lambda g, y, a: (_bell(g, a, -1.0),),
    "lgamma": lambda g, y, a: (digamma(Symbol(g, a)).node,),
    "tgamma": lambda g, y, a: (g.multiply(y, digamma(Symbol(g, a)).node),),
    "jv": _bessel("jv", 0.5, -0.5),
    "yv": _bessel("yv", 0.5, -0.5),
    "iv": _bessel("iv", 0.5, 0.5),
    "kv": _bessel("kv", -0.5, -0.5),
}
