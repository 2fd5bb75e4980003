"""Runs the user's functions on symbols, which gives their expression graph."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from parlss.compiler.front import branches
from parlss.compiler.front.dispatch import Symbols, objects
from parlss.compiler.front.graph import Graph
from parlss.compiler.front.private_copy import PrivateCopy
from parlss.compiler.front.rewriting import HELPERS, rewritten
from parlss.compiler.front.substitutes import BUILTINS, substitution
from parlss.compiler.front.symbols import Symbol, node_of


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
    """Describes the functions of (u, p, t) to be traced: f first, and then the objectives."""

    # Gives the functions as a private copy has them, each with its `size`.
    functions: Callable[[PrivateCopy], Sequence[Any]]
    shape: tuple[int, ...]  # of u
    parameters: int
    namespace: Callable[[Any], Any]  # makes p of a flat array
    scalars: frozenset[int]  # the entries that p gives as Python's own floats
    buffers: Sequence[Any]  # the arrays that the functions write into


def trace(subject: Subject, thorough: bool) -> Trace:
    """Trace the functions.

    A `thorough` trace also follows branches and arrays that are filled in.
    """
    graph = Graph(subject.scalars)
    size = math.prod(subject.shape)
    outputs: list[int] = []
    with np.errstate(all="ignore"):
        u = _leaves(graph, "state", size).reshape(subject.shape)
        p = _leaves(graph, "parameter", subject.parameters)
        t = _leaves(graph, "time", 1)[0]
        for index, function in enumerate(subject.functions(_private_copy(subject, thorough))):

            def run(function: Any = function) -> list[int]:
                value = function(u.copy(), subject.namespace(p.copy()), t)
                return [node_of(graph, x) for x in objects(value).ravel()]

            count = function.size if index else size
            nodes = branches.explore(graph, run, count) if thorough else run()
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


def _private_copy(subject: Subject, thorough: bool) -> PrivateCopy:
    substitute = substitution(thorough, subject.buffers)
    if not thorough:
        return PrivateCopy(substitute)
    return PrivateCopy(substitute, rewritten, BUILTINS | {HELPERS: branches})
