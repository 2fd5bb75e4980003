"""`parlss.load`, which opens any file that parlss has saved."""

from typing import Any

from parlss.core.errors import InputError
from parlss.results import hdf5, optimum, result_file, shadow
from parlss.results.nested import attributes_of
from parlss.results.result import Result
from parlss.runtime.atomic import PathLike

_NEWEST = {module.FORMAT: module.VERSION for module in (result_file, shadow, optimum)}


def load(path: PathLike, fields: bool = True) -> Any:
    """Open a file that `--output` or `save` wrote. This needs no MPI.

    `fields=False` leaves any u, v and η on disk.
    """
    import h5py

    try:
        with open(path, "rb") as raw, h5py.File(raw, "r") as file:
            kind = file.attrs.get("format")
            if kind not in _NEWEST:
                raise ValueError("it is not a result of parlss")
            if file.attrs["version"] > _NEWEST[kind]:
                raise InputError(f"{path} was written by a newer parlss; upgrade to read it")
            return _read(file, kind, fields)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {path}: {cause}; give a file that --output wrote") from None


def _read(file: Any, kind: str, fields: bool) -> Any:
    if kind == result_file.FORMAT:
        found = result_file.read(file, fields)
        attributes = attributes_of(found.table) | found.about
        return Result(**attributes, _history=found.history, _fields=found.fields, runs=found.runs)
    arrays = hdf5.arrays_in(file)
    about = hdf5.about_in(file)
    if kind == shadow.FORMAT:
        attributes = {**arrays, **about}
        return shadow.Shadow(**attributes)
    arrays |= {f"runs/{name}": x for name, x in hdf5.arrays_in(file.get("runs", {})).items()}
    return (optimum.Fit if "misfit" in about else optimum.Minimum).of(arrays, about)
