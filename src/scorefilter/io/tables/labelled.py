"""xarray objects and netCDF files to raw tables."""

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from scorefilter.errors import InputError
from scorefilter.geometry.cf import LATITUDE, LONGITUDE
from scorefilter.io.tables import limits
from scorefilter.io.tables.cells import RawTable, listing, parsing
from scorefilter.io.tables.omissions import question_variables
from scorefilter.io.tables.options import NoTimeColumn, Options, setting
from scorefilter.netcdf.datasets import opened
from scorefilter.netcdf.values import auxiliaries, named_in, unpacked, valid_values
from scorefilter.numerics.names import fold
from scorefilter.run.axes import Axes
from scorefilter.times.stamps import Stamps
from scorefilter.times.variables import times_of, variable_time_rank, with_dates

Labelled = Callable[[xr.DataArray | xr.Dataset, str, Options], RawTable]

# The cells of a larger grid go by their coordinates alone.
_MOST_NAMES = 10_000
_SPACE = {"x", "y", "z", *LATITUDE, *LONGITUDE, "level", "depth", "field"}


def read_netcdf(path: Path, source: str, options: Options, labelled: Labelled) -> RawTable:
    """Return the cells that `labelled` makes of a netCDF file."""
    with parsing(source, "netCDF"), opened(path, source) as data:
        return labelled(with_dates(data), source, options)


def from_xarray(data: xr.DataArray | xr.Dataset, source: str, options: Options) -> RawTable:
    """Return one row a time, with every other dimension flattened into columns."""
    anonymous = isinstance(data, xr.DataArray) and data.name is None
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="values" if anonymous or data.name in data.coords else None)
    moments = [name for name, c in data.coords.items() if not c.ndim and fold(name) == "time"]
    if moments and all(variable_time_rank(name, data[name]) is None for name in data.sizes):
        data = data.expand_dims(moments[0])
    dimension, clock = _time_axis(data, source, options)
    mappings = {name for v in data.data_vars.values() for name in named_in(v, "grid_mapping")}
    data = data.set_coords([name for name in mappings if name in data])
    # A flag is not a sensor, unless it is asked for.
    asked = set(map(fold, options.columns or ()))
    aside = {name for name in auxiliaries(data) if fold(name) not in asked}
    arrays = [
        array
        for name, array in data.data_vars.items()
        if dimension in array.dims and name != clock and name not in aside
    ]
    if not arrays:
        raise InputError(f"{source} has no variable along '{dimension}'. Add the values to it.")
    # Where variables are chosen by name, the others need not be loaded.
    by_name = {fold(array.name): array for array in arrays}
    wanted = dict.fromkeys(map(fold, options.columns or ()))
    if wanted and wanted.keys() <= by_name.keys() and len(by_name) == len(arrays):
        arrays = [by_name[name] for name in wanted]
    if not wanted:
        question_variables(data, arrays, dimension, source)
    others = [dim for dim in arrays[0].dims if dim != dimension]
    alike = all(set(array.dims) == {dimension, *others} for array in arrays)
    arrays = [array.transpose(dimension, *(others if alike else [...])) for array in arrays]

    rows = data.sizes[dimension]
    widths = [math.prod(n for dim, n in a.sizes.items() if dim != dimension) for a in arrays]
    limits.check_shape(source, (rows, sum(widths)))
    blocks, groups, start = [], dict[str, range](), int(clock is not None)
    for array, width in zip(arrays, widths, strict=True):
        block = valid_values(array).reshape(rows, width)
        # Others go through text, since NumPy would turn dates into integers that pass for values.
        blocks.append(block if block.dtype.kind in "fiubO" else block.astype(str).astype(object))
        groups[fold(array.name)], start = range(start, start + width), start + width
    unlabelled = anonymous and not any(dim in data.coords for dim in others)
    large = len(others) > 1 and sum(widths) > _MOST_NAMES and wanted.keys() <= by_name.keys()
    names = None
    if not unlabelled and not large:
        names = [name for a in arrays for name in _column_names(a, dimension, len(arrays) == 1)]
    stamps = None if clock is None else times_of(data[clock], valid_values(data[clock]))
    times = None if clock is None else (stamps or unpacked(data[clock].variable)).values
    axes = axes_of(arrays, others) if alike and others else None
    return replace(
        timed_cells(source, np.hstack(blocks), names, times, stamps, axes), groups=groups
    )


def axes_of(arrays: Sequence[xr.DataArray], dimensions: Sequence[Hashable]) -> Axes:
    """Return the layout of some variables over the dimensions that they share."""
    coords = arrays[0].coords
    fixed = {name: c.variable for name, c in coords.items() if set(c.dims) <= set(dimensions)}
    return Axes(
        {str(array.name): dict(array.attrs) for array in arrays},
        {str(dim): arrays[0].sizes[dim] for dim in dimensions},
        xr.Dataset(
            coords={name: unpacked(c.to_base_variable()).compute() for name, c in fixed.items()}
        ),
    )


def timed_cells(
    source: str,
    values: np.ndarray,
    names: Any,
    times: Any,
    stamps: Stamps | None,
    axes: Axes | None,
) -> RawTable:
    """Return the cells of a source that keeps its times, if any, apart from its values."""
    cells, timed = pd.DataFrame(values, copy=False), times is not None
    if timed:
        cells = pd.concat([pd.DataFrame(times), cells], axis=1, ignore_index=True)
    header = None if names is None else ("time",) * timed + tuple(names)
    return RawTable(source, cells, header, timed=timed, stamps=stamps, axes=axes)


def _time_axis(data: xr.Dataset, source: str, options: Options) -> tuple[Hashable, Hashable | None]:
    """Return the dimension of the rows, and the variable that holds their times, if any."""
    vectors = {name: array for name, array in data.variables.items() if array.ndim == 1}
    axes = list(dict.fromkeys([*vectors, *data.sizes]))
    if options.time_column is not None:
        found = [name for name in axes if fold(name) == fold(options.time_column)]
        if not found:
            raise NoTimeColumn(
                f"{source} has no coordinate '{options.time_column}'. Choose from {listing(axes)}."
            )
    else:
        chosen = set(map(fold, options.columns or ())) - set(map(fold, data.coords))
        ranks = {
            name: variable_time_rank(name, vectors.get(name))
            for name in axes
            if fold(name) not in chosen
        }
        surest = min((rank for rank in ranks.values() if rank is not None), default=-1)
        found = [name for name, rank in ranks.items() if rank == surest]
        found = [name for name in found if name in data.sizes] or found
    if not found:
        # With nothing called time, rows run along the first dimension, as in an array.
        found = list(dict.fromkeys(a.dims[0] for a in data.data_vars.values() if a.ndim))
        gridded = len(data.sizes) > 2 and any(fold(name) in _SPACE for name in found)
        if gridded:
            found = [name for name in data.sizes if fold(name) not in _SPACE]
        elif len(found) == 1 and found[0] not in vectors:
            return found[0], None
    elif len(found) == 1:
        name = found[0]
        return (vectors[name].dims[0], name) if name in vectors else (name, None)
    raise InputError(
        f"{source} does not say which of its coordinates ({listing(found or axes)}) is the time. "
        f"Name it, as in {setting('time_column', str((found or axes or ['time'])[0]))}."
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
