"""xarray objects and netCDF files to grids."""

import itertools
import math
from collections.abc import Hashable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from scorefilter.errors import InputError
from scorefilter.io.tables import limits
from scorefilter.io.tables.cells import Grid, listing, parsing
from scorefilter.io.tables.options import Options, setting
from scorefilter.io.tables.vocabulary import fold, time_rank


def read_netcdf(path: Path, source: str, engine: str, options: Options) -> Grid:
    """Return the variables of a netCDF file that run along its time dimension."""
    with parsing(source, "netCDF"):
        if engine == "h5netcdf":
            _check_coordinates(path, source)
        with xr.open_dataset(path, engine=engine, decode_times=False) as dataset:
            return from_xarray(_with_dates(dataset), source, options)


def from_xarray(data: xr.DataArray | xr.Dataset, source: str, options: Options) -> Grid:
    """Return one row a time, with every other dimension flattened into columns."""
    anonymous = isinstance(data, xr.DataArray) and data.name is None
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(
            name="values" if anonymous or data.name in data.coords else data.name
        )
    dimension, clock = _time_axis(data, source, options)
    bounds = {variable.attrs.get("bounds") for variable in data.variables.values()}
    arrays = [
        array
        for name, array in data.data_vars.items()
        if dimension in array.dims and name != clock and name not in bounds
    ]
    if not arrays:
        raise InputError(f"{source} has no variable along '{dimension}'. Add the values to it.")
    # Where variables are chosen by name, the others need not be loaded.
    wanted = set(map(fold, options.columns or ()))
    whole = wanted <= {fold(array.name) for array in arrays}
    if wanted and whole:
        arrays = [array for array in arrays if fold(array.name) in wanted]

    rows = data.sizes[dimension]
    widths = [math.prod(n for dim, n in a.sizes.items() if dim != dimension) for a in arrays]
    limits.check_size(source, rows * sum(widths), limits.ARRAY_VALUES, "values")
    limits.check_size(source, sum(widths), limits.ARRAY_COLUMNS, "columns")
    blocks, names, groups = [], list[str](), dict[str, range]()
    for array, width in zip(arrays, widths, strict=True):
        block = array.transpose(dimension, ...).to_numpy().reshape(rows, width)
        blocks.append(block if block.dtype.kind in "fiub" else _as_objects(block))
        start = len(names) + (clock is not None)
        groups[fold(array.name)] = range(start, start + width)
        names += _column_names(array, dimension, alone=len(arrays) == 1)
    times = None if clock is None else data[clock].to_numpy()
    if anonymous and not any(dim in data.coords for dim in arrays[0].dims if dim != dimension):
        return timed_grid(source, np.hstack(blocks), None, times)
    return timed_grid(source, np.hstack(blocks), names, times, groups)


def timed_grid(
    source: str,
    values: np.ndarray,
    names: Sequence[str] | None,
    times: np.ndarray | None,
    groups: dict[str, range] | None = None,
) -> Grid:
    """Return the grid of a source that keeps its times, if any, apart from its values."""
    groups = groups or {}
    if times is None:
        header = None if names is None else tuple(names)
        return Grid(source, values, header, timeless=True, groups=groups)
    cells = pd.concat([pd.DataFrame(times), pd.DataFrame(values)], axis=1, ignore_index=True)
    header = None if names is None else ("time", *names)
    return Grid(source, cells, header, time=0, groups=groups)


def _as_objects(block: np.ndarray) -> np.ndarray:
    """Go through text, since NumPy would turn dates into integers that pass for values."""
    return block if block.dtype.kind == "O" else block.astype(str).astype(object)


def _check_coordinates(path: Path, source: str) -> None:
    """Opening loads the coordinates, and a tiny HDF5 file may declare any length for them."""
    import h5py

    with h5py.File(path, "r") as file:
        vectors = [item for item in file.values() if getattr(item, "ndim", None) == 1]
        longest = max((item.size for item in vectors), default=0)
    limits.check_size(source, longest, limits.ARRAY_VALUES, "values")


def _with_dates(dataset: xr.Dataset) -> xr.Dataset:
    """Decode "days since ...", but keep the numbers under a calendar that NumPy lacks."""
    try:
        coder = xr.coders.CFDatetimeCoder(use_cftime=False)
        return xr.decode_cf(dataset, decode_times=coder, decode_timedelta=False)
    except (ValueError, OverflowError):
        return dataset


def _time_axis(data: xr.Dataset, source: str, options: Options) -> tuple[Hashable, Hashable | None]:
    """Return the dimension of the rows, and the variable that holds their times, if any."""
    vectors = {name: array for name, array in data.variables.items() if array.ndim == 1}
    axes = list(dict.fromkeys([*vectors, *data.sizes]))
    if options.time_column is not None:
        found = [name for name in axes if fold(name) == fold(options.time_column)]
        if not found:
            raise InputError(
                f"{source} has no coordinate '{options.time_column}'. Choose from {listing(axes)}."
            )
    else:
        chosen = set(map(fold, options.columns or ())) - set(map(fold, data.coords))
        ranks = {
            name: 0 if name in vectors and vectors[name].dtype.kind == "M" else time_rank(name)
            for name in axes
            if fold(name) not in chosen
        }
        surest = min((rank for rank in ranks.values() if rank is not None), default=-1)
        found = [name for name, rank in ranks.items() if rank == surest]
        found = [name for name in found if name in data.sizes] or found
    if not found:
        # With nothing called time, rows run along the first dimension, as in an array.
        found = list(dict.fromkeys(a.dims[0] for a in data.data_vars.values() if a.ndim))
        if len(found) == 1 and found[0] not in vectors:
            return found[0], None
    elif len(found) == 1:
        name = found[0]
        return (vectors[name].dims[0], name) if name in vectors else (name, None)
    raise InputError(
        f"{source} does not say which of its coordinates ({listing(found or axes)}) is the time. "
        f"Set {setting('time_column', 'NAME')}."
    )


def _column_names(array: xr.DataArray, dimension: Hashable, alone: bool) -> list[str]:
    others = [dim for dim in array.dims if dim != dimension]
    labels = [
        array[dim].to_numpy().astype(str).tolist()
        if dim in array.coords
        else [str(number + 1) for number in range(array.sizes[dim])]
        for dim in others
    ]
    if alone and len(others) == 1 and others[0] in array.coords:
        return labels[0]
    return ["_".join((str(array.name), *parts)) for parts in itertools.product(*labels)]
