"""Runs the user's functions on symbols, which gives their expression graph."""

import contextlib
import gc
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from parlss.tracing.branches import explore
from parlss.tracing.graph import Graph
from parlss.tracing.rewriting import with_traced_branches
from parlss.tracing.stand_ins import standing_in
from parlss.tracing.surroundings import Surroundings
from parlss.tracing.symbols import Symbol, Symbols, node_of, objects, wrap


@dataclass(frozen=True)
class Trace:
    graph: Graph
    size: int
    outputs: list[int]  # the nodes of f, then of the objectives

    @cached_property
    def used(self) -> list[Any]:
        """The nodes that the outputs need."""
        uses = self.graph.uses(self.outputs)
        return [node for node, count in zip(self.graph.nodes, uses, strict=True) if count]


@dataclass(frozen=True)
class Subject:
    """What is to be traced: functions of (u, p, t), f first and then the objectives."""

    functions: Sequence[Callable[..., Any]]
    shape: tuple[int, ...]  # of u
    parameters: int
    namespace: Callable[[Any], Any]  # makes p of a flat array
    scalars: frozenset[int]  # the entries that p gives as Python's own floats
    surroundings: Surroundings
    buffers: Sequence[Any]  # the arrays there that the functions write into


def trace(subject: Subject, thorough: bool, writes_out_products: bool = False) -> Trace:
    """A `thorough` trace also follows branches and arrays that are filled in, at some cost."""
    graph = Graph(subject.scalars, writes_out_products)
    size = math.prod(subject.shape)
    outputs: list[int] = []
    with _prepared(subject, thorough):
        u = _leaves(graph, "state", size).reshape(subject.shape)
        p = _leaves(graph, "parameter", subject.parameters)
        t = _leaves(graph, "time", 1)[0]
        for index, function in enumerate(subject.functions):

            def run(function: Any = function) -> list[int]:
                value = function(u.copy(), subject.namespace(p.copy()), t)
                return [node_of(graph, x) for x in objects(value).ravel()]

            count = 1 if index else size
            nodes = explore(graph, run, count) if thorough else run()
            if len(nodes) != count:
                raise ValueError("it returns another shape when traced")
            outputs += nodes
    if graph.failures:  # the function caught it, and went on along a path of its own
        raise graph.failures[0]
    return Trace(graph, size, outputs)


def _leaves(graph: Graph, kind: str, count: int) -> Any:
    array = np.empty(count, dtype=object)
    array[:] = [Symbol(graph, graph.node(kind, i)) for i in range(count)]
    return array.view(Symbols)


@contextlib.contextmanager
def uncollected() -> Iterator[None]:
    """For work on a graph, which makes millions of small objects and no cycles."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextlib.contextmanager
def _prepared(subject: Subject, thorough: bool) -> Iterator[None]:
    surroundings = subject.surroundings
    with contextlib.ExitStack() as stack:
        stack.callback(surroundings.restore)  # which also takes out any symbol left behind
        stack.enter_context(uncollected())
        stack.enter_context(np.errstate(all="ignore"))
        stack.enter_context(standing_in(surroundings, thorough))
        if thorough:
            stack.enter_context(with_traced_branches(surroundings.functions))
            copies = {id(buffer): wrap(buffer.astype(object)) for buffer in subject.buffers}
            for place in surroundings.places:
                if id(place.value) in copies:
                    place.set(copies[id(place.value)])
        yield
