"""The words that go with a slope: its verdict, what that means, and its span."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from parlss.core.text import measured

# What one standard error, the ±, covers under each verdict.
MEANINGS = {
    "exact": "the ± covers the true derivative, as there is no chaos",
    "complete": "the ± covers the true derivative: the unstable part is included and has settled, "
    "or brute force gives the same across a quarter of the span",
    "coarse": "the ± covers the slope across the span shown; a narrower one may give another",
    "partial": "the ± covers the shadowing part; the true derivative may lie far outside it",
    "unreliable": "the ± covers nothing; a warning names the cause and the remedy",
}
_UNSETTLED = "the unstable part has not settled; the true derivative may lie far outside the ±"


def verdict(word: str, span: float) -> str:
    return f"{word} across ±{span:.2g}" if span else str(word)


def across(slope: float, error: float, span: float) -> str:
    return f"{measured(slope, error)} across ±{span:.2g}" if np.isfinite(slope) else ""


def shadowing_part(
    value: float, error: float, unstable: float, unstable_error: float
) -> tuple[float, float]:
    """Give the shadowing part and its error, from the sum and the unstable part."""
    return value - unstable, float(np.sqrt(max(error**2 - unstable_error**2, 0.0)))


def legend(verdicts: Iterable[str], options: dict[str, Any]) -> str:
    """Explain each verdict that is among these, in a line each."""
    present = set(verdicts)
    is_full = options.get("response") == "full"
    meanings = MEANINGS | ({"partial": _UNSETTLED} if is_full else {})
    lines = [f"{word}: {meaning}." for word, meaning in meanings.items() if word in present]
    if "partial" in present and not is_full:
        lines.append("`--response auto` gives the true slope; `--response full` adds the rest.")
    return "\n".join(["± is one standard error.", *lines])
