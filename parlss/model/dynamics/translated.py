"""Steps and derivatives that take other parameters than the user's, behind the user's own.

A `Translation` says how the two are related. `hoisted.py` and `noisy.py` each have one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from parlss.core.arrays import Array
from parlss.model.dynamics.parts import Curvature, Derivatives, Pair, Setting, Steps


class Translation(ABC):
    keeps_clock = True

    @abstractmethod
    def setting(self, at: Setting) -> Setting:
        """Give the inner setting. Its parameters have a row for each replica if these do."""

    @abstractmethod
    def tangents(self, at: Setting, dp: Array) -> Array:
        """Give the changes of the inner parameters, for columns of changes of the user's."""

    @abstractmethod
    def gradients(self, at: Setting, inner: Array) -> Array:
        """Give rows of gradients in the user's parameters, from those in the inner ones."""


@dataclass(frozen=True)
class TranslatedSteps(Steps):
    inner: Steps
    translation: Translation
    known_as: Steps  # whose fingerprint it has

    def __post_init__(self) -> None:
        vars(self)["takes_dt_per_block"] = (
            self.inner.takes_dt_per_block and self.translation.keeps_clock
        )

    @property
    def size(self) -> int:
        return self.inner.size

    @property
    def objectives(self) -> int:
        return self.inner.objectives

    def advance(self, at: Setting, starts: Array, edges: Array) -> Pair:
        return self.inner.advance(self.translation.setting(at), starts, edges)

    def orbit(self, at: Setting, u: Array, edges: Array) -> Pair:
        return self.inner.orbit(self.translation.setting(at), u, edges)

    def orbits(self, at: Setting, states: Array, edges: Array) -> Pair:
        return self.inner.orbits(self.translation.setting(at), states, edges)

    def evaluate(self, at: Setting, states: Array, first: int) -> Pair:
        return self.inner.evaluate(self.translation.setting(at), states, first)

    def fingerprint(self) -> str:
        return self.known_as.fingerprint()


def translated_derivatives(inner: Any, translation: Translation) -> Derivatives:
    """Wrap those of the inner `Derivatives` that exist, and that take or give parameters."""

    def forwards(function: Callable[..., Any]) -> Callable[..., Any]:
        def wrapped(
            at: Setting, starts: Array, edges: Array, v: Array, dp: Array, last: Any
        ) -> Any:
            changes = translation.tangents(at, dp)
            return function(translation.setting(at), starts, edges, v, changes, last)

        return wrapped

    def pull_back(at: Setting, *blocks: Array) -> Pair:
        in_start, in_parameters = inner.pull_back(translation.setting(at), *blocks)
        return in_start, translation.gradients(at, in_parameters)

    def curvature(at: Setting, *blocks: Any) -> tuple[Curvature, Array]:
        found, costates = inner.curvature(translation.setting(at), *blocks)
        return replace(
            found, in_parameters=translation.gradients(at, found.in_parameters)
        ), costates

    return replace(
        inner,
        propagate=forwards(inner.propagate),
        carry=inner.carry and forwards(inner.carry),
        pull_back=inner.pull_back and pull_back,
        curvature=inner.curvature and curvature,
    )
