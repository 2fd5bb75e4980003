"""Named parameters, scalar or array, as one flat vector."""

import math
from collections.abc import Container, Iterable, Iterator, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from parlss.core import nesting
from parlss.core.arrays import Array
from parlss.core.errors import unknown


class Parameters:
    """The `p` of a model's functions: `p.rho`, or `p["rho"]`."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        vars(self).update(values)

    def __getitem__(self, name: str) -> Any:
        if name not in vars(self):
            raise KeyError(str(unknown("parameter", name, vars(self))))
        return vars(self)[name]

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(str(unknown("parameter", name, vars(self))))

    def __iter__(self) -> Iterator[Any]:
        return iter(vars(self).values())


class Layout:
    """Says where the entries of each named scalar or array sit in one flat vector.

    A name that has a plan is a nested dictionary or list to the user; see `nesting.py`. Where a
    method takes a label, that is a name, or one entry of an array such as `k[0]`.
    """

    plans: Mapping[str, nesting.Plan] = MappingProxyType({})  # as older pickles lack them

    def __init__(
        self, shapes: Mapping[str, tuple[int, ...]], plans: Mapping[str, nesting.Plan] | None = None
    ) -> None:
        self.plans = {name: plan for name, plan in (plans or {}).items() if name in shapes}
        self.shapes = dict(shapes)
        self.slices = dict[str, slice]()
        self.size = 0
        for name, shape in shapes.items():
            self.slices[name] = slice(self.size, self.size + math.prod(shape))
            self.size += math.prod(shape)

    def owner(self, label: str) -> str:
        """Give the name that a label belongs to."""
        return label if label in self.shapes else label.rpartition("[")[0]

    def shape(self, label: str) -> tuple[int, ...]:
        return self.shapes.get(label, ())

    def at(self, label: str) -> slice:
        """Give a label's place in the flat vector."""
        if label in self.slices:
            return self.slices[label]
        name = self.owner(label)
        index = [int(x) for x in label[len(name) + 1 : -1].split(",")]
        entry = self.slices[name].start + int(np.ravel_multi_index(index, self.shapes[name]))
        return slice(entry, entry + 1)

    def label_at(self, name: str, entry: int) -> str:
        """Give the label of one of this array's places in the flat vector."""
        index = np.unravel_index(entry - self.slices[name].start, self.shapes[name])
        return f"{name}{[int(x) for x in index]}"

    def owned_by(self, labels: Iterable[str], names: Container[str]) -> list[str]:
        """List the labels that belong to these names. The name "*" stands for all."""
        return [label for label in labels if "*" in names or self.owner(label) in names]

    def subset(self, labels: Iterable[str]) -> "Layout":
        return Layout({label: self.shape(label) for label in labels}, self.plans)

    def entries(self, labels: Iterable[str]) -> Array:
        """Give the positions of these labels' entries in the flat vector."""
        every = np.arange(self.size)
        return np.concatenate([every[:0], *(every[self.at(label)] for label in labels)])

    def flatten(self, values: Mapping[str, Any]) -> Array:
        return np.concatenate([[], *(self.flat(name, values[name]) for name in self.shapes)])

    def flat(self, name: str, value: Any) -> Array:
        is_nested = name in self.plans and not isinstance(value, np.ndarray)
        return nesting.flattened(self.plans[name], value) if is_nested else np.ravel(value)

    def plan(self, name: str) -> nesting.Plan:
        return self.plans.get(name, ["array", list(self.shapes[name])])

    def labels(self) -> list[str]:
        """Give a label for each entry of the flat vector, such as `F[3]`."""
        return [x for name in self.shapes for x in nesting.labels(name, self.plan(name))]

    def split(self, flat: Array) -> dict[str, Any]:
        """Split a flat vector by name, into Python numbers for scalars and views for arrays."""
        return {
            name: flat[at].reshape(self.shapes[name]) if self.shapes[name] else flat.item(at.start)
            for name, at in self.slices.items()
        }

    def for_user(self, flat: Array) -> dict[str, Any]:
        """Split a flat vector by name, and restore the nesting that the user wrote."""
        nested = {x: nesting.nested(plan, flat[self.slices[x]]) for x, plan in self.plans.items()}
        return self.split(flat) | nested

    def namespace(self, flat: Array) -> Parameters:
        return Parameters(self.for_user(flat))
