"""Opens a user's file, whose format is told from its signature. Nothing is unpickled."""

import contextlib
import io
import math
import os
import struct
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from parlss.core.errors import InputError
from parlss.inputs.files import netcdf, unpacking
from parlss.inputs.files.spreadsheet import sheet_as_text

Opener = Callable[[], BinaryIO]
Named = dict[str, Any]  # each has a shape and a dtype, and can be sliced
_HDF5 = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, 512, 1024, 2048)  # MATLAB puts a header of its own first
_NUMERIC = ("double", "single", "int", "uint")  # of MATLAB's classes
_FOREIGN = {
    b"\x80": "a pickle",
    b"PAR1": "a Parquet file",
    b"\xd0\xcf\x11": "a spreadsheet of the kind before .xlsx",
}


@dataclass(frozen=True)
class Text:
    """A file with no signature, or a spreadsheet that has been turned into text."""

    opened: Opener


class Unordered(dict[str, Any]):
    """The arrays of a file that lists them by name, and not in the order of their writing."""


@dataclass(frozen=True)
class File:
    """A user's file, and the array or sheet of it that they have named as FILE:NAME."""

    path: str
    part: str | None = None

    @classmethod
    def named(cls, name: str) -> "File":
        path, _, part = name.rpartition(":")
        return cls(path, part) if not Path(name).exists() and Path(path).is_file() else cls(name)

    def contents(self, limit: float) -> Named | Text:
        """Open the file, which may unpack to at most `limit` bytes."""
        return _contents(self, None, limit, layers=0)


@contextlib.contextmanager
def reading(what: str) -> Iterator[None]:
    """In the body, a damaged or unknown file gives an InputError."""
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, *unpacking.DAMAGE) as error:
        raise InputError(
            f"cannot read {what}: {getattr(error, 'strerror', None) or error}; "
            "give a .npy, .npz, .mat, .xlsx, HDF5, NetCDF or text file of numbers"
        ) from None


def whole(array: Any) -> Any:
    """Read all of one of a file's arrays into memory."""
    return np.array(array[0 : array.shape[0]] if array.shape else array[()])


def _contents(source: File, data: bytes | None, limit: float, layers: int) -> Named | Text:
    """Open a file by its signature. `data` are its bytes, if they came out of so many `layers`."""
    path = source.path
    if layers > unpacking.MOST_LAYERS:
        raise ValueError("it is an archive of archives")

    def opened() -> BinaryIO:
        return open(path, "rb") if data is None else io.BytesIO(data)

    with opened() as file:
        head = file.read(4096)
        for magic, opener in unpacking.OPENERS.items():
            if head.startswith(magic) and layers:
                raise ValueError("it is compressed twice over")
            if head.startswith(magic):
                inner = unpacking.unpacked(path, file, opener, limit)
                return _contents(source, inner, limit - len(inner), layers + 1)
    if head.startswith(b"\x93NUMPY"):
        return {"": np.load(path, mmap_mode="r") if data is None else _npy(path, opened(), limit)}
    if any(head.startswith(_HDF5, offset) for offset in _HDF5_OFFSETS):
        return datasets_in(_hdf5(path, opened, is_plain=data is None))
    if head.startswith(b"PK\x03"):
        return _zipped(source, opened, limit, layers)
    if head.startswith(b"MATLAB") or _is_matlab_4(head):
        return _matlab(path, opened, limit)
    if head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        with opened() as file:
            unpacking.require_room(path, 4 * file.seek(0, os.SEEK_END), limit)
            file.seek(0)
            return netcdf.variables_in(file.read())
    for magic, kind in _FOREIGN.items():
        if head.startswith(magic):
            raise ValueError(f"it is {kind}")
    if data is not None:
        unpacking.require_ordinary_text(path, len(data))
    return Text(opened)


def _npy(path: str, file: Any, limit: float) -> Any:
    is_old = np.lib.format.read_magic(file) == (1, 0)
    header = np.lib.format.read_array_header_1_0 if is_old else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(file)
    if dtype.hasobject:
        return np.zeros(0, dtype=object)
    unpacking.require_room(path, math.prod(shape) * dtype.itemsize, limit)
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _zipped(source: File, opened: Opener, limit: float, layers: int) -> Named | Text:
    path = source.path
    with opened() as file, zipfile.ZipFile(file) as archive:
        members = [member for member in archive.infolist() if unpacking.is_content(member)]
        if any(member.flag_bits & 1 for member in members):
            raise InputError(f"{path} is encrypted; unpack it with its password first")
        unpacking.require_room(path, sum(member.file_size for member in members), limit)
        try:
            if members and all(member.filename.endswith(".npy") for member in members):
                return {x.filename[:-4]: _npy(path, archive.open(x), limit) for x in members}
            if "xl/workbook.xml" in archive.namelist():
                text = sheet_as_text(path, opened, source.part)
                return Text(lambda: io.BytesIO(text))
            if len(members) != 1:
                raise ValueError("it is an archive of several files, or of none")
            inner = archive.read(members[0])
        except NotImplementedError as error:
            raise InputError(
                f"{path} is a zip that Python cannot read ({error}); unpack it"
            ) from None
    return _contents(source, inner, limit - len(inner), layers + 1)


def _is_matlab_4(head: bytes) -> bool:
    """Recognise MATLAB 4, which has no signature, by its first matrix's type, sizes and name."""
    if len(head) <= 20:
        return False
    for order, machine in (("<", 0), (">", 1)):
        kind, rows, columns, is_complex, letters = struct.unpack(f"{order}5i", head[:20])
        is_type = kind // 1000 == machine and kind % 1000 < 53 and is_complex in (0, 1)
        has_name = letters > 1 and head[19 + letters : 20 + letters] == b"\0"
        if is_type and has_name and min(rows, columns) >= 0:
            return True
    return False


def _hdf5(path: str, opened: Opener, is_plain: bool) -> Any:
    import h5py

    if is_plain:
        # HDF5 refuses to open twice, in another way, a file that this process holds open.
        for held in h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE):
            with contextlib.suppress(OSError, ValueError):
                if os.path.samefile(held.name, path):
                    return h5py.File(held.reopen())
        with contextlib.suppress(OSError):
            return h5py.File(path, "r", locking=False)
    return h5py.File(opened(), "r")


def datasets_in(group: Any) -> Named:
    """Find the datasets in an HDF5 group, at any depth."""
    found = Unordered()

    def visit(name: str, x: Any) -> None:
        # NetCDF 4 stores a dimension that has no values as a dataset of zeros.
        is_dimension = str(x.attrs.get("NAME", "")).count("This is a netCDF dimension")
        if getattr(x, "shape", None) is not None and not is_dimension:
            found[name] = dataset_as_meant(x)

    group.visititems(visit)
    for name in group.keys() - found.keys():  # a link, which the visit passes over
        if hasattr(linked := group.get(name), "shape"):
            visit(name, linked)
    return found


def dataset_as_meant(dataset: Any) -> Any:
    """Wrap an HDF5 dataset so that it reads as the program that wrote it would read it."""
    attributes = dataset.attrs
    if "MATLAB_class" in attributes:
        return _Reversed(dataset)
    is_netcdf = "_NCProperties" in dataset.file.attrs or "_Netcdf4Coordinates" in attributes
    return netcdf.decoded(dataset, attributes, is_netcdf)


class _Reversed:
    """Reverses the axes of a MATLAB dataset, which HDF5 shows the other way round."""

    def __init__(self, dataset: Any) -> None:
        self._dataset = dataset
        self.shape = dataset.shape[::-1]
        self.dtype = dataset.dtype

    def __getitem__(self, index: Any) -> Any:
        return self._dataset[index[::-1] if isinstance(index, tuple) else (..., index)].T


def _matlab(path: str, opened: Opener, limit: float) -> Named:
    from scipy.io import loadmat, matlab, whosmat

    with opened() as file:
        try:
            listed = [x for x in whosmat(file) if x[2].startswith(_NUMERIC)]
            unpacking.require_room(path, sum(8 * math.prod(x[1]) for x in listed), limit)
            found = loadmat(file, variable_names=[x[0] for x in listed])
        except (matlab.MatReadError, TypeError, IndexError) as error:
            raise ValueError("it is a damaged MATLAB file") from error
    return {name: found[name] for name, *_ in listed}
