"""What `parlss.lyapunov` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from parlss.core.arrays import Array
from parlss.core.text import heading, measured
from parlss.results.report import Report


@dataclass(frozen=True, repr=False)
class Spectrum(Report):
    """Exponents per unit of time, largest first, and what follows from them."""

    exponents: Array
    stderr: Array
    unstable: int
    kaplan_yorke: float  # NaN if the exponents computed do not sum to less than zero
    warnings: list[str]
    options: dict[str, Any]

    def _title(self) -> str:
        return heading(self.options)

    def _rows(self) -> list[list[str]]:
        pairs = zip(self.exponents, self.stderr, strict=True)
        return [[f"λ{i}", measured(*pair)] for i, pair in enumerate(pairs, start=1)]

    def _note(self) -> str:
        dimension = "?" if np.isnan(self.kaplan_yorke) else f"{self.kaplan_yorke:.3g}"
        return (
            f"unstable directions: {self.unstable}\nKaplan–Yorke dimension: {dimension}\n"
            "± is one standard error."
        )
