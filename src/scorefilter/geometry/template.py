"""Opening a Dataset or a netCDF file, and finding its fields and their masks."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from scorefilter.errors import InputError
from scorefilter.geometry.cf import MEMBER, with_positions
from scorefilter.geometry.values import PACKING, auxiliaries, valid_values
from scorefilter.times.variables import is_time

# These describe how a file stores values, which the fields do not keep.
_STORAGE = {*PACKING, "valid_range", "valid_min", "valid_max"}


def is_netcdf(source: Any) -> bool:
    """Return whether `source` is the path of a netCDF file."""
    if not isinstance(source, str | os.PathLike) or not Path(source).expanduser().is_file():
        return False
    with Path(source).expanduser().open("rb") as file:
        return file.read(4).startswith((b"CDF", b"\x89HDF"))


@contextmanager
def opened(role: str, source: Any, name: str | None = None) -> Iterator[xr.Dataset]:
    """Yield a Dataset, a file's contents, or a DataArray under `name` or else its own."""
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name=name or source.name or "values")
    if isinstance(source, xr.Dataset):
        yield with_positions(source)
        return
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{role} must be an xarray.Dataset or a netCDF file, not {source!r:.60}.")
    if not is_netcdf(source):
        raise InputError(f"{source} does not exist, or is not a netCDF file. Check the path.")
    import h5py

    path = Path(source).expanduser()
    try:
        engine = "h5netcdf" if h5py.is_hdf5(path) else "scipy"
        data = xr.open_dataset(path, engine=engine, decode_times=False, decode_timedelta=False)
    except Exception as error:  # Each library fails in its own way on a damaged file.
        raise InputError(f"{source} cannot be read ({error!s:.100}). Save it again.") from error
    with data:
        yield with_positions(data)


def masks_of(data: xr.Dataset, variables: Sequence[str] | None) -> list[xr.DataArray]:
    """Return, for each field, an array with its coordinates that is true where it has a value."""
    times = [dim for dim in data.dims if is_time(dim, data[dim])]
    if empty := [dim for dim in (*times, MEMBER) if data.sizes.get(dim) == 0]:
        raise InputError(f"The template has no {empty[0]}. Give it one, which shows the masks.")
    data = data.isel(dict.fromkeys(times, 0))
    others = auxiliaries(data) if variables is None else ()
    usable = [
        str(name)
        for name, array in data.data_vars.items()
        if array.dtype.kind in "fiu" and set(array.dims) - {MEMBER} and name not in others
    ]
    names = usable if variables is None else np.ravel(variables).astype(str).tolist()
    if not names or len(set(names)) < len(names) or set(names) - set(usable):
        raise InputError(
            f"variables must name different fields of the template, not {names!s:.60}. Those with "
            f"numbers along a dimension of space are: {', '.join(usable)!s:.200}."
        )
    return [_mask(data[name]) for name in names]


def _mask(array: xr.DataArray) -> xr.DataArray:
    wet = xr.Variable(array.dims, ~np.isnan(valid_values(array)))
    wet = wet.any(MEMBER) if MEMBER in wet.dims else wet
    if not wet.any():
        raise InputError(
            f"Every cell of {array.name} is missing in the template, so all would be masked. Give "
            "it values, or leave it out of variables."
        )
    coords = {
        name: c.to_base_variable().compute().copy()
        for name, c in array.coords.variables.items()
        if MEMBER not in (name, *c.dims) and not is_time(name, c)
    }
    attrs = {key: value for key, value in array.attrs.items() if key not in _STORAGE}
    mask = xr.DataArray(wet.values, coords, wet.dims, array.name, attrs)
    # This says which of several latitudes on the same dimensions is the field's own.
    stated = str(mask.attrs.pop("coordinates", None) or array.encoding.get("coordinates")).split()
    if own := [name for name in stated if name in coords]:
        mask.encoding["coordinates"] = " ".join(own)
    return mask
