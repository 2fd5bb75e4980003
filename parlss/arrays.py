"""The array types of the package."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Arrays: TypeAlias = dict[str, Array]
TINY = 1e-300  # keeps a divisor or a logarithm's argument off zero


def rms(x: Array, axis: int | None = None) -> Any:
    return np.sqrt(np.mean(x * x, axis=axis))
