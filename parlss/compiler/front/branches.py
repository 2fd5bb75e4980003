"""Traces both ways of a branch, and merges them with `where`.

`Fork` does so on the spot, for an `if` that `rewriting` has prepared. Any other branch is taken one
way in each of several runs of the whole function, by `explore`.
"""

import math
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from parlss.compiler.front.dispatch import Untraceable, elementwise, is_traced
from parlss.compiler.front.graph import Graph
from parlss.compiler.front.library.elementary import where
from parlss.compiler.front.symbols import Symbol

# `explore` follows at most MOST_PATHS paths, each a whole trace, with at most DEEPEST branches.
MOST_PATHS, DEEPEST = 256, 24
_UNSET = object()


class _UnderWay(threading.local):
    def __init__(self) -> None:
        self.forks: list[Fork] = []  # innermost last


_under_way = _UnderWay()


def explore(graph: Graph, run: Callable[[], list[int]], count: int) -> list[int]:
    """Trace `run` along every path, and merge its `count` outputs. A path that raises gives NaN."""
    errors: list[Exception] = []
    paths = 0

    def follow(decided: dict[int, bool]) -> list[int]:
        nonlocal paths
        paths += 1
        taken = dict(decided)

        def decide(condition: int) -> bool:
            if paths > MOST_PATHS or len(taken) > DEEPEST:
                raise Untraceable("it branches too often; use np.where, np.maximum or np.minimum")
            return taken.setdefault(condition, False)

        graph.decide = decide
        _under_way.forks.clear()
        try:
            outputs = run()
        except (ValueError, ArithmeticError, AssertionError, RuntimeError) as error:
            errors.append(error)  # a guard of the user's own, if it is on some paths only
            outputs = [graph.constant(math.nan)] * count
        conditions = list(taken)
        for i in reversed(range(len(decided), len(conditions))):
            other = follow({c: taken[c] for c in conditions[:i]} | {conditions[i]: True})
            outputs = [
                graph.where(conditions[i], *pair) for pair in zip(other, outputs, strict=True)
            ]
        return outputs

    outputs = follow({})
    if len(errors) == paths:
        raise errors[0]
    return outputs


def _condition(test: Any) -> Any:
    """Give a test as a traced truth if its value is not yet known, and otherwise as a bool."""
    if isinstance(test, np.ndarray) and test.size == 1:
        test = test.item()
    return test if type(test) is Symbol and test.graph.number(test.node) is None else bool(test)


def merge(condition: Symbol, a: Any, b: Any) -> Any:
    if a is b or b is _UNSET:
        return a
    if a is _UNSET:  # the code that follows can only use it where it was set
        return b
    if type(a) in (list, tuple) and type(b) in (list, tuple):
        return type(a)(merge(condition, x, y) for x, y in zip(a, b, strict=True))
    if np.shape(a) != np.shape(b) and np.ndim(a) and np.ndim(b):
        raise Untraceable("the two ways of an `if` give different shapes")
    return elementwise(where, condition, a, b)


class Fork:
    """Runs one `if`. With a traced test both ways run, and their variables and items are merged."""

    def __init__(self, test: Any, scope: Mapping[str, Any], names: Sequence[str]) -> None:
        self._condition = _condition(test)
        self.is_traced = type(self._condition) is Symbol
        self.takes_first = self.is_traced or self._condition
        self.takes_second = self.is_traced or not self._condition
        self._names = names
        self._before = self._first = self._values(scope)
        self.writes: list[tuple[Any, Any, Any]] = []  # the container, the index, and what it held
        self._first_writes: list[tuple[Any, Any, Any]] = []
        if self.is_traced:
            _under_way.forks.append(self)

    def switch(self, scope: Mapping[str, Any]) -> list[Any]:
        """Undo the first way, and give the variables as they were before it."""
        self._first = self._values(scope)
        self._first_writes = self._undo()
        return self._before

    def join(self, scope: Mapping[str, Any]) -> list[Any]:
        """Merge what the two ways have written, and give the merged variables."""
        second = self._values(scope)
        second_writes = self._undo()
        places = [write[:2] for write in self._first_writes + second_writes]
        ways = []
        for writes in (self._first_writes, second_writes):
            for container, index, value in writes:
                Recording(container)[index] = value
            ways.append([_held(*place) for place in places])
            self._undo()
        _under_way.forks.pop()
        for (container, index), a, b in zip(places, *ways, strict=True):
            Recording(container)[index] = merge(self._condition, a, b)
        return [merge(self._condition, *pair) for pair in zip(self._first, second, strict=True)]

    def _values(self, scope: Mapping[str, Any]) -> list[Any]:
        return [scope.get(name, _UNSET) for name in self._names]

    def _undo(self) -> list[tuple[Any, Any, Any]]:
        """Take the writes back, and give them in a form in which they can be made again."""
        redo = [(container, index, _held(container, index)) for container, index, _ in self.writes]
        for container, index, value in reversed(self.writes):
            container[index] = value
        self.writes = []
        return redo


def _held(container: Any, index: Any) -> Any:
    value = container.get(index, _UNSET) if isinstance(container, dict) else container[index]
    return value.copy() if isinstance(value, np.ndarray) else value


class Recording:
    """Wraps a container, so that the innermost fork can take its changes back."""

    def __init__(self, container: Any) -> None:
        self._container = container

    def __getitem__(self, index: Any) -> Any:
        return _held(self._container, index)

    def __setitem__(self, index: Any, value: Any) -> None:
        self.note(index)
        self._container[index] = value

    def append(self, value: Any) -> None:
        if _under_way.forks:  # the place is the same for every item that one way appends
            tails = [i for c, i, _ in _under_way.forks[-1].writes if c is self._container]
            if not any(isinstance(index, slice) for index in tails):
                self.note(slice(len(self._container), None))
        self._container.append(value)

    def note(self, index: Any) -> None:
        if _under_way.forks:
            _under_way.forks[-1].writes.append(
                (self._container, index, _held(self._container, index))
            )


def before_update(value: Any) -> Any:
    """Note an array or a list before `x += …` changes it in place."""
    if isinstance(value, np.ndarray | list):
        Recording(value).note(slice(None))
    return value


def choose(test: Any, first: Callable[[], Any], second: Callable[[], Any]) -> Any:
    condition = _condition(test)
    if type(condition) is Symbol:
        return merge(condition, first(), second())
    return first() if condition else second()


def both(first: Any, second: Callable[[], Any]) -> Any:
    return choose(first, second, lambda: first)


def either(first: Any, second: Callable[[], Any]) -> Any:
    return choose(first, lambda: first, second)


def negated(test: Any) -> Any:
    return _condition(test) == 0 if is_traced(test) else not test
