"""Cuts a trace of whole arrays in two, as `scalars/hoisting.py` does a trace by numbers."""

from collections.abc import Mapping, Sequence

import numpy as np

from parlss.compiler.arrays.graph import ArrayGraph, Phase
from parlss.compiler.arrays.trace import ArrayTrace
from parlss.compiler.scalars.hoisting import WORTH_SHARE, Cut


def cut(trace: ArrayTrace) -> Cut[ArrayTrace] | None:
    """Cut a trace, or give None if that would save too little."""
    g = trace.graph
    roots = [trace.f, trace.objectives]
    used = g.needed(roots)
    of_varied = {g.node("input varied")}
    of_parameters = {g.node("input fixed"), *of_varied}
    handed = set(roots)
    for y in used:
        for kind in (of_varied, of_parameters):
            if not kind.isdisjoint(g.operands(y)):
                kind.add(y)
        if g.phases[y] != Phase.ONCE:
            handed.update(g.operands(y))
    once = [y for y in used if y in of_parameters and g.phases[y] == Phase.ONCE]
    if g.nanoseconds(once) <= WORTH_SHARE * g.nanoseconds(used):
        return None
    between = sorted(handed.intersection(once))
    lengths = [g.lengths[y] for y in between]
    count = sum(lengths)

    prelude = _with_inputs(1, trace.parameters)
    values = prelude.join(_copy(g, prelude, between, {}), lengths)
    rest = _with_inputs(trace.size, count)
    given = {}
    for y, places in zip(between, np.split(np.arange(count), np.cumsum(lengths)), strict=False):
        given[y] = rest.gather(
            rest.node("input varied" if y in of_varied else "input fixed"), places
        )
    f, objectives = _copy(g, rest, roots, given)
    return Cut(
        ArrayTrace(prelude, prelude.node("input u"), values, 1, count, trace.parameters, ""),
        ArrayTrace(rest, f, objectives, trace.size, trace.count, count, trace.fingerprint),
        np.repeat([y in of_varied for y in between], lengths),
    )


def _with_inputs(size: int, parameters: int) -> ArrayGraph:
    g = ArrayGraph()
    g.input("u", size, Phase.EACH_STEP)
    g.input("t", 1, Phase.EACH_STEP)
    g.input("fixed", parameters, Phase.ONCE)
    g.input("varied", parameters, Phase.ONCE)
    return g


def _copy(
    old: ArrayGraph, new: ArrayGraph, roots: Sequence[int], given: Mapping[int, int]
) -> list[int]:
    """Copy what the roots need, with these nodes of the new graph in place of the `given` ones."""
    needed = set(roots)
    for y in range(max(roots), -1, -1):
        if y in needed and y not in given:
            needed.update(old.operands(y))
    new.maps, new.tables = old.maps, old.tables
    places = dict(given)
    for y in sorted(needed - given.keys()):
        places[y] = new.copy_of(old, y, [places[x] for x in old.operands(y)])
    return [places[y] for y in roots]
