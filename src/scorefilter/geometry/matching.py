"""Lining up labelled data with cells, by their coordinates and never by their order."""

import math
from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from scorefilter.errors import InputError
from scorefilter.geometry.cf import Part, parts_of
from scorefilter.geometry.sphere import EARTH_RADIUS, on_sphere
from scorefilter.netcdf.values import valid_values

# Two coordinates agree if they differ by this share of the distance to the next cell, which allows
# for a file that holds them in single precision or to a few decimals.
TOLERANCE = 0.05


def matched(wanted: np.ndarray, offered: np.ndarray, axes: Sequence[str]) -> np.ndarray:
    """Return the row of `offered` (rows, axes) that is at each of `wanted`, or −1 if none is."""
    numeric = wanted.dtype.kind == offered.dtype.kind == "f"
    if wanted.shape == offered.shape and np.array_equal(wanted, offered, equal_nan=numeric):
        return np.arange(len(wanted))
    if not numeric:
        rows = {tuple(row): k for k, row in enumerate(offered.astype(str).tolist())}
        return np.array([rows.get(tuple(row), -1) for row in wanted.astype(str).tolist()], int)
    from scipy.spatial import KDTree

    a, b = _embedded(wanted, axes), _embedded(offered, axes)
    known, placed = (np.flatnonzero(np.isfinite(points).all(1)) for points in (a, b))
    found = np.full(len(a), -1)
    if not len(known) or not len(placed):
        return found
    distinct = np.unique(a[known].round(9), axis=0)
    spacing = KDTree(distinct).query(a[known], [2])[0][:, 0]
    slack = np.where(np.isinf(spacing), 1e-6 * np.abs(a[known]).max(1), TOLERANCE * spacing) + 1e-9
    gap, nearest = KDTree(b[placed]).query(a[known])
    found[known] = np.where(gap <= slack, placed[nearest], -1)
    if a.shape == b.shape:
        # Cells may coincide, as all those at a pole do. Each then keeps its own place.
        own = known[np.linalg.norm(a - b, axis=1)[known] <= slack]
        found[own] = own
    return found


def agree(a: np.ndarray, b: np.ndarray) -> bool:
    """Return whether two coordinates have the same cells in the same order."""
    if a.shape != b.shape or not {a.dtype.kind, b.dtype.kind} <= {*"fiu"}:
        return np.array_equal(a, b)
    if np.array_equal(a, b) or np.allclose(a, b, np.finfo("f4").eps, 0, equal_nan=True):
        return True
    wanted, offered = (own.astype(float).reshape(-1, 1) for own in (a, b))
    same = matched(wanted, offered, ()) == np.arange(a.size)
    return bool((same | (np.isnan(a) & np.isnan(b)).ravel()).all())


def rows_of(wanted: Part, offered: Part, sphere: bool) -> np.ndarray:
    """Return the flat place in `offered` of each cell of `wanted`, whatever their units."""
    assert wanted.values is not None
    both = (wanted.values, offered.values_in(wanted.measures))
    ours, theirs = (values.reshape(-1, len(wanted.axes)) for values in both)
    return matched(ours, theirs, wanted.axes if sphere else ())


def laid_on(
    template: xr.DataArray, parts: list[Part], array: xr.DataArray, broadcast: bool = False
) -> xr.Variable:
    """Return an array's values on a template's cells, as (its other dimensions, *the template's).

    Args:
        template: True in the cells that the array must have.
        parts: Those of the template.
        broadcast: The array may lack some of the template's dimensions, as a profile does.
    """
    lone = [dim for dim, n in template.sizes.items() if n == 1 and dim in array.coords]
    array = array.expand_dims([dim for dim in lone if dim not in array.dims]) if lone else array
    offered, picks = parts_of(array), {}
    sphere = {"lat", "lon"} <= {axis for part in parts for axis in part.axes}
    for part in parts:
        shared = ({*own.axes} & {*part.axes} or {*own.dims} & {*part.dims} for own in offered)
        if broadcast and not any(shared):
            continue
        dims, rows = _places(template, part, offered, array, sphere)
        shape = [template.sizes[dim] for dim in part.dims]
        sizes = [array.sizes[dim] for dim in dims]
        lacking = xr.Variable(part.dims, (rows < 0).reshape(shape))
        if (rows < 0).any() and (lacking & template.variable).any():
            raise _mismatch(template, part, "has other values")
        if dims and (dims != part.dims or not np.array_equal(rows, np.arange(math.prod(sizes)))):
            for dim, place in zip(dims, np.unravel_index(rows.clip(min=0), sizes), strict=True):
                picks[dim] = xr.Variable(part.dims, place.reshape(shape))
    values = xr.Variable(array.dims, valid_values(array))
    values = values.isel(picks) if picks else values
    return values.set_dims({**template.sizes, **values.sizes}).transpose(..., *template.dims)


def _places(
    template: xr.DataArray, part: Part, offered: list[Part], array: xr.DataArray, sphere: bool
) -> tuple[tuple[Hashable, ...], np.ndarray]:
    """Return the array's dimensions for a part, and the flat place in them of each cell."""
    sizes = [template.sizes[dim] for dim in part.dims]
    alike = [own for own in offered if own.axes == part.axes]
    if not alike and part.vertical and part.numeric and part.measures[0].is_length:
        alike = [own for own in offered if own.vertical and own.measures[0].is_length]
    if len(alike) == 1 and part.values is not None and alike[0].values is not None:
        return alike[0].dims, rows_of(part, alike[0], sphere)
    # Without coordinates on both sides, the dimensions' names are all there is to go by.
    dims = alike[0].dims if len(alike) == len(part.dims) == 1 else part.dims
    if math.prod(sizes) == 1 and not set(dims) & set(array.dims):
        return (), np.zeros(1, int)
    if [array.sizes.get(dim) for dim in dims] != sizes:
        raise _mismatch(template, part, f"is missing or has another size in {dict(array.sizes)}")
    return dims, np.arange(math.prod(sizes))


def _mismatch(template: xr.DataArray, part: Part, problem: str) -> InputError:
    return InputError(
        f"{template.name} is not on the template's cells: {' and '.join(part.names)} {problem}. "
        "Give data on the template's own grid, or make the Fields from these data."
    )


def _embedded(values: np.ndarray, axes: Sequence[str]) -> np.ndarray:
    """Return points that are the same under every convention for longitudes."""
    if tuple(axes) == ("lon",):
        values = np.column_stack([np.zeros(len(values)), values])
    elif tuple(axes) != ("lat", "lon"):
        return values
    return on_sphere(values) / EARTH_RADIUS
