"""Runs the user's functions on arrays that are traced whole."""

import hashlib
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from parlss.compiler.arrays import (
    fourier,
    functions,  # noqa: F401
)
from parlss.compiler.arrays.array import Tracer, tracer_of
from parlss.compiler.arrays.graph import ArrayGraph, Phase
from parlss.compiler.arrays.transforms import Transform
from parlss.compiler.front.library import operators, sparse
from parlss.compiler.front.private_copy import PrivateCopy
from parlss.compiler.front.substitutes import CONVERTING, MATH, on_traced
from parlss.compiler.front.trace import Subject
from parlss.core.arrays import Array


@dataclass(frozen=True)
class ArrayTrace:
    """Holds a graph whose inputs are "u", "t", and the parameters twice: "varied" and "fixed"."""

    graph: ArrayGraph
    f: int
    objectives: int  # one node for all
    size: int
    count: int  # the number of objectives
    parameters: int
    fingerprint: str

    def has_transforms(self) -> bool:
        g = self.graph
        maps = (g.data_of(y)[0] for y in g.needed([self.f]) if g.kind(y) == "linear")
        return any(isinstance(linear, Transform) for linear in maps)

    def read_entries(self) -> set[int]:
        """Give the entries of the varied parameters that the model reads."""
        g = self.graph
        varied = g.node("input varied")
        users = [y for y in g.needed([self.f, self.objectives]) if varied in g.operands(y)]
        if varied in (self.f, self.objectives) or any(g.kind(y) != "gather" for y in users):
            return set(range(self.parameters))
        return {entry for y in users for entry in g.data_of(y).tolist()}


def trace_arrays(subject: Subject, varied: Array, fills_arrays: bool) -> ArrayTrace:
    """Trace the model. With `fills_arrays`, np.zeros and its like give traced arrays too."""
    tracer = Tracer()
    g = tracer.graph

    def given(name: str, shape: tuple[int, ...], phase: Phase) -> Any:
        return tracer.of_item(tracer.item([g.input(name, math.prod(shape), phase)]), shape)

    u = given("u", subject.shape, Phase.EACH_STEP)
    t = given("t", (), Phase.EACH_STEP)
    p = given("fixed", (subject.parameters,), Phase.ONCE)
    p[varied] = given("varied", (subject.parameters,), Phase.ONCE)[varied]
    copy = PrivateCopy(_substitution(tracer, subject, fills_arrays))
    with np.errstate(all="ignore"):
        values = [f(u.copy(), subject.namespace(p.copy()), t) for f in subject.functions(copy)]
        arrays = [tracer.array(x).reshape(-1) for x in values]
        objectives: Any = np.concatenate([*arrays[1:], arrays[0][:0]])
    if g.failures:
        raise g.failures[0]
    if arrays[0].size != u.size:
        raise ValueError("it returns another shape when traced")
    (f,), (J,) = (tracer.nodes(x.whole()) for x in (arrays[0], objectives))
    fingerprint = hashlib.sha256(repr((g.nodes, f, J, u.size, p.size)).encode()).hexdigest()
    return ArrayTrace(g, f, J, u.size, objectives.size, p.size, fingerprint)


def _substitution(tracer: Tracer, subject: Subject, fills_arrays: bool) -> Callable[[Any], Any]:
    def converted(x: Any, dtype: Any = None, **keywords: Any) -> Any:
        array = tracer.array(x)
        return array if dtype is None else array.astype(dtype)

    def each(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *operands: tracer.each(function, *operands)

    def creating(original: Callable[..., Any]) -> Callable[..., Any]:
        def create(*arguments: Any, **keywords: Any) -> Any:
            array = original(*arguments, **keywords)
            is_plain = tracer_of(array) is None and array.dtype in (float, complex)
            return tracer.array(array) if is_plain else array

        return create

    traced = {getattr(math, name, None): each(function) for name, function in MATH.items()}
    traced |= dict.fromkeys(CONVERTING, converted)
    traced[np.array] = lambda *arguments, **keywords: converted(*arguments, **keywords).copy()
    if module := sys.modules.get("scipy.fft"):
        traced |= {getattr(module, name): f for name, f in fourier.TRANSFORMS.items()}
    by_id: dict[int, Any] = {id(x): on_traced(x, f) for x, f in traced.items() if x}
    if fills_arrays:
        by_id |= {id(x): creating(x) for x in (np.zeros, np.ones, np.full, np.zeros_like)}
        by_id |= {id(np.empty): by_id[id(np.zeros)], id(np.empty_like): by_id[id(np.zeros_like)]}
        by_id |= {id(buffer): tracer.array(buffer) for buffer in subject.buffers}
    return lambda x: by_id[id(x)] if id(x) in by_id else sparse.substitute(operators.substitute(x))
