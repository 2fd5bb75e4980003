"""What `parlss.lyapunov` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from parlss.arrays import Array
from parlss.result import jsonable
from parlss.text import heading, measured, table


@dataclass(frozen=True)
class Spectrum:
    """Exponents per unit of time, largest first, and what follows from them."""

    exponents: Array
    stderr: Array
    unstable: int
    kaplan_yorke: float  # NaN if the exponents computed do not sum to less than zero
    warnings: list[str]
    options: dict[str, Any]

    def to_dict(self) -> dict[str, Any]:
        return jsonable(vars(self))

    def __str__(self) -> str:
        pairs = zip(self.exponents, self.stderr, strict=True)
        rows = [[f"λ{i}", measured(*pair)] for i, pair in enumerate(pairs, start=1)]
        dimension = "?" if np.isnan(self.kaplan_yorke) else f"{self.kaplan_yorke:.3g}"
        return (
            f"{heading(self.options)}\n\n{table(rows)}\n\nunstable directions: {self.unstable}\n"
            f"Kaplan–Yorke dimension: {dimension}\n± is one standard error."
        )
