"""What a user's functions can reach besides their arguments: globals, closures and objects.

The trace borrows these places, and puts back what it found. Watching them also shows whether a
function draws random numbers or remembers its calls.
"""

import collections
import functools
import operator
import random
import sys
import types
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

LIBRARIES = frozenset({"numpy", "scipy", "numba", "parlss", "mpi4py", "petsc4py", "jax", "pandas"})
LONGEST_SEARCHED = 256  # a longer list or dictionary holds data, not code or buffers
MOST_OBJECTS = 2000  # beyond which a model has led into a whole framework
_SCALARS = (int, float, complex, str, bytes, type(None), np.generic)
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_CONTAINERS = (list, dict, set, collections.deque)


def is_users(module: str | None) -> bool:
    """Whether a module of this name is no library's. A function's globals may have no name."""
    package = (module or "").partition(".")[0]
    return package not in LIBRARIES and package not in sys.stdlib_module_names


@dataclass(frozen=True)
class Place:
    """A variable, an attribute or an item."""

    value: Any  # as it was found
    get: Callable[[], Any]
    set: Callable[[Any], None]


def _item(holder: Any, key: Any) -> Place:
    def get() -> Any:
        if isinstance(holder, dict):
            return holder.get(key)
        return holder[key] if key < len(holder) else None

    return Place(holder[key], get, functools.partial(holder.__setitem__, key))


def _attribute(holder: Any, name: str) -> Place:
    return Place(
        getattr(holder, name),
        functools.partial(getattr, holder, name),
        functools.partial(setattr, holder, name),
    )


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> frozenset[str]:
    inner = (_names(x) for x in code.co_consts if isinstance(x, types.CodeType))
    return frozenset(code.co_names).union(*inner)


def _last(container: Any) -> Any:
    """What a queue of fixed length changes in."""
    if not container or not isinstance(container, list | collections.deque):
        return None
    return container[-1] if isinstance(container[-1], _SCALARS) else id(container[-1])


def _holds_the_same(a: Any, b: Any) -> bool:
    items = (x.values() if isinstance(x, dict) else x for x in (a, b))
    return len(a) == len(b) and all(map(operator.is_, *items))


class Surroundings:
    def __init__(self, roots: Iterable[Any]) -> None:
        self.functions: list[types.FunctionType] = []
        self.places: list[Place] = []
        self.arrays: list[Any] = []
        self.generators: list[Any] = []
        self._containers: list[tuple[Any, Any]] = []  # each with a copy
        self._names = {"__call__", "__getitem__"}
        self._spaces: list[Any] = []  # modules and classes, of which only the used names count
        seen: dict[int, Any] = {}
        pending = list(roots)
        while pending and len(seen) < MOST_OBJECTS:
            x = pending.pop()
            if not isinstance(x, _SCALARS) and id(x) not in seen:
                seen[id(x)] = x
                pending += self._visit(x)
            if not pending:
                pending = [x for x in self._members() if id(x) not in seen]

    def restore(self) -> None:
        """Put back what every place and container held. Arrays are not restored."""
        for container, copy in self._containers:
            if _holds_the_same(container, copy):
                continue
            container.clear()
            (container.update if isinstance(container, dict | set) else container.extend)(copy)
        for place in self.places:
            if place.get() is not place.value:
                place.set(place.value)

    def contents(self) -> list[Any]:
        """Values that are equal as long as nothing here changes."""
        scalars = [x for place in self.places if isinstance(x := place.get(), _SCALARS)]
        lengths = [(len(x), _last(x)) for x, _ in self._containers]
        rebound = [x for place in self.places if (x := place.get()) is not place.value]
        arrays = [hash(x.tobytes()) for x in rebound if isinstance(x, np.ndarray)]
        return [repr(scalars), lengths, arrays, self.array_hashes()]

    def array_hashes(self) -> list[int]:
        return [hash(array.tobytes()) for array in self.arrays]

    def random_state(self) -> list[Any]:
        """Changes whenever a random number is drawn, from these generators or the global ones."""
        states: list[Any] = []
        for generator in (np.random, random, *self.generators):
            if isinstance(generator, np.random.Generator):
                states.append(repr(generator.bit_generator.state))
            elif hasattr(generator, "get_state"):
                states.append([np.asarray(x).tobytes() for x in generator.get_state()])
            elif not isinstance(generator, random.SystemRandom):
                states.append(generator.getstate())
        return states

    def _visit(self, x: Any) -> list[Any]:
        """Note the object, and give those that it holds."""
        if isinstance(x, types.FunctionType):
            return self._visit_function(x)
        if isinstance(x, types.MethodType | types.BuiltinMethodType):
            return [getattr(x, "__func__", None), x.__self__]
        if isinstance(x, functools.partial):
            return [x.func, x.args, x.keywords]
        if isinstance(x, np.ndarray):
            self.arrays += [x] if x.flags.writeable and x.dtype.kind in "fc" else []
        elif isinstance(x, _GENERATORS):
            self.generators.append(x)
        elif isinstance(x, types.ModuleType | type):
            if is_users(x.__name__ if isinstance(x, types.ModuleType) else x.__module__):
                self._spaces.append(x)
                return list(getattr(x, "__bases__", ()))
        elif isinstance(x, (*_CONTAINERS, tuple)):
            return self._visit_container(x)
        elif is_users(type(x).__module__) or isinstance(x, types.SimpleNamespace):
            return [type(x), getattr(x, "__dict__", None)]
        return [getattr(x, name, None) for name in ("py_func", "pyfunc", "fget", "__func__")]

    def _visit_function(self, function: types.FunctionType) -> list[Any]:
        places = []
        for cell in function.__closure__ or ():
            if cell != types.CellType():  # which is empty
                places.append(_attribute(cell, "cell_contents"))
        if not is_users(function.__globals__.get("__name__")):
            return [place.value for place in places]  # a decorator's may lead back to the user
        self.functions.append(function)
        names = _names(function.__code__)
        self._names |= names
        scope = function.__globals__
        places += [_item(scope, name) for name in sorted(names & scope.keys())]
        defaults = [*(function.__defaults__ or ()), function.__kwdefaults__]
        self.places += places
        return [*(place.value for place in places), *defaults]

    def _visit_container(self, x: Any) -> list[Any]:
        if not isinstance(x, tuple):
            self._containers.append((x, x.copy()))
        if len(x) > LONGEST_SEARCHED:
            return []
        if isinstance(x, list | dict):
            keys = list(x) if isinstance(x, dict) else range(len(x))
            self.places += [_item(x, key) for key in keys]
        return list(x.values() if isinstance(x, dict) else x)

    def _members(self) -> Iterator[Any]:
        for space in self._spaces:
            for name in sorted(self._names & vars(space).keys()):
                value = vars(space)[name]
                if not isinstance(value, _SCALARS):
                    yield value
