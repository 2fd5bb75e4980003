"""Opens the user's own states, from an array or a file."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from parlss.errors import InputError
from parlss.io.table import Table
from parlss.trajectory.source import Source

_HDF5 = b"\x89HDF"


def open_trajectory(trajectory: Any, size: int) -> Source:
    if not isinstance(trajectory, str | os.PathLike):
        try:
            return Source("the trajectory", np.asarray(trajectory), size)
        except InputError:
            raise
        except ValueError:
            raise InputError("the trajectory's rows differ in length; give a 2-D array") from None
    name = os.fspath(trajectory)
    dataset = None
    if not Path(name).exists() and Path(name.rpartition(":")[0]).is_file():
        name, _, dataset = name.rpartition(":")
    try:
        with open(name, "rb") as file:
            magic = file.read(6)
        if magic == b"\x93NUMPY":
            return Source(name, np.load(name, mmap_mode="r", allow_pickle=False), size)
        if magic.startswith(_HDF5) or dataset or name.lower().endswith((".h5", ".hdf5")):
            return Source(name, _dataset(name, dataset, size), size)
        if magic.startswith((b"PK\x03", b"\x1f\x8b", b"\x80")):
            raise ValueError("it is an archive, a spreadsheet or a pickle")
        return Source(name, Table(name, size), size)
    except InputError:
        raise
    except (OSError, ValueError, EOFError) as error:
        raise InputError(
            f"cannot read the trajectory {name}: {getattr(error, 'strerror', None) or error}; "
            "give a .npy, HDF5 or text file of numbers"
        ) from None


def _dataset(name: str, wanted: str | None, size: int) -> Any:
    import h5py

    file = h5py.File(name, "r", locking=False)
    found = {}
    file.visititems(lambda key, x: found.update({key: x}) if isinstance(x, h5py.Dataset) else None)
    if wanted:
        fitting = [key for key in found if key == wanted.strip("/")]
    else:
        tables = [key for key, x in found.items() if len(x.shape or ()) > 1]
        fitting = [key for key in tables if np.prod(found[key].shape[1:]) - size in (0, 1)]
        fitting = fitting or tables or list(found)
    if len(fitting) != 1:
        raise InputError(
            f"name the dataset of states as {name}:DATASET; "
            f"the file has {', '.join(found) or 'none'}"
        )
    return found[fitting[0]]
