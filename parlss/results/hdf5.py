"""Writes an HDF5 file so that it is whole or untouched, even on a full disk."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

from parlss.runtime.atomic import PathLike, replacing


class _DeferredErrors:
    """A file that keeps its first error for later: HDF5 does not recover from a failed write."""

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
def writing(path: PathLike) -> Iterator[tuple[Any, list[OSError]]]:
    """An h5py file, and the errors so far, of which the first is raised at the end."""
    import h5py

    with replacing(path) as raw:
        deferred = _DeferredErrors(raw)
        with h5py.File(deferred, "w") as file:
            yield file, deferred.error
        if deferred.error:
            raise deferred.error[0]
