"""A traced complex number, as its two real parts."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from parlss.compiler.front.dispatch import FUNCTIONS, Traced, Untraceable, elementwise
from parlss.compiler.front.library import elementary

LARGEST_PRODUCT = 16  # whole powers up to this are products, which are defined at zero


def _operators(function: Callable[[Any, Any], Any]) -> tuple[Any, Any]:
    def forward(z: "Complex", other: Any) -> Any:
        if isinstance(other, np.ndarray | list | tuple):
            return elementwise(function, z, other)
        return function(z, other)

    def backward(z: "Complex", other: Any) -> Any:
        if isinstance(other, np.ndarray | list | tuple):
            return elementwise(function, other, z)
        return function(other, z)

    return forward, backward


def _multiply(a: Any, b: Any) -> "Complex":
    return Complex(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def _divide(a: Any, b: Any) -> "Complex":
    if not is_complex(b):
        return Complex(a.real / b, a.imag / b)
    if not isinstance(b, Traced):
        return _multiply(a, 1 / np.complex128(b))
    return _divide(_multiply(a, b.conjugate()), b.real * b.real + b.imag * b.imag)


def _power(a: Any, b: Any) -> Any:
    if isinstance(b, Traced) or b.imag or b.real % 1 or abs(b) > LARGEST_PRODUCT:
        return np.exp(b * np.log(a + 0j))
    product = 1.0
    for _ in range(int(abs(b))):
        product = product * a
    return 1 / product if b.real < 0 else product


class Complex(Traced):
    """Holds a real and an imaginary part, each of which is traced or plain."""

    __slots__ = ("imag", "real")

    def __init__(self, real: Any, imag: Any) -> None:
        self.real = real
        self.imag = imag

    __add__, __radd__ = _operators(lambda a, b: Complex(a.real + b.real, a.imag + b.imag))
    __sub__, __rsub__ = _operators(lambda a, b: Complex(a.real - b.real, a.imag - b.imag))
    __mul__, __rmul__ = _operators(_multiply)
    __truediv__, __rtruediv__ = _operators(_divide)
    __pow__, __rpow__ = _operators(_power)
    __eq__ = _operators(lambda a, b: (a.real == b.real) & (a.imag == b.imag))[0]
    __ne__ = _operators(lambda a, b: (a.real != b.real) | (a.imag != b.imag))[0]

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def __abs__(self) -> Any:
        return np.hypot(self.real, self.imag)

    def __bool__(self) -> bool:
        return bool(self != 0)

    def conjugate(self) -> "Complex":
        return Complex(self.real, -self.imag)

    conj = conjugate


def is_complex(x: Any) -> bool:
    return isinstance(x, Complex | complex | np.complexfloating)


def _mixed(name: str, *operands: Any) -> Any:
    """Apply an operator to a traced real number and something that is not real."""
    if not any(map(is_complex, operands)):
        return FUNCTIONS["scaled"](name, *operands)
    if name not in ("add", "sub", "mul", "truediv", "pow", "eq", "ne"):
        raise Untraceable("it orders or rounds complex numbers")
    a, b = operands
    return getattr(operator, name)(Complex(a.real, a.imag), b)


def _exp(z: Complex) -> Complex:
    return Complex(np.cos(z.imag), np.sin(z.imag)) * np.exp(z.real)


def _log(z: Complex) -> Complex:
    return Complex(np.log(abs(z)), np.arctan2(z.imag, z.real))


def _extended(name: str, rule: Callable[[Any], Any]) -> Callable[[Any], Any]:
    real = elementary.FUNCTIONS[name]
    return lambda x: rule(x) if type(x) is Complex else real(x)


_RULES: dict[str, Callable[[Any], Any]] = {
    "exp": _exp,
    "expm1": lambda z: _exp(z) - 1,
    "log": _log,
    "sqrt": lambda z: _exp(_log(z) / 2),
    "sinh": lambda z: (_exp(z) - _exp(-z)) / 2,
    "cosh": lambda z: (_exp(z) + _exp(-z)) / 2,
    "tanh": lambda z: np.sinh(z) / np.cosh(z),
    "sin": lambda z: np.sinh(1j * z) / 1j,
    "cos": lambda z: np.cosh(1j * z),
}
FUNCTIONS.update({name: _extended(name, rule) for name, rule in _RULES.items()})
FUNCTIONS.update({"mixed": _mixed, "is_complex": is_complex})
