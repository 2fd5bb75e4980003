"""A result's table. Of a large array it shows the norm and the largest entries."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from parlss.core import nesting
from parlss.core.arrays import Array
from parlss.core.text import measured
from parlss.results.grouping import by_entry
from parlss.results.result import Result, across, shadowing_part, verdict

MOST_ROWS, LARGEST = 64, 5  # of one array; and those that a larger one gets


def shown(values: Array, errors: Array) -> tuple[list[int], str]:
    """Which of these flat entries get a row, and a summary if that is not all of them."""
    if values.size <= MOST_ROWS:
        return list(range(values.size)), ""
    is_known = np.isfinite(values)
    if is_known.any():  # and the others are gaps
        values, errors = (np.where(is_known, x, 0.0) for x in (values, errors))
    norm = float(np.linalg.norm(values))
    error = float(np.linalg.norm(values * errors) / norm if norm else np.linalg.norm(errors))
    return np.argsort(-abs(values), kind="stable")[:LARGEST].tolist(), measured(norm, error)


def rows_of_array(name: str, labels: list[str], values: Array, errors: Array) -> list[list[str]]:
    """`name` has {} where a label belongs."""
    picked, summary = shown(values, errors)
    rows = [[name.replace("{}", labels[i]), measured(values[i], errors[i])] for i in picked]
    return [[norm_of(values.size), summary], *rows] if summary else rows


def norm_of(count: int) -> str:
    return f"norm of {count} entries, and the largest:"


def rows_of(result: Result) -> list[list[str]]:
    flat = by_entry(result)
    shapes = result.options.get("shapes", {})
    groups = {j: nesting.labels(j, ["array", shapes.get(j, [])]) for j in result.mean}
    header = ["", "sum" if result.unstable else "", ""]
    header += ["shadowing part", "unstable part"] * bool(result.unstable)
    header += ["route"] * bool(result.stopped)
    is_checked = any(np.isfinite(x).any() for row in flat.check.values() for x in row.values())
    header += ["check by brute force"] * is_checked
    rows = []
    for objective, labels in groups.items():
        values, errors = (np.ravel(x[objective]) for x in (result.mean, result.mean_stderr))
        rows += rows_of_array("<{}>", labels, values, errors)
    for objective, labels in groups.items():
        for name in result.sensitivity[objective]:
            plan = result.options.get("nesting", {}).get(name)
            rows += _derivatives(flat, labels, name, plan, is_checked)
    return [header] * (len(header) > 3) + [row + [""] * (len(header) - len(row)) for row in rows]


def _derivatives(
    flat: Result, labels: list[str], name: str, plan: Any, is_checked: bool
) -> Iterator[list[str]]:
    values, errors = (
        np.array([x[j][name] for j in labels]) for x in (flat.sensitivity, flat.stderr)
    )
    entries = nesting.labels(name, plan or ["array", values.shape[1:]])
    picked, summary = shown(values.ravel(), errors.ravel())
    if summary:
        yield [norm_of(values.size), summary]
    for index in picked:
        row, entry = divmod(index, len(entries))
        j = labels[row]

        def at(*tables: Any, j: str = j, entry: int = entry) -> list[Any]:
            return [np.ravel(x[j][name])[entry % np.size(x[j][name])] for x in tables]

        own = at(flat.sensitivity, flat.stderr)
        cells = [f"d<{j}>/d{entries[entry]}", measured(*own), verdict(*at(flat.trust, flat.span))]
        if flat.unstable:
            added = at(flat.unstable, flat.unstable_stderr)
            cells += [measured(*shadowing_part(*own, *added)), measured(*added)]
        cells += [flat.route[j][name]] * bool(flat.stopped)
        yield cells + [across(*at(flat.check, flat.check_stderr, flat.check_span))] * is_checked
