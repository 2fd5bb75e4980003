"""NetCDF's conventions: packed values, fill values, missing values and valid ranges.

The netCDF4 library knows what those attributes mean. It applies them here to numbers from any
container, so that version 3, version 4, plain HDF5 and undecoded xarray objects are read alike.
"""

import uuid
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from parlss.core.arrays import Array

# These attributes are compared with the stored numbers, and so must be of their type.
_MARKS = ("_FillValue", "missing_value", "valid_min", "valid_max", "valid_range")
_ATTRIBUTES = (*_MARKS, "scale_factor", "add_offset", "_Unsigned")
_READ_AHEAD = 8192  # bytes


def decoded(array: Any, attributes: Mapping[str, Any], is_netcdf: bool = False) -> Any:
    """Wrap an array so that each slice of it is read as its attributes mean it.

    In a file that `is_netcdf`, an entry that was never written is missing too.
    """
    used = {name: attributes[name] for name in _ATTRIBUTES if name in attributes}
    is_numeric = np.dtype(array.dtype).kind in "fiu"
    return _Decoded(array, used) if is_numeric and (used or is_netcdf) else array


class _Decoded:
    """Slices like an array, and gives doubles with NaN where a value is missing."""

    dtype = np.dtype(float)

    def __init__(self, stored: Any, attributes: dict[str, Any]) -> None:
        self.shape = stored.shape
        self._stored = stored
        self._attributes = attributes

    def __getitem__(self, index: Any) -> Array:
        import netCDF4

        stored = np.asarray(self._stored[index])
        kind = stored.dtype.newbyteorder("=")
        attributes = {name: _typed(name, x, kind) for name, x in self._attributes.items()}
        with netCDF4.Dataset(uuid.uuid4().hex, "w", diskless=True) as file:
            file.createDimension("entry", stored.size)
            fill = attributes.pop("_FillValue", None)
            variable = file.createVariable("values", kind, ("entry",), fill_value=fill)
            variable[:] = stored.ravel().astype(kind)
            variable.setncatts(attributes)
            # The library only warns of an attribute that it cannot apply.
            with warnings.catch_warnings():
                warnings.simplefilter("error", UserWarning)
                try:
                    values = variable[:]
                except UserWarning as warning:
                    raise ValueError(" ".join(str(warning).split())) from None
        return np.ma.filled(values.astype(float), np.nan).reshape(stored.shape)


def _typed(name: str, value: Any, kind: np.dtype) -> Any:
    """Convert an attribute to the type that the library needs in order to apply it."""
    value = np.squeeze(value)
    if value.dtype.kind in "SUO":
        text = value.item()
        text = text.decode() if isinstance(text, bytes) else str(text)
        if name == "_Unsigned":
            return text
        value = np.array(float(text))
    # A missing value of 1e20 in a double is meant for the single that is nearest to it.
    return value.astype(kind if name in _MARKS and kind.kind == "f" else value.dtype.type)[()]


def variables_in(data: bytes) -> dict[str, Any]:
    """Read the variables of a file of version 3 from its bytes.

    From a path, the library would read zeros beyond the end of a file that was cut short. From
    memory it reads ahead, so the bytes need padding, which must then change no value.
    """
    found, again = (_stored_variables(data + byte * _READ_AHEAD) for byte in (b"\0", b"\1"))
    if any(x.tobytes() != again[name][0].tobytes() for name, (x, _) in found.items()):
        raise ValueError("it is a damaged NetCDF file")
    return {name: decoded(*variable, is_netcdf=True) for name, variable in found.items()}


def _stored_variables(data: bytes) -> dict[str, tuple[Array, dict[str, Any]]]:
    """Give each variable's numbers as they are stored, and its attributes."""
    import netCDF4

    try:
        with netCDF4.Dataset(uuid.uuid4().hex, memory=data) as file:
            file.set_auto_maskandscale(False)
            return {name: (np.array(x[...]), vars(x)) for name, x in file.variables.items()}
    except (OSError, RuntimeError):
        raise ValueError("it is a damaged NetCDF file") from None
