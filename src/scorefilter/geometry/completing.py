"""Giving fields the coordinates that their file keeps in other ways, or that a grid file holds."""

from collections.abc import Collection, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from scorefilter.errors import InputError
from scorefilter.geometry.cf import (
    LATITUDE,
    LONGITUDE,
    MEMBER,
    MESHED,
    STRAIGHT,
    axis_of,
    is_vertical,
    parts_of,
    positions_of,
    with_positions,
)
from scorefilter.geometry.matching import rows_of
from scorefilter.geometry.sphere import unrotated
from scorefilter.netcdf.datasets import opened
from scorefilter.netcdf.units import Measure
from scorefilter.netcdf.values import auxiliaries


@contextmanager
def labelled(source: Any, fields: Sequence[str]) -> Iterator[xr.Dataset]:
    """Yield data of some fields as a Dataset. A DataArray of any name stands for a lone field."""
    if isinstance(source, xr.DataArray) and len(fields) == 1:
        source = source.to_dataset(name=fields[0])
    with opened(source) as data:
        yield completed(data, fields)


def completed(data: xr.Dataset, fields: Collection[str] = (), grid: bool = False) -> xr.Dataset:
    """Return the data with every variable that places cells as a coordinate.

    Args:
        fields: Variables that are fields, whatever they are called.
        grid: Whether the data are a grid's, where a name such as lat_u can only mean a position.
    """
    data = with_positions(_with_plain_levels(data))
    aside = {*fields, *auxiliaries(data)}
    free = {
        name: own
        for name, own in data.data_vars.variables.items()
        if name not in aside and own.dtype.kind in "fiu" and MEMBER not in own.dims
    }
    meshed = {n for n in free if MESHED.fullmatch(str(n))}
    data = _promoted(data, _along(data, free if grid else meshed, "lat", "lon"))
    angles = _along(data, data.coords, "lat", "lon")
    # A model on a plane may write its latitudes and longitudes all the same, as zeros.
    blank = len(angles) > 1 and all(_is_blank(data.variables[name]) for name in angles)
    if blank or not angles:
        planar = _along(data, free if grid or blank else meshed, "y", "x")
        data = _promoted(data.drop_vars(angles) if blank else data, planar)
    return _unrotated(_promoted(data, _levels(data, free, grid)))


def _promoted(data: xr.Dataset, names: list[Hashable]) -> xr.Dataset:
    return data.set_coords(names) if names else data


def _is_blank(coordinate: xr.Variable) -> bool:
    # One cell nearly always settles it, before a template's size is known to be safe.
    return coordinate.size > 1 and not (
        coordinate[(-1,) * coordinate.ndim].values or coordinate.values.any()
    )


def _along(data: xr.Dataset, names: Collection[Hashable], *axes: str) -> list[Hashable]:
    return [name for name in names if axis_of(name, data.variables[name].attrs) in axes]


def _levels(data: xr.Dataset, free: dict[Hashable, xr.Variable], grid: bool) -> list[Hashable]:
    """Return the variables that give the depths or heights of levels which have no coordinate."""
    placed = {c.dims[0] for c in data.coords.variables.values() if c.ndim == 1}
    found: dict[Hashable, list[Hashable]] = {}
    for name, own in free.items():
        if own.ndim != 1 or own.dims[0] in placed or not is_vertical(name, own.attrs):
            continue
        stated = name == "nav_lev" or "positive" in own.attrs or own.attrs.get("axis") == "Z"
        measure = Measure.of(name, own.attrs)
        # Among the members' own variables, a height may be one that the model forecasts.
        named = measure.is_length and (grid or measure.positive == "down")
        if stated or (named and is_vertical(own.dims[0], {})):
            steps = np.diff(own.values.astype(float))
            if (steps > 0).all() or (steps < 0).all():
                found.setdefault(own.dims[0], []).append(name)
    return [names[0] for names in found.values() if len(names) == 1]


def _with_plain_levels(data: xr.Dataset) -> xr.Dataset:
    """Reduce a coordinate such as FVCOM's siglay(siglay, node), if all its columns are alike."""
    for dim in list(data.dims):
        own = data.variables.get(dim)
        if own is not None and own.ndim > 1 and dim in own.dims and is_vertical(dim, own.attrs):
            columns = own.transpose(..., dim).values.reshape(-1, data.sizes[dim])
            step = np.abs(np.diff(columns[0])).min(initial=np.inf)
            if np.ptp(columns, axis=0).max() <= STRAIGHT * step:
                data = data.drop_vars([dim]).assign_coords({dim: (dim, columns[0], own.attrs)})
    return data


def _unrotated(data: xr.Dataset) -> xr.Dataset:
    """Add the Earth's coordinates to a rotated grid whose own are named as if they were those."""
    coords = data.coords.variables
    rotated = {str(c.attrs.get("standard_name")): name for name, c in coords.items()}
    names = [rotated.get(standard) for standard in ("grid_latitude", "grid_longitude")]
    poles = [v.attrs for v in data.variables.values() if "grid_north_pole_latitude" in v.attrs]
    misnamed = str(names[0]).casefold() in LATITUDE and str(names[1]).casefold() in LONGITUDE
    if not misnamed or len(poles) != 1 or _along(data, coords, "lat"):
        return data
    sizes = {dim: n for name in names for dim, n in coords[name].sizes.items()}
    own = np.stack([positions_of(name, coords[name], sizes) for name in names], -1)
    keys = ("grid_north_pole_latitude", "grid_north_pole_longitude", "north_pole_grid_longitude")
    lat, lon = unrotated(own, *(float(poles[0].get(key, 0)) for key in keys))
    return data.assign_coords(
        true_lat=(tuple(sizes), lat, {"units": "degrees_north"}),
        true_lon=(tuple(sizes), lon, {"units": "degrees_east"}),
    )


def on_dims(other: xr.Dataset, field: xr.DataArray, known: Collection[Hashable]) -> xr.Dataset:
    """Return a grid or a mask with its dimensions named and ordered as a field's are.

    A dimension that is not among those `known` to the members stands for one of the field's that is
    as long and runs along the same axis, as z does for deptht.
    """
    for dim, size in field.sizes.items():
        alike = (
            own
            for own, n in other.sizes.items()
            if own not in known and n == size and _direction(other, own) == _direction(field, dim)
        )
        if dim not in other.dims and (own := next(alike, None)) is not None:
            other = other.drop_indexes([own], errors="ignore")
            other = other.drop_vars([dim], errors="ignore").rename_dims({own: dim})
        elif dim in other.xindexes and dim in field.xindexes:
            ours, theirs = (
                parts_of(data[dim].reset_coords(drop=True))[0] for data in (field, other)
            )
            if not (ours.numeric and ours.counts):
                rows = rows_of(ours, theirs, ours.axes == ("lon",))
                if (rows < 0).any():
                    raise InputError(
                        f"The {dim} of grid has other values than that of {field.name}."
                    )
                other = other.isel({dim: rows})
    return other


def _direction(data: xr.Dataset | xr.DataArray, dim: Hashable) -> str:
    attrs = data.coords[dim].attrs if dim in data.coords else {}
    return "vertical" if is_vertical(dim, attrs) else axis_of(dim, attrs)


def with_grid(field: xr.DataArray, grid: xr.Dataset) -> xr.DataArray:
    """Return a field with the coordinates that it lacks, from a grid that is `on_dims`."""
    for dim in map(str, field.dims):
        if grid.sizes.get(dim, field.sizes[dim]) != field.sizes[dim]:
            raise InputError(
                f"grid has {grid.sizes[dim]} cells along {dim}, and {field.name} has "
                f"{field.sizes[dim]}. Give the grid of these very members."
            )
    varying = [dim for dim in field.dims if dim in field.coords and field.coords[dim].ndim > 1]
    placed = [part for part in parts_of(field.drop_vars(varying)) if not part.counts]
    axes = {axis for part in placed for axis in part.axes}
    levels = {part.dims for part in placed if part.vertical}
    offered = {
        name: c.to_base_variable().compute()
        for name, c in grid.coords.variables.items()
        if c.ndim and set(c.dims) <= set(field.dims) and (c.ndim == 1 or name not in field.dims)
        if axis_of(name, c.attrs) not in axes and c.dims not in levels
    }
    # What the grid says of a level goes before its number.
    replaced = [c.dims[0] for n, c in offered.items() if c.ndim == 1 and is_vertical(n, c.attrs)]
    return field.drop_vars(replaced, errors="ignore").assign_coords(offered)
