"""Writing a file so that it is whole or untouched, whatever happens meanwhile."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from parlss.errors import ComputationError, InputError
from parlss.result import PathLike


def _beside(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex}.partial")


def require_writable(path: PathLike) -> None:
    """Refuse, before any work is done, a path that `replacing` could not write."""
    target = Path(os.path.realpath(path))
    try:
        if target.exists() and not target.is_file():
            raise OSError(0, "it is a directory or a device")
        if target.exists() and not os.access(target, os.W_OK):
            raise OSError(0, "it is read-only")
        probe = _beside(target)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; choose another path") from None


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A new file that takes the path's place once the body has written all of it."""
    target = Path(os.path.realpath(path))
    partial = _beside(target)
    try:
        with open(partial, "w+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    except OSError as error:
        raise ComputationError(
            f"cannot write {path}: {error.strerror or error}; earlier files are intact, so free "
            "some space or choose another path"
        ) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
