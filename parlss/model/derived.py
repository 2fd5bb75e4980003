"""The user's functions of the means, and their derivatives."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from parlss.core.arrays import TINY, Array, all_finite, rms
from parlss.core.errors import InputError, describe, unknown
from parlss.core.layout import Layout
from parlss.core.values import real_array
from parlss.model.behaviour import Watched
from parlss.model.dynamics.gaps import Gaps

# A difference's step falls tenfold from FIRST_STEP to LAST_STEP of the number's size. A number that
# is nearly zero has no size to go by, so the first step is never less than that for 1.
FIRST_STEP, LAST_STEP = 1e-4, 1e-10
SETTLED = 1e-7  # the steps stop falling at this relative error
ZERO = 1e-2  # a slope that is known less well than this gives way to differences of exactly zero
MODES = 32  # the modes in time of the means' errors that count, as many as an error bar uses
PROBE = 0.1  # a move by this share of such an error stays in the functions' domain
# With more entries of the parameters, the error of a derived value's own slope in them is left out.
MOST_ENTRIES = 1000


class _Means(dict[str, Any]):
    def __missing__(self, name: str) -> Any:
        raise unknown("mean", name, self)


class Derived:
    """Evaluates the user's functions, each of the means and of the values before it."""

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
        self.read: set[str] = set()  # the names of the parameters that the functions read
        self._entries = np.arange(0)
        self.layout = Layout({})

    def settle_on(self, means: Array, p: Array, gaps: Gaps | None = None) -> None:
        """Learn the values' shapes and which parameters they read, at means that the model has.

        If the means may have `gaps`, the derived values may too.
        """
        self._gaps_of_means = gaps
        found = self._call(means, Watched(self._parameters.namespace(p.copy()), self.read))
        for name, value in found.items():
            if not value.size or not (all_finite(value) or gaps):
                raise InputError(
                    f"the derived value {name!r} is not finite at the model's means; look for a "
                    "root, logarithm or division that leaves its domain"
                )
        self.layout = Layout({name: x.shape if x.size > 1 else () for name, x in found.items()})
        self.gaps = Gaps(self.layout.size)
        self.gaps.is_needed[:] = gaps is None
        self._entries = self._parameters.entries(self._parameters.owned_by(self._varied, self.read))

    def values(self, means: Array, p: Array) -> Array:
        found = self._call(means, self._parameters.namespace(p.copy()))
        return self.gaps.filled(self.layout.flatten(found))

    def note_gaps(self, means: Array, p: Array) -> None:
        if self.layout.size:
            found = self._call(means, self._parameters.namespace(p.copy()))
            self.gaps.noted(self.layout.flatten(found))

    def in_means(self, means: Array, p: Array, spreads: Array) -> Array:
        """Give the Jacobian (values, means).

        `spreads` give the sizes of means that are near zero.
        """
        return self._jacobian(lambda x: self.values(x, p), means, spreads, np.arange(len(means)))

    def in_parameters(self, means: Array, p: Array) -> Array:
        """Give the Jacobian (values, all parameters), with zeros for those that are not varied."""
        sizes = np.zeros(len(p))
        for at in self._parameters.slices.values():
            sizes[at] = rms(p[at])
        return self._jacobian(lambda x: self.values(means, x), p, sizes, self._entries)

    def bends(self, means: Array, p: Array, slopes: Array, entries: Array, bins: Array) -> Array:
        """Give the change of the chain rule's answer for each row of `bins`, an error of the means.

        `slopes` are those of the means, in these entries. It gives (bins, values, entries).
        """
        scales = np.linalg.norm(bins, axis=0) + TINY
        coarse = np.add.reduceat(bins, np.unique(np.arange(MODES) * len(bins) // MODES))
        _, sizes, modes = np.linalg.svd(coarse / scales, full_matrices=False)
        counts = sizes > 1e-6 * sizes[0]
        modes = modes[counts]
        sizes = PROBE * sizes[counts]

        def chained(moved: Array) -> Array:
            found = self.in_means(moved, p, scales) @ slopes
            is_affordable = len(self._entries) <= MOST_ENTRIES
            return found + self.in_parameters(moved, p)[:, entries] if is_affordable else found

        here = chained(means)
        changes = []
        for size, mode in zip(sizes, modes, strict=True):
            changes.append((chained(means + size * mode * scales) - here) / size)
        return np.tensordot(bins / scales @ modes.T, np.reshape(changes, (-1, *here.shape)), 1)

    def _jacobian(
        self, function: Callable[[Array], Array], x: Array, floors: Array, entries: Array
    ) -> Array:
        jacobian = np.zeros((self.layout.size, len(x)))
        if not self._functions:
            return jacobian
        for i in entries:
            jacobian[:, i] = _slope(function, x, i, max(abs(x[i]) + floors[i], 1e-30))
        if not all_finite(jacobian):
            name = self.layout.labels()[np.isfinite(jacobian).all(axis=1).argmin()]
            raise InputError(
                f"the derived value {name!r} has no finite derivative at the model's means, as "
                "the root of a zero variance has none; use its square"
            )
        return jacobian

    @np.errstate(all="ignore")
    def _call(self, means: Array, p: Any) -> dict[str, Array]:
        means = self._gaps_of_means.opened(means) if self._gaps_of_means else means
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


@np.errstate(all="ignore")
def _slope(function: Callable[[Array], Array], x: Array, i: int, size: float) -> Array:
    """Differentiate in entry i, by the central difference whose error seems least."""
    best = last = np.array(np.nan)
    least = np.array(np.inf)
    step = FIRST_STEP * max(size, 1.0)
    while step > LAST_STEP * size:
        above, below = x.copy(), x.copy()
        above[i] += step
        below[i] -= step
        values = function(above)
        slope = (values - function(below)) / (above[i] - below[i])
        is_zero = (slope == 0) & (last == 0)
        error = abs(slope - last) + np.spacing(abs(values)) / step
        error = np.where(is_zero, ZERO, error / abs(slope))
        error = np.where(np.isfinite(slope - last), np.fmin(error, 1 / ZERO), np.inf)
        # Richardson's extrapolation
        best = np.where(error < least, slope + (slope - last) / 99, best)
        least = np.fmin(least, error)
        if step < FIRST_STEP * size and ((least <= SETTLED) | is_zero).all():
            break
        last = slope
        step /= 10
    return np.asarray(best)
