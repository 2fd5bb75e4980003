"""The flat table that carries every estimate inside parlss.

It has a row for each objective, and an array objective has one for each of its entries. The public
classes show it in the shapes that the user wrote.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from parlss.core.arrays import Array
from parlss.core.findings import Finding
from parlss.core.layout import Layout

VERDICTS = ("exact", "complete", "coarse", "partial", "unreliable")  # from the strongest
VOUCHED = VERDICTS[:2]  # the verdicts that promise an error bar around the true derivative

# The table's arrays, by their shapes.
MEANS = ("mean", "mean_stderr")
BY_ENTRY = ("sensitivity", "stderr", "unstable", "unstable_stderr", "check", "check_stderr")
BY_NAME = ("trust", "route", "span", "check_span")


@dataclass(frozen=True)
class Table:
    """Holds all the estimates of one study. `Result` describes the arrays, under the same names."""

    objectives: Layout
    parameters: Layout  # the varied ones
    mean: Array  # (rows,), as is the next
    mean_stderr: Array
    sensitivity: Array  # (rows, entries of the parameters), as are the next three
    stderr: Array
    check: Array
    check_stderr: Array
    trust: Array  # (rows, names of the parameters), as are the next three
    route: Array
    span: Array
    check_span: Array
    unstable: Array | None = None  # (rows, entries) under the full response, as is the next
    unstable_stderr: Array | None = None

    @classmethod
    def blank(cls, objectives: Layout, parameters: Layout, route: str) -> "Table":
        """Make a table with no estimates yet, to be filled in."""
        rows = objectives.size
        by_entry = rows, parameters.size
        by_name = rows, len(parameters.shapes)
        return cls(
            objectives,
            parameters,
            mean=np.full(rows, np.nan),
            mean_stderr=np.full(rows, np.nan),
            sensitivity=np.full(by_entry, np.nan),
            stderr=np.full(by_entry, np.nan),
            check=np.full(by_entry, np.nan),
            check_stderr=np.full(by_entry, np.nan),
            trust=np.full(by_name, "unreliable", dtype=object),
            route=np.full(by_name, route, dtype=object),
            span=np.zeros(by_name),
            check_span=np.full(by_name, np.nan),
        )

    @cached_property
    def labels(self) -> list[str]:
        """The name of each row, such as `z` or `profile[3]`."""
        return self.objectives.labels()

    @cached_property
    def names(self) -> list[str]:
        """The names of the varied parameters."""
        return list(self.parameters.shapes)

    def columns(self, name: str) -> tuple[slice, int]:
        """Give a parameter's columns in the arrays by entry, and its one in those by name."""
        return self.parameters.slices[name], self.names.index(name)

    def arrays(self) -> dict[str, Array]:
        """Give all the arrays that the table has, by name."""
        found = {key: getattr(self, key) for key in (*MEANS, *BY_ENTRY, *BY_NAME)}
        return {key: array for key, array in found.items() if array is not None}

    def only(self, objectives: Sequence[str]) -> "Table":
        """Give a table with only the rows of these objectives."""
        rows = self.objectives.entries(objectives)
        arrays = {key: array[rows] for key, array in self.arrays().items()}
        return Table(self.objectives.subset(objectives), self.parameters, **arrays)

    def voided_by(self, findings: Iterable[Finding]) -> "Table":
        """Copy the table, with the verdict `unreliable` wherever one of the findings demands it."""
        trust = self.trust.copy()
        for finding in findings:
            if finding.voids:
                rows = np.isin(self.labels, finding.objectives or self.labels)
                columns = np.isin(self.names, finding.parameters or self.names)
                trust[np.ix_(rows, columns)] = "unreliable"
        return replace(self, trust=trust)
