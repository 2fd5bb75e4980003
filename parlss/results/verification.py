"""What `parlss.verify` returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parlss.core.arrays import TINY
from parlss.core.text import entries, html_page, measured, table, wrapped
from parlss.results.grouping import by_entry
from parlss.results.result import Nested, Result, jsonable, summary

SIGMAS, TOLERANCE = 3.0, 0.005  # within which two values agree


@dataclass(frozen=True)
class Check:
    """One row of the table: a slope along one entry, or along a unit vector of an array's."""

    objective: str
    parameter: str
    label: str
    sensitivity: float
    stderr: float
    brute_force: float
    brute_force_stderr: float
    step: float
    agrees: bool
    conclusive: bool
    rough: bool

    @property
    def outcome(self) -> str:
        if self.rough:
            return "ROUGH"
        if self.agrees:
            return "agrees" if self.conclusive else "agrees, within wide errors"
        gap = abs(self.sensitivity - self.brute_force) / max(abs(self.brute_force), TINY)
        return f"DIFFERS by {gap:.1%}" if gap < 10 else "DIFFERS"


@dataclass(frozen=True, repr=False)
class Verification:
    """The tables are shaped like `result.sensitivity`."""

    result: Result
    brute_force: Nested
    brute_force_stderr: Nested
    agrees: Nested
    conclusive: Nested  # False where the errors are too large for agreement to mean much
    brute_force_step: dict[str, Any]
    brute_force_time: dict[str, Any]
    rough: Nested = field(default_factory=dict)  # the brute-force slope depends on its step
    checks: list[Check] = field(default_factory=list)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The first release pickled neither `rough` nor the table's rows."""
        vars(self).update(state)
        if "checks" in state:
            return
        steps = dict.fromkeys(self.result.mean, self.brute_force_step)
        tables = [self.result.sensitivity, self.result.stderr, self.brute_force]
        tables += [self.brute_force_stderr, steps, self.agrees, self.conclusive]
        checks = [
            Check(j, name, label, *(x.item() for x in [*row, np.False_]))
            for name in self.brute_force_step
            for j, label, row in entries(*({j: {name: x[j][name]} for j in x} for x in tables))
        ]
        rough = {j: {n: x & False for n, x in row.items()} for j, row in self.agrees.items()}
        vars(self).update(checks=checks, rough=rough)

    def to_dict(self) -> dict[str, Any]:
        own = {name: x for name, x in vars(self).items() if name != "result"}
        return self.result.to_dict() | jsonable(own | {"checks": [vars(x) for x in self.checks]})

    def _rows(self) -> list[list[str]]:
        is_full = self.result.unstable is not None
        rows = [["", "full response" if is_full else "shadowing", "", "brute force", "step", ""]]
        trust = by_entry(self.result).trust
        for x in self.checks:
            rows.append(
                [
                    f"d<{x.objective}>/d{x.label}",
                    measured(x.sensitivity, x.stderr),
                    trust[x.objective][x.parameter],
                    measured(x.brute_force, x.brute_force_stderr),
                    f"±{x.step:.3g}",
                    x.outcome,
                ]
            )
        return rows

    def _note(self) -> str:
        lines = [
            f"± is one standard error. Two values agree if they are within {SIGMAS:g} standard "
            f"errors plus {TOLERANCE:.1%}. Brute force differences across the step, its half and "
            "its quarter."
        ]
        if any(x.rough for x in self.checks):
            lines.append(
                "ROUGH: the slope depends on the step, so the mean seems to have no derivative; "
                "brute force is then the slope across the step shown."
            )
        if self.result.unstable is None and not all(x.agrees or x.rough for x in self.checks):
            lines.append("Where shadowing differs, `--response full` adds what it misses.")
        return "\n".join(lines)

    def __str__(self) -> str:
        return f"{summary(self.result)}\n\n{table(self._rows())}\n\n{wrapped(self._note())}"

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return html_page(summary(self.result), self._rows(), [self._note(), *self.result.warnings])
