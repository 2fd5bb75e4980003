"""An array that is traced whole.

Its entries are places in a store, and the store says which node of the graph holds each. So
slicing, reshaping and assigning only move indices, and views share their store as NumPy's do.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from parlss.compiler.arrays.graph import ArrayGraph
from parlss.compiler.front.dispatch import TracedWhole, Untraceable, is_truth
from parlss.compiler.front.library.complexes import Complex, is_complex
from parlss.compiler.front.symbols import Symbol, as_number, cast, node_of
from parlss.core.arrays import Array

Item = Any  # a Symbol, a Complex or a plain number, which stands for a flat array of them
# NumPy's functions, ufuncs' methods and arrays' methods. `functions.py` fills it.
RULES: dict[Any, Callable[..., Any]] = {}
# A model that reads or writes more single entries is traced number by number.
MOST_SINGLE_ENTRIES = 256


class Tracer:
    """Holds what the arrays of one trace share."""

    def __init__(self) -> None:
        self.graph = ArrayGraph()
        self.single_entries = 0

    def refusal(self, reason: str) -> Untraceable:
        self.graph.failures.append(Untraceable(reason))  # the user's code may catch it
        return Untraceable(reason)

    def of_item(self, item: Item, shape: tuple[int, ...]) -> TracedArray:
        places = np.arange(math.prod(shape))
        return TracedArray(self, _Store([item], np.zeros_like(places), places), _in_order(shape))

    def array(self, x: Any) -> TracedArray:
        """Make a traced array of any number, array, or nested list of them."""
        if isinstance(x, TracedArray):
            return x
        if isinstance(x, list | tuple) and tracer_of(x):
            return self.rearranged(np.stack, [self.array(part) for part in x])
        values = np.asarray(x)
        if values.dtype.kind not in "biufc":
            raise self.refusal(f"it has a {type(x).__name__} where numbers belong")
        if values.size <= 1:
            return self.of_item(values.item() if values.size else 0.0, values.shape)
        parts = [values.real, values.imag] if values.dtype.kind == "c" else [values]
        nodes = [self.graph.table(part.ravel()) for part in parts]
        return self.of_item(self.item(nodes, values.dtype == bool), values.shape)

    def item(self, nodes: Sequence[int], truth: bool = False) -> Item:
        parts = [Symbol(self.graph, node, None, truth) for node in nodes]
        return Complex(*parts) if len(parts) == 2 else parts[0]

    def nodes(self, item: Item, as_complex: bool = False) -> list[int]:
        """Give the node of an item's real part, and that of any imaginary part."""
        parts = [item.real, item.imag] if as_complex or is_complex(item) else [item]
        return [node_of(self.graph, part) for part in parts]

    def rearranged(self, move: Callable[[list[Array]], Any], arrays: Sequence[TracedArray]) -> Any:
        """Apply a function that only moves entries to these arrays.

        Any zeros that it adds stay zeros.
        """
        stores = [self.of_item(0.0, ()).copied(), *(x.copied() for x in arrays)]
        firsts = np.cumsum([len(x.places) for x in stores])[:-1]
        pairs = zip(firsts, arrays, strict=True)
        indices = [np.arange(first, first + x.size).reshape(x.shape) for first, x in pairs]
        store = _Store.joined(stores)
        found = move(indices)
        if isinstance(found, list | tuple):
            return [TracedArray(self, store, x) for x in found]
        return TracedArray(self, store.at(np.ravel(found)), _in_order(np.shape(found)))

    def each(self, function: Callable[..., Any], *operands: Any) -> TracedArray:
        """Apply a function of numbers to each entry."""
        arrays = [self.array(x) for x in operands]
        shape = np.broadcast_shapes(*(x.shape for x in arrays))
        return self.of_item(function(*(x.whole(shape) for x in arrays)), shape)


def tracer_of(x: Any) -> Tracer | None:
    if isinstance(x, list | tuple):
        return next(filter(None, map(tracer_of, x)), None)
    return x.tracer if isinstance(x, TracedArray) else None


def _in_order(shape: tuple[int, ...]) -> Array:
    return np.arange(math.prod(shape)).reshape(shape)


@dataclass
class _Store:
    """Entry i is entry places[i] of items[owners[i]]."""

    items: list[Item]
    owners: Array
    places: Array

    def at(self, indices: Array) -> _Store:
        return _Store(list(self.items), self.owners[indices], self.places[indices])

    def take_in(self, other: _Store) -> Array:
        """Adds the other's items, and gives its entries' owners among these."""
        self.items += [x for x in other.items if not any(x is own for own in self.items)]
        numbers = {id(x): i for i, x in enumerate(self.items)}
        return np.array([numbers[id(x)] for x in other.items])[other.owners]

    @classmethod
    def joined(cls, stores: Sequence[_Store]) -> _Store:
        store = cls([], np.zeros(0), np.concatenate([x.places for x in stores]))
        store.owners = np.concatenate([store.take_in(x) for x in stores])
        return store


class TracedArray(NDArrayOperatorsMixin, TracedWhole):
    def __init__(self, tracer: Tracer, store: _Store, index: Array) -> None:
        self.tracer = tracer
        self._store = store
        self._index = index
        self.shape, self.ndim, self.size = index.shape, index.ndim, index.size

    def copied(self) -> _Store:
        return self._store.at(self._index.ravel())

    def whole(self, shape: tuple[int, ...] | None = None) -> Item:
        """Give the item that stands for the entries in order, broadcast to this shape."""
        tracer = self.tracer
        graph = tracer.graph
        index = self._index
        if shape is not None and self.size != 1:  # a single entry stands for any length
            index = np.broadcast_to(index, shape)
        store = self._store.at(index.ravel())
        if not index.size:
            return 0.0
        used = np.flatnonzero(np.bincount(store.owners))
        items = [store.items[i] for i in used]
        positions = [np.flatnonzero(store.owners == i) for i in used]
        as_complex = any(map(is_complex, items))
        nodes = []
        for plane in zip(*(tracer.nodes(x, as_complex) for x in items), strict=True):
            parts = list(map(graph.gather, plane, (store.places[at] for at in positions)))
            nodes.append(graph.scatter(parts, positions, index.size) if parts[1:] else parts[0])
        return tracer.item(nodes, all(map(is_truth, items)))

    def moved(self, move: Callable[[Array], Any]) -> TracedArray:
        """Apply a function that only moves entries.

        The result is a view where NumPy would give one.
        """
        found = move(self._index)
        if isinstance(found, np.ndarray) and np.may_share_memory(found, self._index):
            return TracedArray(self.tracer, self._store, found)
        return TracedArray(self.tracer, self._store.at(np.ravel(found)), _in_order(np.shape(found)))

    def _selected(self, key: Any) -> Any:
        found = self._index[key]
        if np.size(found) == 1:
            self.tracer.single_entries += 1
        if self.tracer.single_entries > MOST_SINGLE_ENTRIES:
            raise self.tracer.refusal("it loops over the entries of an array")
        return found

    def __getitem__(self, key: Any) -> TracedArray:
        return self.moved(lambda index: self._selected(key))

    def __setitem__(self, key: Any, value: Any) -> None:
        if isinstance(key, TracedArray) and not np.ndim(value) and is_truth(key.whole()):
            key, value = ..., np.where(key, value, self)
        at = self._selected(key)
        new = self.tracer.array(value).moved(lambda x: np.broadcast_to(x, np.shape(at))).copied()
        self._store.owners[np.ravel(at)] = self._store.take_in(new)
        self._store.places[np.ravel(at)] = new.places

    def __len__(self) -> int:
        return len(self._index)

    def __iter__(self) -> Iterator[TracedArray]:
        return (self[i] for i in range(len(self)))

    def __array__(self, *arguments: Any, **keywords: Any) -> Any:
        raise self.tracer.refusal("it needs an array's values")

    __bool__ = __float__ = __index__ = __array__

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        (out,) = keywords.pop("out", (None,))
        found = RULES.get(ufunc, RULES[method])(ufunc, *inputs, **keywords)
        if out is None or (isinstance(out, TracedArray) and not out.ndim):  # x += 1, of a number
            return found
        out[...] = found
        return out

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        return RULES.get(function, RULES["other"])(function, *arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name) or not hasattr(np, name):
            raise AttributeError(name)
        return functools.partial(getattr(np, name), self)

    real = property(np.real)
    imag = property(np.imag)
    T = property(np.transpose)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(complex if is_complex(self.whole()) else float)

    def reshape(self, *shape: Any, **keywords: Any) -> TracedArray:
        return self.moved(lambda x: x.reshape(*shape, **keywords))

    def transpose(self, *axes: Any) -> TracedArray:
        return self.moved(lambda x: x.transpose(*axes))

    def flatten(self) -> TracedArray:
        return self.moved(np.ndarray.flatten)

    def item(self, *index: int) -> TracedArray:
        return self.moved(lambda x: x.item(*index))

    def astype(self, dtype: Any) -> TracedArray:
        return self.tracer.each(lambda x: cast(x, dtype), self)

    def summed(self, axis: Any = None, keepdims: bool = False) -> TracedArray:
        graph = self.tracer.graph
        kept = np.zeros(self.shape, dtype=bool).any(axis, keepdims=True).shape
        places = np.broadcast_to(_in_order(kept), self.shape).ravel()
        parts = self.tracer.nodes(as_number(self.whole()))
        nodes = [graph.scatter([x], [places], math.prod(kept)) for x in parts]
        total = self.tracer.of_item(self.tracer.item(nodes), kept)
        return total if keepdims else total.moved(lambda x: x.squeeze(axis))

    def times(self, matrix: Any) -> Any:
        return RULES["matrix"](matrix, self)
