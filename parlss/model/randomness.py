"""Watches the generators of random numbers that a user's functions can reach."""

import functools
import gc
import random
import types
from collections.abc import Iterable
from typing import Any

import numpy as np

from parlss.compiler.front.private_copy import SCALARS, is_users

# The search stops after so many objects, as the model has then led into a whole framework.
MOST_OBJECTS = 2000
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_HOLDERS = (
    *(list, tuple, dict, functools.partial, types.SimpleNamespace, types.CellType),
    *(types.MethodType, types.BuiltinMethodType),
)


class Randomness:
    """Finds the generators, and tells whether any has been used.

    The global ones are always watched.
    """

    def __init__(self, functions: Iterable[Any]) -> None:
        self._generators: list[Any] = [np.random, random]
        seen: dict[int, Any] = {}
        names: set[str] = set()
        pending = list(functions)
        for x in pending:
            if not isinstance(x, SCALARS) and id(x) not in seen and len(seen) < MOST_OBJECTS:
                seen[id(x)] = x
                if isinstance(x, _GENERATORS):
                    self._generators.append(x)
                pending += _held_by(x, names)[:MOST_OBJECTS]
        self._earlier = self._states()

    def has_drawn(self) -> bool:
        return self._states() != self._earlier

    def _states(self) -> list[Any]:
        states: list[Any] = []
        for generator in self._generators:
            if isinstance(generator, np.random.Generator):
                states.append(repr(generator.bit_generator.state))
            elif hasattr(generator, "get_state"):
                states.append([np.asarray(x).tobytes() for x in generator.get_state()])
            elif not isinstance(generator, random.SystemRandom):
                states.append(generator.getstate())
        return states


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(x) for x in code.co_consts if isinstance(x, types.CodeType))
    return set(code.co_names).union(*inner)


def _held_by(x: Any, names: set[str]) -> list[Any]:
    """List the objects that x refers to.

    Of a module, only the `names` that the user's code uses count.
    """
    if isinstance(x, types.FunctionType):
        own = _names(x.__code__) if is_users(x.__globals__.get("__name__")) else set()
        names |= own
        used = [x.__globals__[name] for name in sorted(own & x.__globals__.keys())]
        return [*used, x.__closure__, x.__defaults__, x.__kwdefaults__]
    if isinstance(x, types.ModuleType):
        shown = sorted(names & vars(x).keys()) if is_users(x.__name__) else []
        return [vars(x)[name] for name in shown]
    is_own = is_users(x.__module__ if isinstance(x, type) else type(x).__module__)
    return gc.get_referents(x) if is_own or isinstance(x, _HOLDERS) else []
