"""The common functions of scipy.special."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from parlss.compiler.front.dispatch import FUNCTIONS, Untraceable, is_traced
from parlss.compiler.front.library.elementary import operation, where
from parlss.compiler.front.symbols import apply

SERIES_BELOW = 1e-3  # here the next term of exprel's series is under 2e-18
DIGAMMA_SHIFT = 10  # from here, its asymptotic series is exact to rounding
DIGAMMA_SERIES = (1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760, 1 / 12)


def _exprel(x: Any) -> Any:
    series = 1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x / 120)))
    return where(abs(x) < SERIES_BELOW, series, np.expm1(x) / x)


def digamma(x: Any) -> Any:
    """Compute ψ in elementary operations, so that it has derivatives of every order."""
    positive = where(x < 0, 1 - x, x)
    far = positive + DIGAMMA_SHIFT
    series = 0.0
    for coefficient in reversed(DIGAMMA_SERIES):
        series = (series + coefficient) / (far * far)
    value = np.log(far) - 0.5 / far - series - sum(1 / (positive + i) for i in range(DIGAMMA_SHIFT))
    return where(x < 0, value - math.pi / np.tan(math.pi * x), value)


def _bessel(name: str) -> Callable[[Any, Any], Any]:
    def function(order: Any, x: Any) -> Any:
        if is_traced(order):
            raise Untraceable("the order of a Bessel function varies")
        return apply(name, order, x)

    return function


def _expit(x: Any) -> Any:
    small = np.exp(where(x < 0, x, -x))  # which keeps every digit of both tails' slopes
    return where(x < 0, small, 1.0) / (1 + small)


def _times_logarithm(x: Any, logarithm: Callable[[Any], Any], y: Any) -> Any:
    """Compute x log y, which is zero at x = 0 even where the logarithm is not finite."""
    factor = logarithm(y)
    return where(np.isfinite(factor), x * factor, where(x == 0, 0.0, x * factor))


def _beta(a: Any, b: Any) -> Any:
    logs = [apply("lgamma", x) if is_traced(x) else math.lgamma(x) for x in (a, b, a + b)]
    by_logarithms = np.exp(logs[0] + logs[1] - logs[2])  # Γ itself overflows beyond 171
    if any(not is_traced(x) and x > 170 for x in (a, b)):
        return by_logarithms
    return where((a > 0) & (b > 0), by_logarithms, _gamma(a) * _gamma(b) / _gamma(a + b))


def log_sum_exp(a: Any, axis: Any = None, keepdims: bool = False) -> Any:
    largest = np.max(a, axis=axis, keepdims=True)
    total = np.log(np.sum(np.exp(a - largest), axis=axis, keepdims=True)) + largest
    return total if keepdims else np.squeeze(total, axis)


def softmax(x: Any, axis: Any = None) -> Any:
    return np.exp(x - log_sum_exp(x, axis, keepdims=True))


FUNCTIONS.update(
    {
        "erf": operation("erf"),
        "erfc": operation("erfc"),
        "ndtr": lambda x: apply("erfc", -x / math.sqrt(2)) / 2,
        "expit": _expit,
        "logit": lambda x: np.log(x / (1 - x)),
        "log_expit": lambda x: -np.logaddexp(0.0, -x),
        "exprel": _exprel,
        "exp10": lambda x: 10.0**x,
        "xlogy": lambda x, y: _times_logarithm(x, np.log, y),
        "xlog1py": lambda x, y: _times_logarithm(x, np.log1p, y),
        "entr": lambda x: where(x == 0, 0.0, -x * np.log(x)),
        "gamma": operation("tgamma"),
        "gammaln": operation("lgamma"),
        "psi": digamma,
        "beta": _beta,
        **{f"{kind}v": _bessel(f"{kind}v") for kind in "jyik"},
        **{
            f"{kind}{order}": lambda x, kind=kind, order=order: apply(f"{kind}v", order, x)
            for kind in "jyik"
            for order in (0, 1)
        },
    }
)


def _gamma(x: Any) -> Any:
    return apply("tgamma", x) if is_traced(x) else math.gamma(x)
