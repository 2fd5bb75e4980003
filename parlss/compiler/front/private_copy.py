"""A private copy of a user's function, and of the Python objects that it can reach.

The trace runs on the copy. So it can put its own `math.sin` and `np.zeros` in the function's view,
and leave symbols in its variables, while nothing that another thread can see is ever changed.

Functions, classes, instances and containers of the user's are copied. Modules and globals are
copied a name at a time, when the name is read. Arrays and libraries' objects are shared.
"""

import abc
import builtins
import collections
import copy
import functools
import sys
import types
import typing
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

LIBRARIES = frozenset({"numpy", "scipy", "numba", "parlss", "mpi4py", "petsc4py", "jax", "pandas"})
SCALARS = (int, float, complex, str, bytes, type(None), np.generic)
_SEQUENCES = (list, collections.deque)
_DICTIONARIES = (dict, collections.OrderedDict, collections.defaultdict)
_PLAIN_BASES = (object, tuple, list, dict, abc.ABC, typing.Generic, typing.Protocol)
# A copy must not free what it shares with the original. Python makes the others anew.
_NOT_COPIED = ("__del__", "__dict__", "__weakref__", "_abc_impl")
_SLOT = types.MemberDescriptorType
_CACHED = type(functools.cache(len))


def is_users(module: str | None) -> bool:
    """Tell whether a module of this name is the user's own.

    A function's globals may have no name.
    """
    package = (module or "").partition(".")[0]
    return package not in LIBRARIES and package not in sys.stdlib_module_names


def _is_users_class(kind: type) -> bool:
    """Tell whether the user has written a class and all its bases in Python."""
    is_heap_type = 1 << 9
    return is_users(kind.__module__) and all(
        base in _PLAIN_BASES or (is_users(base.__module__) and base.__flags__ & is_heap_type)
        for base in kind.__mro__
    )


class _Globals(dict[str, Any]):
    def __init__(self, original: Mapping[str, Any], copy_of: Callable[[Any], Any]) -> None:
        self._original = original
        self._copy_of = copy_of

    def __missing__(self, name: str) -> Any:
        self[name] = self._copy_of(self._original[name])
        return self[name]


class PrivateCopy:
    """Copies objects on demand, with three kinds of replacement.

    `substitute` gives what takes an object's place, or else the object. `rewrite` does the same for
    the code of the user's functions, and `new_builtins` for Python's own names.
    """

    def __init__(
        self,
        substitute: Callable[[Any], Any] = lambda x: x,
        rewrite: Callable[[types.FunctionType], types.CodeType] = lambda f: f.__code__,
        new_builtins: Mapping[str, Any] | None = None,
    ) -> None:
        self.arrays: list[Any] = []  # the shared arrays that could be written into
        self._substitute = substitute
        self._rewrite = rewrite
        self._builtins = {**vars(builtins), **(new_builtins or {}), "__import__": self._import}
        self._copies: dict[int, tuple[Any, Any]] = {}  # each with its original, which keeps its id
        self._globals: dict[int, _Globals] = {}
        # An object is made empty and filled later, so that no chain of them overflows the stack.
        self._to_fill: list[Callable[[], object]] = []
        self._to_hash: list[Callable[[], object]] = []  # after their keys have been filled
        self._holders: list[Any] = []  # all that a function could store something in

    def of(self, x: Any) -> Any:
        found = self._begin(x)
        while self._to_fill or self._to_hash:
            pending = self._to_fill or self._to_hash
            task = pending.pop()
            task()
        return found

    def contents(self) -> list[Any]:
        """List all that the copy holds. The objects stay the same as long as nothing is stored."""
        found: list[Any] = []
        for holder in self._holders:
            if isinstance(holder, types.CellType):
                if holder != types.CellType():  # which is an empty cell
                    found.append(holder.cell_contents)
            else:
                found += holder.values() if isinstance(holder, Mapping) else holder
        return found

    def _begin(self, x: Any) -> Any:
        if isinstance(x, SCALARS):
            return x
        if id(x) not in self._copies:
            other = self._substitute(x)
            self._copies[id(x)] = x, (self._new(x) if other is x else other)
        return self._copies[id(x)][1]

    def _new(self, x: Any) -> Any:
        kind = type(x)
        if isinstance(x, types.ModuleType):
            return self._module(x)
        if kind is types.FunctionType:
            return self._function(x)
        if kind is types.CellType:
            return self._cell(x)
        if isinstance(x, type):
            return self._class(x) if _is_users_class(x) else x
        if isinstance(x, np.ndarray):
            return self._array(x)
        if kind in (tuple, set, *_SEQUENCES, *_DICTIONARIES):
            return self._container(x)
        if kind is types.SimpleNamespace or _is_users_class(kind):
            return self._instance(x)
        return self._wrapper(x)

    def _wrapper(self, x: Any) -> Any:
        """Copy a method, a partial or another of the ways in which libraries hold a function."""
        own = self._begin
        if isinstance(x, types.MethodType) and is_users(getattr(x, "__module__", None)):
            return types.MethodType(own(x.__func__), own(x.__self__))
        if isinstance(x, types.MethodType | types.BuiltinMethodType):
            is_bound = not isinstance(x.__self__, types.ModuleType | None)
            owner = own(x.__self__) if is_bound else x.__self__
            return x if owner is x.__self__ else getattr(owner, x.__name__)
        if isinstance(x, functools.partial):
            keywords = {name: own(value) for name, value in x.keywords.items()}
            return functools.partial(own(x.func), *own(x.args), **keywords)
        if type(x) in (staticmethod, classmethod):
            return type(x)(own(x.__func__))
        if type(x) is property:
            return property(own(x.fget), own(x.fset), own(x.fdel))
        if isinstance(x, np.vectorize):
            return np.vectorize(own(x.pyfunc), [object], excluded=x.excluded, signature=x.signature)
        if isinstance(x, _CACHED) and is_users(x.__module__):
            return lambda *arguments, **keywords: self.of(x(*arguments, **keywords))
        is_numbas = type(x).__module__.startswith("numba") and hasattr(x, "py_func")
        return own(x.py_func) if is_numbas else x

    def _globals_of(self, original: dict[str, Any]) -> _Globals:
        if id(original) not in self._globals:
            scope = self._globals[id(original)] = _Globals(original, self.of)
            named = ("__name__", "__package__", "__spec__")
            scope.update({name: original[name] for name in named if name in original})
            scope["__builtins__"] = self._builtins
            self._holders.append(scope)
        return self._globals[id(original)]

    def _module(self, module: types.ModuleType) -> Any:
        scope = self._globals_of(vars(module))
        copy_of = self.of

        class Module:
            def __getattr__(self, name: str) -> Any:
                is_held = name in scope or name in vars(module)
                return scope[name] if is_held else copy_of(getattr(module, name))

            def __setattr__(self, name: str, value: Any) -> None:
                scope[name] = value

        name = module.__name__
        has_substitutes = name.partition(".")[0] in ("numpy", "scipy", "math", "cmath")
        return Module() if is_users(name) or has_substitutes else module

    def _import(self, *arguments: Any, **keywords: Any) -> Any:
        module = __import__(*arguments, **keywords)
        # Compiled libraries import through their caller's builtins too, and want the real module.
        is_a_statement = len(arguments) == 5 and not isinstance(arguments[3], list)
        return self.of(module) if is_a_statement else module

    def _function(self, f: types.FunctionType) -> Any:
        is_own = is_users(f.__globals__.get("__name__"))
        is_decorated = f.__closure__ and is_users(f.__module__)  # by a library, with `wraps`
        if not is_own and not is_decorated:
            return f
        new = types.FunctionType(
            self._rewrite(f) if is_own else f.__code__,
            self._globals_of(f.__globals__) if is_own else f.__globals__,
            f.__name__,
            closure=self._begin(f.__closure__),
        )

        def fill() -> None:
            new.__defaults__ = self._begin(f.__defaults__)
            new.__kwdefaults__ = self._begin(f.__kwdefaults__)
            self._fill_attributes(f, new)

        self._to_fill.append(fill)
        return new

    def _cell(self, cell: types.CellType) -> types.CellType:
        new = types.CellType()
        if cell != new:  # which is empty
            held = cell.cell_contents
            self._to_fill.append(lambda: setattr(new, "cell_contents", self._begin(held)))
        self._holders.append(new)
        return new

    def _class(self, kind: type) -> type:
        slots = [name for name, x in vars(kind).items() if isinstance(x, _SLOT)]
        members = {k: x for k, x in vars(kind).items() if k not in (*slots, *_NOT_COPIED)}
        bare: dict[str, Any] = {
            name: members.pop(name) for name in ("__module__", "__slots__") if name in members
        }
        # The members come later, so that no hook of the user's sees a class being made.
        metaclass = abc.ABCMeta if isinstance(kind, abc.ABCMeta) else type
        members.pop("__init_subclass__", None)
        new = metaclass(kind.__name__, self._begin(kind.__bases__), bare)

        def fill() -> None:
            for name, member in members.items():
                setattr(new, name, self._begin(member))

        self._to_fill.append(fill)
        self._holders.append(vars(new))
        return new

    def _instance(self, x: Any) -> Any:
        kind = self._begin(type(x))
        if isinstance(x, tuple):
            return tuple.__new__(kind, map(self._begin, x))
        base: Any = next(b for b in (dict, list, types.SimpleNamespace, object) if isinstance(x, b))
        try:
            new = base.__new__(kind)
        except TypeError:  # it is an extension's after all
            return x
        if base in (dict, list):
            self._to_fill.append(lambda: self._fill_items(base, x, new))
        self._to_fill.append(lambda: self._fill_attributes(x, new))
        return new

    def _fill_attributes(self, x: Any, new: Any) -> None:
        if hasattr(x, "__dict__"):
            vars(new).update({name: self._begin(value) for name, value in vars(x).items()})
            self._holders.append(vars(new))
        for kind in filter(_is_users_class, type(x).__mro__):
            for name, member in vars(kind).items():
                if isinstance(member, _SLOT) and hasattr(x, name):
                    object.__setattr__(new, name, self._begin(getattr(x, name)))

    def _container(self, x: Any) -> Any:
        if type(x) is tuple:
            return tuple(map(self._begin, x))
        new = copy.copy(x)
        new.clear()
        self._to_fill.append(lambda: self._fill_items(type(x), x, new))
        return new

    def _fill_items(self, base: Any, x: Any, new: Any) -> None:
        self._holders.append(new)
        if base in _SEQUENCES:
            base.extend(new, [self._begin(item) for item in list(x)])
            return
        items = [self._begin(item) for item in list(x if base is set else base.items(x))]
        self._to_hash.append(lambda: base.update(new, items))

    def _array(self, array: Any) -> Any:
        if array.dtype != object:
            if array.flags.writeable and array.dtype.kind in "fc":
                self.arrays.append(array)
            return array
        new = array.copy()
        for index in np.ndindex(array.shape):
            new[index] = self._begin(array[index])
        return new
