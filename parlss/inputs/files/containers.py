"""Numbers in the containers of pandas, xarray, h5py and netCDF4, with their gaps kept as NaN.

Those libraries are known by their objects' attributes, so that none of them is imported.
"""

from collections.abc import Mapping
from typing import Any

from parlss.core.arrays import Array
from parlss.core.values import with_gaps
from parlss.inputs.files import netcdf
from parlss.inputs.files.formats import dataset_as_meant, whole


def numbers_of(value: Any) -> Array:
    """Give one array's numbers, unpacked and masked as its own attributes say."""
    if hasattr(value, "attrs") and hasattr(value, "file"):  # of h5py
        return whole(dataset_as_meant(value))
    if hasattr(value, "attrs") and hasattr(value, "coords"):  # of xarray, perhaps not yet decoded
        packing = {"scale_factor", "add_offset"} & value.encoding.keys()
        attributes = {} if packing else value.attrs  # a valid range is of the packed numbers
        return whole(netcdf.decoded(value.values, attributes))
    return with_gaps(value)


def arrays_by_name(container: Any) -> dict[str, Any] | None:
    """Give the columns or variables of a table-like container, or None for anything else."""
    if hasattr(container, "data_vars"):  # of xarray
        return {str(name): container[name] for name in [*container.data_vars, *container.coords]}
    if hasattr(container, "ncattrs") and hasattr(container, "variables"):  # of netCDF4
        return dict(container.variables)
    if isinstance(container, Mapping) or hasattr(container, "isna"):  # or of pandas
        return {str(name): x for name, x in container.items()}
    return None
