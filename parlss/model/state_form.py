"""States as people hold them, complex or in a dictionary, and the real array that parlss holds.

A complex array gets a last axis for its real and imaginary parts. A dictionary's arrays are
flattened and joined, in order. The values may be NumPy's, traced ones or JAX's.
"""

import math
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from parlss.compiler.arrays.array import tracer_of
from parlss.compiler.front.dispatch import wrap
from parlss.core import nesting
from parlss.core.arrays import Array
from parlss.core.errors import InputError


@dataclass(frozen=True)
class StateForm:
    """Turns the real array into the user's state, and back."""

    plan: nesting.Plan
    is_complex: tuple[bool, ...]  # for each of the plan's arrays

    @classmethod
    def of(cls, u0: Any) -> "StateForm | None":
        """Give the form of this start, or None for a real array, which needs none."""
        try:
            plan = nesting.plan_of(u0 if isinstance(u0, Mapping) else np.atleast_1d(u0))
        except ValueError:  # ragged, which `System` reports
            return None
        form = cls(plan, tuple(map(np.iscomplexobj, nesting.leaves(plan, u0))))
        if not form.is_complex:
            raise InputError("u0 is an empty dictionary; give it at least one variable")
        return form if plan[0] != "array" or any(form.is_complex) else None

    def opened(self, u: Any) -> Any:
        """Give the state as the user holds it."""
        if self.plan[0] == "array":
            return _number(u, self.is_complex[0])
        parts = []
        first = 0
        for _, shape, is_complex in self._arrays():
            held = (*shape, 2) if is_complex else shape
            part = u[first : first + math.prod(held)].reshape(held) if held else u[first]
            parts.append(_number(part, is_complex))
            first += math.prod(held)
        return nesting.rebuilt(self.plan, parts)

    def joined(self, state: Any, numpy: Any = np, more: tuple[int, ...] = ()) -> Any:
        """Give the real array of such a state, whose arrays may all end in `more` axes.

        A single number stands for a whole array. `numpy` is the library to do it with.
        """
        parts = []
        for (path, shape, is_complex), value in zip(self._arrays(), self._in(state), strict=True):
            part = _array(value, numpy)
            if np.shape(part) not in ((), (*shape, *more)):
                raise ValueError(f"u{path} has shape {shape}, but was given {np.shape(part)}")
            part = numpy.broadcast_to(part, (*shape, *more))
            if is_complex:
                part = numpy.stack([part.real, part.imag], axis=len(shape))
            parts.append(part)
        if self.plan[0] == "array":
            return parts[0]
        return numpy.concatenate([numpy.reshape(part, (-1, *more)) for part in parts])

    def more_axes(self, state: Any) -> tuple[int, ...]:
        """Give the one last axis, if any, that the arrays of such a state have beyond u's."""
        pairs = zip(self._arrays(), self._in(state), strict=True)
        return max(np.shape(value)[len(shape) :][:1] for (_, shape, _), value in pairs)

    def variables(self) -> Array:
        """Number the variables, for each entry of the flat array. A complex one has two entries."""
        widths = [np.full(math.prod(shape), 1 + x) for _, shape, x in self._arrays()]
        return np.repeat(np.arange(sum(map(len, widths))), np.concatenate(widths))

    def _arrays(self) -> Iterator[tuple[str, tuple[int, ...], bool]]:
        for (path, shape), is_complex in zip(
            nesting.shapes(self.plan), self.is_complex, strict=True
        ):
            yield path, shape, is_complex

    def _in(self, state: Any) -> list[Any]:
        try:
            return list(nesting.leaves(self.plan, state))
        except (LookupError, TypeError):
            paths = ", ".join(f"u{path}" for path, *_ in self._arrays())
            raise ValueError(f"a state must be a dictionary like u0, with {paths}") from None


def numpy_of(u: Any) -> Any:
    """Give the library that works on this array, which is JAX's for one of its own."""
    return sys.modules["jax.numpy"] if type(u).__module__.startswith("jax") else np


def _number(part: Any, is_complex: bool) -> Any:
    return part[..., 0] + 1j * part[..., 1] if is_complex else part


def _array(value: Any, numpy: Any) -> Any:
    if tracer := tracer_of(value):
        return tracer.array(value)
    return wrap(np.asanyarray(value)) if numpy is np else numpy.asarray(value)
