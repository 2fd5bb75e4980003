"""A solve takes each entry of an array objective by itself, and a nested parameter as one array.

Its user gets them back in their own shapes, which `options` has as "shapes" and "nesting".
"""

import math
import re
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from parlss.core import nesting
from parlss.results.result import VERDICTS, Nested, Result

_NUMBERS = ("sensitivity", "stderr", "unstable", "unstable_stderr", "check", "check_stderr")
_SPANS, _WORDS, _MEANS = ("span", "check_span"), ("trust", "route"), ("mean", "mean_stderr")


def _labels(options: dict[str, Any]) -> dict[str, list[str]]:
    shapes = options.get("shapes", {})
    return {x: nesting.labels(x, ["array", shapes.get(x, [])]) for x in options["objective"]}


def _is_plain(result: Result) -> bool:
    return not result.options.keys() & {"shapes", "nesting"}


def only(result: Result) -> Result:
    """Of a result by entry, the objectives that its options name."""
    wanted = {label for labels in _labels(result.options).values() for label in labels}
    if wanted == result.mean.keys():
        return result
    tables = {name: getattr(result, name) for name in (*_NUMBERS, *_SPANS, *_WORDS, *_MEANS)}
    kept: Any = {k: x and {j: x[j] for j in x if j in wanted} for k, x in tables.items()}
    history = dict(result.history)
    for name in history.keys() & {"running", "by_lag", "lag"}:  # of the first few objectives
        is_kept = [j in wanted for j in result.mean][: history[name].shape[-2]]
        history[name] = history[name][..., is_kept, :]
    return replace(result, **kept, _history=history)


def grouped(result: Result) -> Result:
    """From a result by entry. An array objective has one verdict, the weakest of its entries'."""
    if _is_plain(result):
        return result
    options = result.options
    shapes = options.get("shapes", {})
    tables: dict[str, Any] = {}
    for key in _MEANS:
        means = getattr(result, key)
        rows = {j: [means[x] for x in labels] for j, labels in _labels(options).items()}
        tables[key] = {
            j: np.reshape(x, shapes[j]) if j in shapes else x[0] for j, x in rows.items()
        }
    for key in (x for x in (*_NUMBERS, *_SPANS, *_WORDS) if getattr(result, x)):
        tables[key] = grouped_table(getattr(result, key), options, key)
    return replace(result, **tables, warnings=_without_repeats(result.warnings, shapes))


def grouped_table(table: Nested, options: dict[str, Any], key: str = _NUMBERS[0]) -> Nested:
    """`key` is the table's name in a result."""
    shapes, plans = (options.get(name, {}) for name in ("shapes", "nesting"))

    def joined(objective: str, name: str, values: list[Any]) -> Any:
        if key == "trust":
            return max(values, key=list(VERDICTS).index)
        if key == "route":
            return values[0] if len(set(values)) == 1 else "combined"
        array = np.reshape(values, (*shapes.get(objective, ()), *np.shape(values[0])))
        if key in _NUMBERS and name in plans:
            return nesting.nested(plans[name], array)
        return array if array.ndim else array.item()

    return {
        j: {name: joined(j, name, [table[x][name] for x in labels]) for name in table[labels[0]]}
        for j, labels in _labels(options).items()
    }


def by_entry(result: Result) -> Result:
    """The inverse of `grouped`."""
    if _is_plain(result):
        return result
    shapes, plans = (result.options.get(key, {}) for key in ("shapes", "nesting"))

    def parts(key: str, objective: str, name: str, value: Any) -> list[Any]:
        shape = tuple(shapes.get(objective, ()))
        if key in _WORDS:
            return [value] * math.prod(shape)
        if key in _NUMBERS and name in plans:
            value = nesting.flattened(plans[name], value, shape)
        rows = np.reshape(value, (-1, *np.shape(value)[len(shape) :]))
        return list(rows) if rows.ndim > 1 else rows.tolist()

    tables: dict[str, Any] = {}
    for objective, labels in _labels(result.options).items():
        for key in _MEANS:
            values = parts(key, objective, "", getattr(result, key)[objective])
            tables.setdefault(key, {}).update(zip(labels, values, strict=True))
        for key in (x for x in (*_NUMBERS, *_SPANS, *_WORDS) if getattr(result, x)):
            for name, value in getattr(result, key)[objective].items():
                for label, part in zip(labels, parts(key, objective, name, value), strict=True):
                    tables.setdefault(key, {}).setdefault(label, {})[name] = part
    options = {k: x for k, x in result.options.items() if k not in ("shapes", "nesting")}
    return replace(result, **tables, options=options | {"objective": list(tables["mean"])})


def _without_repeats(warnings: list[str], shapes: dict[str, Any]) -> list[str]:
    """Of those that differ only in an array's entry and in numbers, the first."""
    kinds = [
        re.sub(r"-?[\d.]+(e[-+]?\d+)?", "", x) if any(f"{n}[" in x for n in shapes) else x
        for x in warnings
    ]
    counts = Counter(kinds)
    firsts = dict(zip(kinds[::-1], warnings[::-1], strict=True))
    more = " (and likewise for {} more entries)".format
    return [firsts[kind] + (more(n - 1) if n > 1 else "") for kind, n in counts.items()]
