"""Reads the option `wrt`, which names parameters or entries of them."""

import re
from collections.abc import Sequence
from typing import Any

from parlss.core.errors import InputError
from parlss.core.values import selection
from parlss.model.system import System


def listed(model: System, wrt: Any) -> Sequence[str]:
    """Give `wrt` as a list. None stands for all the parameters."""
    if isinstance(wrt, str) and wrt not in model.params:
        return [x.strip() for x in re.split(r",(?![^\[]*\])", wrt)]  # not within brackets
    if isinstance(wrt, list | tuple) and wrt and all(isinstance(x, str) for x in wrt):
        return wrt
    return selection("parameter", wrt, list(model.params))


def varied_labels(model: System, wrt: Any) -> list[str]:
    """Give the labels that `wrt` stands for: whole names, and single entries of arrays."""
    labels = []
    for given in listed(model, wrt):
        name, entries = model.entries_named(given)
        labels += [name] if given == name else [model.layout.label_at(name, i) for i in entries]
    for label in labels:
        name = model.layout.owner(label)
        if label != name and name in labels:
            raise InputError(f"--wrt names both {name} and {label}; give one of them")
    return list(dict.fromkeys(labels))
