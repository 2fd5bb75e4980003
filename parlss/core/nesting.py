"""Dictionaries and lists of arrays, such as a network's weights, as one flat array and back."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from parlss.core.arrays import Array

# A plan describes the nesting, and can be stored as JSON. It is ["array", shape], or else "dict",
# "list" or "tuple" with a pair [key, plan] for each part.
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
    """Give the shape of each array in the plan, with the indices that lead to it as text."""
    if plan[0] == "array":
        yield path, tuple(plan[1])
    else:
        for key, part in plan[1]:
            yield from shapes(part, f"{path}[{key!r}]")


def flattened(plan: Plan, tree: Any, leading: tuple[int, ...] = ()) -> Array:
    """Join the tree's arrays into one of shape (*leading, entries).

    They all start with those axes.
    """
    pairs = zip(leaves(plan, tree), shapes(plan), strict=True)
    parts = [np.reshape(x, (*leading, math.prod(shape))) for x, (_, shape) in pairs]
    return np.concatenate(parts, axis=-1)


def rebuilt(plan: Plan, arrays: Iterable[Any]) -> Any:
    """Build the tree that has these arrays, in order."""
    remaining = iter(arrays)

    def build(kind: str, parts: Any) -> Any:
        if kind == "array":
            return next(remaining)
        found = {key: build(*part) for key, part in parts}
        if kind == "dict":
            return found
        return list(found.values()) if kind == "list" else tuple(found.values())

    return build(*plan)


def nested(plan: Plan, flat: Any) -> Any:
    """Rebuild the tree that `flattened` has joined. The flat array may be a traced one."""
    arrays = []
    first = 0
    for _, shape in shapes(plan):
        own = flat[..., first : first + math.prod(shape)].reshape((*flat.shape[:-1], *shape))
        arrays.append(own if own.ndim else own[()])
        first += math.prod(shape)
    return rebuilt(plan, arrays)


def labels(name: str, plan: Plan) -> list[str]:
    """Give a label for each entry of the flat array, such as `w['first'][0, 2]`."""
    return [
        f"{name}{path}{list(index) if index else ''}"
        for path, shape in shapes(plan)
        for index in np.ndindex(shape)
    ]
