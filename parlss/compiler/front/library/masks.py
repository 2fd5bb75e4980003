"""Indexing by a traced condition, as in `x[x < 0] = 0`.

The selection keeps every place, and the assignment takes it only where the condition holds. That is
right for elementwise arithmetic, so anything else on a selection is refused.
"""

from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from parlss.compiler.front.dispatch import FUNCTIONS, Untraceable, objects, wrap


class Selection(NDArrayOperatorsMixin):
    def __init__(self, values: Any) -> None:
        self.values = values

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        if method != "__call__" or any(np.ndim(x) for x in inputs if type(x) is not Selection):
            raise Untraceable("it reduces or reshapes what a condition selects; use np.where")
        return Selection(ufunc(*map(_values, inputs)))


def _values(x: Any) -> Any:
    return x.values if type(x) is Selection else x


def _assign(array: Any, mask: Any, value: Any) -> None:
    if type(value) is not Selection and np.ndim(value):
        raise Untraceable("it assigns an array to what a condition selects; use np.where")
    mask = wrap(objects(mask)).reshape(np.shape(mask) + (1,) * (array.ndim - np.ndim(mask)))
    array[...] = np.where(mask, _values(value), array)


FUNCTIONS.update({"select": lambda array: Selection(array.copy()), "assign": _assign})
