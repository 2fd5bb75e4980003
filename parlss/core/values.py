"""Checks of the numbers and names that users give."""

import math
import reprlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from parlss.core.arrays import Array, all_finite
from parlss.core.errors import InputError, require_known


def with_gaps(value: Any) -> Any:
    """Convert the user's numbers to an array, with NaN wherever their container marks a gap."""
    if type(value).__name__ == "NAType":  # of pandas
        return np.array(np.nan)
    if hasattr(value, "isna") and hasattr(value, "to_numpy") and np.asarray(value).dtype == object:
        return value.to_numpy(dtype=float, na_value=np.nan)
    if isinstance(value, list | tuple) and not all(isinstance(x, float | int) for x in value):
        return np.array([with_gaps(x) for x in value])
    array = np.asanyarray(value)
    if np.ma.is_masked(array):
        return np.ma.filled(array.astype(np.result_type(array, float)), np.nan)
    return np.asarray(array)


def real_array(what: str, value: Any, finite: bool = True) -> Array:
    """Check that the user's numbers are real and finite, and make a read-only copy of them."""
    try:
        array = with_gaps(value)
        if array.dtype.kind not in "biufO":
            raise TypeError
        array = array.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be real numbers, not {reprlib.repr(value)}") from None
    if finite and not (array.size and all_finite(array)):
        raise InputError(f"{what} must be finite and not empty, not {reprlib.repr(value)}")
    array.flags.writeable = False
    return array


def positive(what: str, value: Any, zero: bool = False) -> float:
    """Check that a value is a finite, positive number. With `zero` it may also be 0."""
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number) or number < 0 or (number == 0 and not zero):
        bound = "zero or positive" if zero else "positive"
        raise InputError(f"{what} must be a {bound}, finite number, not {value!r}")
    return number


def whole(what: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{what} must be a whole number, at least {least}, not {value!r}")
    return int(value)


def selection(kind: str, wanted: Any, valid: Sequence[str]) -> list[str]:
    """Check the names in a list, or in a string with commas. None selects all the valid names."""
    if wanted is None:
        return list(valid)
    if isinstance(wanted, str):
        wanted = [wanted] if wanted in valid else [name.strip() for name in wanted.split(",")]
    if not isinstance(wanted, Sequence) or not wanted:
        raise InputError(f"name at least one {kind}, in a list, from {', '.join(valid)}")
    require_known(kind, wanted, valid)
    return list(dict.fromkeys(wanted))


def rounded_down(dt: float) -> float:
    """Round a step down to 1, 2 or 5 times a power of ten."""
    decade = 10.0 ** math.floor(math.log10(dt))
    return float(f"{max(x for x in (1, 2, 5) if x * decade <= dt * 1.001) * decade:g}")
