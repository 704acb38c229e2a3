"""A file, or a Dataset in any state of decoding, as one decoded Dataset."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import xarray as xr

from scorefilter.errors import InputError
from scorefilter.netcdf.files import stored
from scorefilter.netcdf.values import all_unpacked
from scorefilter.numerics.memory import total_memory

# Opening a file loads and indexes the coordinate of each dimension.
BYTES_A_TICK = 24


@contextmanager
def opened(source: Any, name: str | None = None) -> Iterator[xr.Dataset]:
    """Yield a netCDF file, a Dataset or a DataArray as a Dataset that is read on demand.

    Every variable is unpacked, and has NaN for its fill values. Times stay as they are given,
    numbers or dates. `values.valid_values` also applies a variable's valid range.

    Args:
        name: What to call the source in messages.
    """
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name=source.name or "values")
    if isinstance(source, xr.Dataset):
        yield _decoded(source)
    elif isinstance(source, str | os.PathLike):
        with stored(source, name) as file, _store(file, source) as store:
            yield dataset_of(file, name or str(source), store)
    else:
        raise InputError(
            f"{name or 'The data'} must be an xarray.Dataset or a netCDF file, not {source!r:.60}."
        )


@contextmanager
def _store(file: Any, path: str | os.PathLike[str]) -> Iterator[Any]:
    """Yield h5py's view of a file that uses its LZF compression, which netCDF lacks; else None."""
    import h5py

    with open(os.path.expanduser(path), "rb") as raw:
        lzf = False
        if file.disk_format == "HDF5":
            with h5py.File(raw) as own:
                lzf = any(getattr(v, "compression", None) == "lzf" for v in own.values())
        raw.seek(0)
        with xr.backends.H5NetCDFStore.open(raw) if lzf else nullcontext() as store:
            yield store


def dataset_of(group: Any, name: str, store: Any = None) -> xr.Dataset:
    """Return an open file, or one of its groups, as `opened` does, perhaps through a `store`."""
    for dim, variable in group.variables.items():
        if variable.dimensions == (dim,) and BYTES_A_TICK * variable.size > total_memory():
            raise InputError(
                f"{name} is too large: its coordinate {dim} alone has {variable.size:,} values. "
                "Split it, or ask for more memory."
            )
    try:
        data = xr.open_dataset(
            store or xr.backends.NetCDF4DataStore(group),
            engine=xr.backends.StoreBackendEntrypoint,  # Naming it spares a search for plugins.
            mask_and_scale=False,
            decode_times=False,
            decode_timedelta=False,
            cache=False,
        )
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} cannot be read ({error!s:.100}). Write it again.") from error
    return _decoded(data)


def _decoded(data: xr.Dataset) -> xr.Dataset:
    data = all_unpacked(data)
    listed = (str(v.attrs.get("coordinates", "")).split() for v in data.variables.values())
    named = {name for names in listed for name in names} & data.data_vars.keys()
    return data.set_coords(named) if named else data
