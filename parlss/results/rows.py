"""The rows in which estimates are printed. A large array gets its norm and its largest entries."""

from collections.abc import Iterator

import numpy as np

from parlss.core import nesting
from parlss.core.arrays import Array
from parlss.core.table import Table
from parlss.core.text import measured
from parlss.results.verdicts import across, shadowing_part, verdict

# An array of up to MOST_ROWS entries is shown whole. Of a larger one, the LARGEST entries are.
MOST_ROWS, LARGEST = 64, 5


def shown(values: Array, errors: Array) -> tuple[list[int], str]:
    """Pick the entries that get a row, and give their norm as text if that is not all of them."""
    if values.size <= MOST_ROWS:
        return list(range(values.size)), ""
    is_known = np.isfinite(values)
    if is_known.any():  # and the others are gaps
        values, errors = (np.where(is_known, x, 0.0) for x in (values, errors))
    norm = float(np.linalg.norm(values))
    error = float(np.linalg.norm(values * errors) / norm if norm else np.linalg.norm(errors))
    return np.argsort(-abs(values), kind="stable")[:LARGEST].tolist(), measured(norm, error)


def rows_of_array(name: str, labels: list[str], values: Array, errors: Array) -> list[list[str]]:
    """Make a row for each entry that is shown. `name` has {} where the entry's label belongs."""
    picked, summary = shown(values, errors)
    rows = [[name.replace("{}", labels[i]), measured(values[i], errors[i])] for i in picked]
    return [[norm_of(values.size), summary], *rows] if summary else rows


def norm_of(count: int) -> str:
    return f"norm of {count} entries, and the largest:"


def rows_of(table: Table, has_routes: bool) -> list[list[str]]:
    """Make the cells of a result's table: any header, the means, and then the slopes."""
    is_checked = bool(np.isfinite(table.check).any())
    header = ["", "", ""]
    if table.unstable is not None:
        header = ["", "sum", "", "shadowing part", "unstable part"]
    if has_routes:
        header.append("route")
    if is_checked:
        header.append("check by brute force")
    rows = [header] if len(header) > 3 else []
    for at in table.objectives.slices.values():
        rows += rows_of_array("<{}>", table.labels[at], table.mean[at], table.mean_stderr[at])
    for at in table.objectives.slices.values():
        for name in table.names:
            rows += _derivatives(table, at, name, has_routes, is_checked)
    return [row + [""] * (len(header) - len(row)) for row in rows]


def _derivatives(
    table: Table, rows: slice, name: str, has_routes: bool, is_checked: bool
) -> Iterator[list[str]]:
    """Make the rows for the slopes of one objective in one parameter."""
    entries, column = table.columns(name)
    labels = nesting.labels(name, table.parameters.plan(name))
    values = table.sensitivity[rows, entries].ravel()
    picked, summary = shown(values, table.stderr[rows, entries].ravel())
    if summary:
        yield [norm_of(values.size), summary]
    for index in picked:
        row, entry = divmod(index, len(labels))
        row += rows.start
        at = row, entries.start + entry
        slope = table.sensitivity[at], table.stderr[at]
        cells = [f"d<{table.labels[row]}>/d{labels[entry]}", measured(*slope)]
        cells.append(verdict(table.trust[row, column], table.span[row, column]))
        if table.unstable is not None and table.unstable_stderr is not None:
            added = table.unstable[at], table.unstable_stderr[at]
            cells += [measured(*shadowing_part(*slope, *added)), measured(*added)]
        if has_routes:
            cells.append(table.route[row, column])
        if is_checked:
            span = table.check_span[row, column]
            cells.append(across(table.check[at], table.check_stderr[at], span))
        yield cells
