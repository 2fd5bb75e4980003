"""Dictionaries and lists of arrays, such as a network's weights, as one flat array and back."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from parlss.core.arrays import Array

# As JSON: ["array", shape], or "dict", "list" or "tuple" with the pairs [key, plan] of its parts.
Plan = list[Any]


def plan_of(tree: Any) -> Plan:
    if isinstance(tree, Mapping):
        return ["dict", [[key, plan_of(x)] for key, x in tree.items()]]
    if isinstance(tree, list | tuple):
        parts: list[Any] = [[i, plan_of(x)] for i, x in enumerate(tree)]
        if any(plan != parts[0][1] or plan[0] != "array" for _, plan in parts):
            return ["tuple" if isinstance(tree, tuple) else "list", parts]
    return ["array", list(np.shape(tree))]


def leaves(plan: Plan, tree: Any) -> Iterator[Any]:
    if plan[0] == "array":
        yield tree
        return
    if len(tree) != len(plan[1]):
        raise KeyError(f"{len(tree)} parts where {len(plan[1])} belong")
    for key, part in plan[1]:
        yield from leaves(part, tree[key])


def shapes(plan: Plan, path: str = "") -> Iterator[tuple[str, tuple[int, ...]]]:
    """Each leaf's, with the indices that lead to it."""
    if plan[0] == "array":
        yield path, tuple(plan[1])
    else:
        for key, part in plan[1]:
            yield from shapes(part, f"{path}[{key!r}]")


def flattened(plan: Plan, tree: Any, leading: tuple[int, ...] = ()) -> Array:
    """(*leading, entries), for leaves that have those axes before their own."""
    pairs = zip(leaves(plan, tree), shapes(plan), strict=True)
    parts = [np.reshape(x, (*leading, math.prod(shape))) for x, (_, shape) in pairs]
    return np.concatenate(parts, axis=-1)


def nested(plan: Plan, flat: Any) -> Any:
    """The inverse of `flattened`. It also takes traced arrays."""
    first = 0

    def build(kind: str, parts: Any) -> Any:
        nonlocal first
        if kind == "array":
            own = flat[..., first : first + math.prod(parts)].reshape((*flat.shape[:-1], *parts))
            first += math.prod(parts)
            return own if own.ndim else own[()]
        found = {key: build(*part) for key, part in parts}
        return {"dict": found, "list": [*found.values()], "tuple": (*found.values(),)}[kind]

    return build(*plan)


def labels(name: str, plan: Plan) -> list[str]:
    """Of each entry, in order."""
    return [
        f"{name}{path}{list(index) if index else ''}"
        for path, shape in shapes(plan)
        for index in np.ndindex(shape)
    ]
