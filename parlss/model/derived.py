"""The user's functions of the means, and their derivatives."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from parlss.arrays import Array, all_finite, rms
from parlss.errors import InputError, describe, unknown
from parlss.model.behaviour import watching
from parlss.model.parameters import Layout
from parlss.values import real_array

STEPS = 10.0 ** -np.arange(3, 10)  # of a number's size: those that a difference tries in turn
SETTLED = 1e-7  # the relative change between two of them at which it stops


class _Means(dict[str, Any]):
    def __missing__(self, name: str) -> Any:
        raise unknown("mean", name, self)


class Derived:
    """Each function gets the objectives' means, and the values of the functions before it."""

    def __init__(
        self,
        functions: Mapping[str, Callable[..., Any]],
        objectives: Layout,
        parameters: Layout,
        varied: Sequence[str],
    ) -> None:
        self._functions = functions
        self._objectives = objectives
        self._parameters = parameters
        self._varied = varied
        self.read: set[str] = set()  # of the parameters, as is the next
        self._entries = np.arange(0)
        self.layout = Layout({})

    def settle_on(self, means: Array, p: Array) -> None:
        """Learns the shapes and the parameters that are read, at means that the model has."""
        found = self._call(means, watching(self._parameters.namespace(p.copy()), self.read))
        for name, value in found.items():
            if not value.size or not all_finite(value):
                raise InputError(
                    f"the derived value {name!r} is not finite at the model's means; look for a "
                    "root, logarithm or division that leaves its domain"
                )
        self.layout = Layout({name: x.shape if x.size > 1 else () for name, x in found.items()})
        names = [name for name in self._varied if {name, "*"} & self.read]
        self._entries = self._parameters.entries(names)

    def values(self, means: Array, p: Array) -> Array:
        return self.layout.flatten(self._call(means, self._parameters.namespace(p.copy())))

    def in_means(self, means: Array, p: Array, spreads: Array) -> Array:
        """The Jacobian (values, means). `spreads` give the sizes of means that are near zero."""
        return self._jacobian(lambda x: self.values(x, p), means, spreads, np.arange(len(means)))

    def in_parameters(self, means: Array, p: Array) -> Array:
        """(values, all parameters); zero for those that are not varied."""
        sizes = np.zeros(len(p))
        for at in self._parameters.slices.values():
            sizes[at] = rms(p[at])
        return self._jacobian(lambda x: self.values(means, x), p, sizes, self._entries)

    def _jacobian(
        self, function: Callable[[Array], Array], x: Array, floors: Array, entries: Array
    ) -> Array:
        jacobian = np.zeros((self.layout.size, len(x)))
        for i in entries if self._functions else ():
            jacobian[:, i] = _slope(function, x, i, abs(x[i]) + floors[i] or 1.0)
        if not all_finite(jacobian):
            name = self.layout.labels()[np.isfinite(jacobian).all(axis=1).argmin()]
            raise InputError(
                f"the derived value {name!r} has no finite derivative at the model's means, as "
                "the root of a zero variance has none; use its square"
            )
        return jacobian

    @np.errstate(all="ignore")
    def _call(self, means: Array, p: Any) -> dict[str, Array]:
        given = _Means({n: np.array(x)[()] for n, x in self._objectives.split(means).items()})
        found = {}
        for name, function in self._functions.items():
            try:
                value = function(given, p)
            except Exception as error:
                if not isinstance(error, ValueError | ArithmeticError) or not self.layout.size:
                    message = f"the derived value {name!r} raised {describe(error)}"
                    raise InputError(message) from error
                value = np.full(self.layout.shapes[name], np.nan)  # a move has left its domain
            found[name] = real_array(f"the derived value {name!r}", value, finite=False)
            given[name] = found[name][()]
        return found


def _slope(function: Callable[[Array], Array], x: Array, i: int, size: float) -> Array:
    """By the central difference that agrees best with that of the step before it."""
    best = last = np.array(np.nan)
    least = np.array(np.inf)
    for step in STEPS * size:
        above, below = x.copy(), x.copy()
        above[i] += step
        below[i] -= step
        slope = (function(above) - function(below)) / (above[i] - below[i])
        change = abs(slope - last)
        best = np.where(change < least, slope + (slope - last) / 99, best)  # Richardson's
        least = np.fmin(least, change)
        last = slope
        if (least <= SETTLED * abs(best)).all():
            break
    return np.asarray(best)
