"""Finding the points of a mesh, or some stations, in labelled data."""

import math
from itertools import permutations
from typing import Any

import numpy as np
import xarray as xr

from scorefilter.errors import InputError
from scorefilter.geometry.base import Geometry
from scorefilter.geometry.cf import MEMBER, axis_of, positions_of, with_positions
from scorefilter.geometry.matching import matched
from scorefilter.netcdf.values import valid_values


def columns_at(
    geometry: Geometry, wanted: np.ndarray, like: xr.DataArray, strict: bool
) -> np.ndarray | None:
    """Return (layers, positions): where each of `wanted` is in the flat values of `like`.

    The layers are its other dimensions, such as fields or levels. None means that its labels do
    not tell.

    Args:
        strict: Refuse data whose coordinates are the geometry's, but have other values.
    """
    flat = xr.Variable(like.dims, np.arange(like.size).reshape(like.shape))
    found, named = [], _named(geometry, like)
    for names in named:
        coords = {name: like.coords.variables[name] for name in names}
        dims = {dim for c in coords.values() for dim in c.dims}
        sizes = {dim: n for dim, n in like.sizes.items() if dim in dims}
        offered = np.stack([positions_of(n, c, sizes).ravel() for n, c in coords.items()], 1)
        rows = _rows(geometry, wanted, offered)
        if (rows >= 0).all():
            found.append(flat.transpose(..., *sizes).values.reshape(-1, len(offered))[:, rows])
            if np.array_equal(rows, np.sort(rows)):
                return found[-1]
    if len(found) > 1:
        raise InputError(
            "The data's coordinates fit the points with their axes in either order. Give Points a "
            "DataFrame, with its columns named as those coordinates are."
        )
    if found:
        return found[0]
    if named and strict and geometry.labelled:
        raise InputError(
            f"The data's coordinates lack some of the model's cells, which lie in "
            f"{geometry.describe()}. Give data on those cells, or drop the coordinates to have the "
            "values taken in order."
        )
    # A dimension that alone has one entry a point runs over them, wherever it stands.
    along = [dim for dim, size in like.sizes.items() if size == len(wanted)]
    return flat.transpose(..., *along).values.reshape(-1, len(wanted)) if len(along) == 1 else None


def _rows(geometry: Geometry, wanted: np.ndarray, offered: np.ndarray) -> np.ndarray:
    return matched(wanted[:, : offered.shape[1]], offered, ("lat", "lon") * geometry.sphere)


def _named(geometry: Geometry, like: xr.DataArray) -> list[tuple[str, ...]]:
    """Return each way in which the data's coordinates may stand for the geometry's axes."""
    coords = {
        str(n): c for n, c in like.coords.variables.items() if c.ndim and c.dtype.kind in "fiu"
    }
    if not geometry.labelled:
        spatial = [
            name for name, c in coords.items() if axis_of(name, c.attrs) in (*"xyz", "lat", "lon")
        ]
        return list(permutations(spatial)) if len(spatial) == geometry.axes else []
    found = [
        [
            n
            for n, c in coords.items()
            if {n.casefold(), axis_of(n, c.attrs) if geometry.sphere else n}
            & {*map(str.casefold, names)}
        ]
        for names in geometry.axis_names[: 2 if geometry.sphere else None]
    ]
    return [tuple(own[0] for own in found)] if all(len(own) == 1 for own in found) else []


def on_points(geometry: Geometry, data: xr.DataArray | xr.Dataset, members: bool) -> Any:
    """Return labelled data as (members, dim) or (dim,), or as they are if no label tells."""
    if isinstance(data, xr.Dataset):
        data = with_positions(data)
        first = next(iter(data.data_vars.values()))
        data = data.map(lambda array: array.copy(data=valid_values(array))).to_dataarray("_field")
        data = data.transpose(*first.dims[:members], ...)
    else:
        data = data.copy(data=valid_values(data))
    if members:
        data = data.transpose(MEMBER if MEMBER in data.dims else data.dims[0], ...)
    like = data[0] if members else data
    columns = columns_at(geometry, geometry.coordinates, like, strict=True)
    if columns is None or math.prod(columns.shape) != geometry.dim:
        return data.values
    return data.values.reshape(*data.shape[:members], -1)[..., columns.ravel()]
