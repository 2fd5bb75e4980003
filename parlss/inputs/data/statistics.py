"""Observed statistics in a file or a table, sorted into values and noise; see docs/fitting.md."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parlss.core.arrays import Array
from parlss.core.errors import InputError
from parlss.inputs.data.data_table import read_table
from parlss.inputs.data.names import Names
from parlss.inputs.files.containers import numbers_of
from parlss.inputs.files.formats import File, Named, Text, Unordered, reading, whole
from parlss.inputs.files.text import encoding_of

MOST_BYTES = 2**24  # the largest file of text


@dataclass
class Observed:
    data: dict[str, Any] = field(default_factory=dict)  # in the file's order
    noise: dict[str, Any] = field(default_factory=dict)
    covariance: Array | None = None
    unused: list[str] = field(default_factory=list)  # the file's other names

    def warnings(self, source: str) -> list[str]:
        if not self.unused:
            return []
        unused = ", ".join(self.unused)[:200]
        return [f"the model has no {unused}, so {source} is fitted without that"]


def read_statistics(path: str, objectives: Sequence[str], limit: float) -> Observed:
    """Read the data of a fit from a file, which may unpack to at most `limit` bytes."""
    file = File.named(path)
    names = Names(objectives)
    with reading(f"the data {file.path}"):
        contents = file.contents(limit)
        if isinstance(contents, Text):
            arrays = read_table(file.path, _text(file.path, contents), names)
        else:
            arrays = _by_own_name(file, contents, names)
        found = sorted_out(file.path, arrays, objectives, whole)
    if found.covariance is not None and isinstance(contents, Unordered):
        _require_plain_order(file.path, list(found.data), objectives)
    return found


def sorted_out(
    source: str, arrays: Named, objectives: Sequence[str], read: Any = numbers_of
) -> Observed:
    """Sort named arrays into values, deviations and a covariance, each as `read` gives it."""
    noises = Names(objectives).noises
    found = Observed()
    for key, array in arrays.items():
        if key in objectives:
            found.data[key] = read(array)
        elif key in noises and noises[key] in arrays:
            if noises[key] in found.noise:
                raise InputError(f"{source} has two kinds of noise for {noises[key]}; keep one")
            deviations = read(array)
            # MATLAB holds one number as a 1 × 1 matrix, which must not pass for a covariance.
            found.noise[noises[key]] = (
                deviations.reshape(()) if deviations.size == 1 else deviations
            )
        elif key == "covariance" and np.prod(array.shape):
            found.covariance = _square(source, read(array))
        else:
            found.unused.append(key)
    if not found.data:
        listed = ", ".join(filter(None, found.unused))[:200] or "no names"
        raise InputError(f"{source} names none of {', '.join(objectives)}; it has {listed}")
    if found.noise and found.covariance is not None:
        found.unused.append("use for a covariance beside the deviations")
        found.covariance = None
    return found


def _text(path: str, contents: Text) -> str:
    with contents.opened() as file:
        data = file.read(MOST_BYTES + 1)
    encoding = encoding_of(data[:4096])
    if len(data) > MOST_BYTES:
        raise InputError(f"{path} has over {MOST_BYTES >> 20} MB of text; save it as .npz")
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def _by_own_name(file: File, arrays: Named, names: Names) -> Named:
    """Drop the names of the arrays' groups. FILE:GROUP picks one group."""
    if getattr(arrays.get(""), "dtype", np.dtype(float)).names:  # NumPy's table of named columns
        return {name: arrays[""][name] for name in arrays[""].dtype.names}
    found: Named = {}
    for key, array in arrays.items():
        group, _, name = key.rpartition("/")
        if file.part and group != file.part.strip("/"):
            continue
        name = key if names.is_known(key) or not names.is_known(name) else name
        if name in found:
            raise InputError(
                f"{file.path} has {name} in several groups; name one, as in {file.path}:{group}"
            )
        found[name] = array
    return found


def _square(source: str, covariance: Array) -> Array:
    matrix = covariance.reshape(1, 1) if covariance.size == 1 else covariance
    if matrix.shape != (len(matrix),) * 2:
        raise InputError(
            f"the covariance in {source} has the shape {matrix.shape}; give a square matrix, or "
            "standard deviations as NAME_noise"
        )
    return matrix


def _require_plain_order(path: str, found: list[str], objectives: Sequence[str]) -> None:
    if found != sorted(found, key=list(objectives).index):
        raise InputError(
            f"{path} does not say in which order its covariance has {', '.join(found)}; save "
            "them as .npz in that order, or give each its own as NAME_noise"
        )
