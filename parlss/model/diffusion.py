"""Itô's  du = f dt + g dW,  written as a map that is traced like any user's.

With the kick  b = g(u, t) √h ξ,  a step is Heun's:

    ū = u + h f(u, t) + b,    u ← u + h (f(u, t) + f(ū, t + h)) / 2 + b.

That has weak order 2 where g is constant, and order 1 otherwise. The map's own time counts its
steps. The noise's key, h, √h and the first time reach it as one more parameter, `CLOCK`, which
`dynamics/noisy.py` fills in and hides from the rest of parlss.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from parlss.compiler.arrays.array import tracer_of
from parlss.compiler.front.dispatch import elementwise, is_traced
from parlss.compiler.front.symbols import apply
from parlss.compiler.llvm.noise import normal
from parlss.core.arrays import Array, all_finite
from parlss.core.errors import InputError, describe
from parlss.core.layout import Parameters
from parlss.model.signature import Signed
from parlss.model.state_form import StateForm, numpy_of
from parlss.model.system import UndefinedAtStart

CLOCK = "the noise's clock"


@dataclass(frozen=True)
class Heun:
    """Takes the steps of one model, whose shapes it knows.

    The user's functions are arguments, so that a trace can pass its private copies instead.
    """

    f: Signed
    g: Signed
    form: StateForm
    names: tuple[str, ...]  # of the user's parameters
    shared: tuple[int, ...] = ()  # the number of noises, if the variables share them

    @classmethod
    def of(cls, f: Signed, g: Signed, u0: Array, names: list[str], p: Parameters) -> "Heun":
        """Call g at the start, to see whether each variable has a noise of its own."""
        form = f.form or StateForm(["array", list(u0.shape)], (False,))
        heun = cls(replace(f, form=None), g, form, tuple(names))
        try:
            with np.errstate(all="ignore"):
                value = g(form.opened(u0.copy()), p, 0.0)
        except Exception as error:
            raise InputError(f"the diffusion raised {describe(error)}") from error
        try:
            heun = replace(heun, shared=form.more_axes(value))
            strengths = np.asarray(form.joined(value, np, heun.shared), dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(
                "the diffusion must have the shape of u, for a noise on each variable, or one more "
                f"axis, for shared noises; but {error}"
            ) from None
        if not all_finite(strengths):
            raise UndefinedAtStart("the diffusion is not finite at u0; check it and the parameters")
        return heun

    def map(self) -> Callable[..., Any]:
        return partial(Heun.step, self, self.f.function, self.g.function)

    def objective(self, J: Signed) -> Callable[..., Any]:
        return partial(Heun.observe, self, J, J.function)

    def step(self, own_f: Any, own_g: Any, u: Any, p: Parameters, t: Any) -> Any:
        numpy = numpy_of(u)
        key, h, root, _ = p[CLOCK]
        own, time = self._as_given(p, t)

        def at(function: Signed, x: Any, time: Any, more: tuple[int, ...] = ()) -> Any:
            return self.form.joined(function(self.form.opened(x.copy()), own, time), numpy, more)

        f = replace(self.f, function=own_f)
        strengths = at(replace(self.g, function=own_g), u, time, self.shared)
        sources = np.arange(*self.shared) if self.shared else self.form.variables().reshape(u.shape)
        kick = strengths * (root * _normal(key, t * (sources.max() + 1.0) + (sources + 1.0)))
        kicked = u + (kick.sum(axis=-1) if self.shared else kick)
        first = at(f, u, time)
        return kicked + h / 2 * (first + at(f, kicked + h * first, time + h))

    def observe(self, J: Signed, own_J: Any, u: Any, p: Parameters, t: Any) -> Any:
        return replace(J, function=own_J)(u, *self._as_given(p, t))

    def _as_given(self, p: Parameters, step: Any) -> tuple[Parameters, Any]:
        """Give the parameters and the time as the user's functions expect them."""
        _, h, _, start = p[CLOCK]
        return Parameters({name: p[name] for name in self.names}), start + step * h


def _normal(key: Any, counts: Any) -> Any:
    if tracer := tracer_of(key):
        return tracer.each(partial(apply, "normal"), key, counts)
    if is_traced(key):
        return elementwise(partial(apply, "normal"), key, counts)
    return normal(key, counts, numpy_of(key))
