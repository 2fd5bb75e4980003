"""Writing a file so that it is whole or untouched, whatever happens meanwhile."""

import contextlib
import hashlib
import os
import shutil
import socket
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import psutil

from parlss.core.errors import ComputationError, InputError

PathLike = str | os.PathLike[str]
ABANDONED = 24 * 3600.0  # seconds, after which another host's partial file counts as abandoned


def _short(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:8]


def _beside(path: Path) -> Path:
    """Name a partial file next to the path. The name encodes the path, the host and the process."""
    writer = f"{_short(socket.gethostname())}.{os.getpid()}"
    return path.with_name(f".{_short(path.name)}.{writer}.{uuid.uuid4().hex[:8]}.partial")


def _clear_stale_parts(path: Path) -> None:
    """Remove the partial files of this path whose writer was killed."""
    for part in path.parent.glob(f".{_short(path.name)}.*.*.*.partial"):
        with contextlib.suppress(OSError, ValueError):
            host, process = part.name.split(".")[2:4]
            is_gone = host == _short(socket.gethostname()) and not psutil.pid_exists(int(process))
            if is_gone or time.time() - part.stat().st_mtime > ABANDONED:
                part.unlink()


def _sync(folder: Path) -> None:
    """Flush the folder, so that a rename survives a crash.

    Some file systems cannot, and need not.
    """
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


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
    """Open a new file, which takes the path's place once the body has written all of it."""
    target = Path(os.path.realpath(path))
    partial = _beside(target)
    try:
        _clear_stale_parts(target)
        with open(partial, "w+b") as file:
            with contextlib.suppress(OSError):  # there is no earlier file, or no modes
                shutil.copymode(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
        _sync(target.parent)
    except OSError as error:
        raise ComputationError(
            f"cannot write {path}: {error.strerror or error}; earlier files are intact, so free "
            "some space or choose another path"
        ) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
