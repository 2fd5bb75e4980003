"""The HDF5 files of results: arrays, and JSON texts under `about/`.

A file is written so that it is whole or untouched, even on a full disk.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

from parlss.core.arrays import Arrays
from parlss.runtime.atomic import PathLike, replacing, require_writable


class _DeferredErrors:
    """Wraps a file and defers its first error, as HDF5 cannot recover from a failed write."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.error = list[OSError]()

    def __getattr__(self, name: str) -> Any:
        def call(*arguments: Any) -> Any:
            try:
                return 0 if self.error else getattr(self._file, name)(*arguments)
            except OSError as error:
                self.error.append(error)
                return 0

        return call


@contextmanager
def writing(
    path: PathLike, attributes: dict[str, Any], arrays: Arrays, about: dict[str, Any]
) -> Iterator[tuple[Any, list[OSError]]]:
    """Write a file, to which the body may add. It gets the h5py file, and the errors so far."""
    import h5py

    with replacing(path) as raw:
        deferred = _DeferredErrors(raw)
        with h5py.File(deferred, "w") as file:
            file.attrs.update(attributes)
            for name, value in about.items():
                file[f"about/{name}"] = json.dumps(value)
            for name, array in arrays.items():
                file[name] = array
            yield file, deferred.error
        if deferred.error:
            raise deferred.error[0]


def write(path: PathLike, kind: str, version: int, arrays: Arrays, about: dict[str, Any]) -> None:
    """Write a whole file of this format and version."""
    require_writable(path)
    with writing(path, {"format": kind, "version": version}, arrays, about):
        pass


def arrays_in(group: Any) -> Arrays:
    """Read the datasets of a file or a group, without those of the groups inside it."""
    return {name: x[()] for name, x in group.items() if hasattr(x, "shape")}


def about_in(file: Any) -> dict[str, Any]:
    return {name: json.loads(text[()]) for name, text in file["about"].items()}
