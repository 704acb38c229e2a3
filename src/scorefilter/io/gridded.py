"""Labelled observations and truths, put in the model's order by their coordinates."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from scorefilter.errors import InputError
from scorefilter.geometry.completing import labelled
from scorefilter.geometry.fields import Fields
from scorefilter.geometry.grid import Grid
from scorefilter.geometry.placing import columns_at
from scorefilter.models.model import Model
from scorefilter.netcdf.files import is_netcdf
from scorefilter.run.axes import Axes
from scorefilter.run.table import Table


def placed_table(
    model: Model, source: Any, read: Callable[[Any], Table], truth: bool
) -> Table | None:
    """Return a labelled source with a column for each sensor, or each variable if it is the truth.

    None means that its labels do not place it, so that it is to be taken in order.
    """
    geometry, sensors = model.geometry, model.sensors
    has_labels = isinstance(source, xr.Dataset | xr.DataArray) or is_netcdf(source)
    if (
        geometry is None
        or isinstance(geometry, Grid)
        or not (has_labels or isinstance(source, Table))
    ):
        return None
    if isinstance(geometry, Fields) and (truth or sensors.stations is None):
        fields = model.fields if truth and model.fields else geometry
        table = _of_fields(fields, source, read) if has_labels else None
        if table is None or truth:
            return table
        return (
            None if sensors.sites is None else replace(table, values=table.values[:, sensors.sites])
        )
    table = read(source)
    order = None if table.axes is None else columns_for(model, table.axes, truth)
    if order is None:
        return None
    if np.array_equal(order, np.arange(table.values.shape[1])):
        return table
    names = table.names and tuple(table.names[k] for k in order)
    return replace(table, values=table.values[:, order], names=names, axes=None)


def columns_for(model: Model, axes: Axes, truth: bool = False) -> np.ndarray | None:
    """Return the column of data with these axes that belongs to each sensor or variable."""
    geometry, sensors = model.geometry, model.sensors
    if geometry is None or isinstance(geometry, Grid):
        return None
    if truth:
        positions = np.tile(geometry.coordinates, (geometry.layers, 1))
        kinds = geometry.field_of(np.arange(geometry.dim))
    elif sensors.placed and not (sensors.stations and sensors.stations.moves):
        positions, kinds = sensors.positions(0.0), sensors.kinds
    else:
        return None
    like = xr.DataArray(np.broadcast_to(0, axes.shape), axes.coords.coords, ("_field", *axes))
    read = np.unique(kinds)
    columns = np.empty(len(kinds), int)
    for rank, kind in enumerate(read):
        own = kinds == kind
        found = columns_at(geometry, positions[own], like, strict=truth or sensors.stations is None)
        if found is None or len(found) not in (len(read), geometry.fields):
            return None
        names = list(axes.fields)
        named = geometry.names[kind] in names and len(names) == len(found)
        columns[own] = found[
            names.index(geometry.names[kind]) if named else kind if len(found) > len(read) else rank
        ]
    # Two sensors in one place cannot be told apart by it.
    return columns if len(np.unique(columns)) == len(columns) else None


def _of_fields(geometry: Fields, source: Any, read: Callable[[Any], Table]) -> Table | None:
    """Return every variable at each time, with NaN in the fields that the source lacks."""
    if "variable" in getattr(source, "dims", ()):
        return None
    with labelled(source, geometry.names) as data:
        if not set(geometry.names) & set(data.data_vars):
            return None
        x = geometry.packed(data, np.nan)
        x = x.squeeze([dim for dim in x.dims[1:-1] if x.sizes[dim] == 1])
        if x.ndim > 2:
            raise InputError(
                f"The data have the dimensions {x.dims[:-1]} beside those of their fields, but "
                "only one can be the time. Select along the others."
            )
        # The table's own reader knows times and codes for missing values.
        dims = x.dims[:-1] or ("time",)
        clocks = {
            n: v
            for n, v in data.variables.items()
            if v.dims == x.dims[:-1] and n not in geometry.names
        }
        rows = xr.DataArray(np.atleast_2d(x.values), dims=(*dims, "_variable"))
        rows = rows.assign_coords(
            {n: v.set_dims(dims) for n, v in clocks.items() if v.ndim or "time" in str(n)}
        )
        table = read(rows)
    return replace(
        table, names=None, axes=None, source=str(source) if is_netcdf(source) else "the Dataset"
    )
