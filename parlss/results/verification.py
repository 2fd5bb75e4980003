"""What `parlss.verify` returns."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parlss.core.arrays import TINY
from parlss.core.text import measured
from parlss.results.nested import Nested
from parlss.results.report import Report
from parlss.results.result import Result, flat, summary

# Two values agree if they are within SIGMAS standard errors plus the share TOLERANCE.
SIGMAS, TOLERANCE = 3.0, 0.005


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
class Verification(Report):
    """Sets brute force beside a result. Its dictionaries are shaped like `result.sensitivity`."""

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
        """Accept the first release's pickles, which had neither `rough` nor the table's rows."""
        vars(self).update(state)
        if "checks" in state:
            return
        steps = dict.fromkeys(self.result.mean, self.brute_force_step)
        tables = [self.result.sensitivity, self.result.stderr, self.brute_force]
        tables += [self.brute_force_stderr, steps, self.agrees, self.conclusive]
        checks = [
            Check(j, name, label, *(x.item() for x in [*row, np.False_]))
            for name in self.brute_force_step
            for j, label, row in _entries(*({j: {name: x[j][name]} for j in x} for x in tables))
        ]
        rough = {j: {n: x & False for n, x in row.items()} for j, row in self.agrees.items()}
        vars(self).update(checks=checks, rough=rough)

    def to_dict(self) -> dict[str, Any]:
        return self.result.to_dict() | super().to_dict()

    def _keys(self) -> list[str]:
        return [key for key in super()._keys() if key != "result"]

    def _title(self) -> str:
        return summary(self.result)

    def _warnings(self) -> list[str]:
        return self.result.warnings

    def _rows(self) -> list[list[str]]:
        is_full = self.result.unstable is not None
        rows = [["", "full response" if is_full else "shadowing", "", "brute force", "step", ""]]
        table = flat(self.result)
        for x in self.checks:
            rows.append(
                [
                    f"d<{x.objective}>/d{x.label}",
                    measured(x.sensitivity, x.stderr),
                    table.trust[table.labels.index(x.objective), table.names.index(x.parameter)],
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
            "its eighth."
        ]
        if any(x.rough for x in self.checks):
            lines.append(
                "ROUGH: the slope depends on the step, so the mean seems to have no derivative; "
                "brute force is then the slope across the step shown."
            )
        if self.result.unstable is None and not all(x.agrees or x.rough for x in self.checks):
            lines.append("Where shadowing differs, `--response full` adds what it misses.")
        return "\n".join(lines)


def _entries(*tables: Mapping[str, Mapping[str, Any]]) -> Iterator[tuple[str, str, list[Any]]]:
    """Yield each objective, each entry of a parameter, and that entry of each table.

    The first table sets the shapes; a later one may have a single value for a whole array.
    """
    for objective, row in tables[0].items():
        for name, value in row.items():
            columns = [np.broadcast_to(x[objective][name], np.shape(value)) for x in tables]
            for index in np.ndindex(np.shape(value)):
                label = f"{name}{list(index)}" if index else name
                yield objective, label, [column[index] for column in columns]
