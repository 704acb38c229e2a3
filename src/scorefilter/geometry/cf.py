"""What a labelled array's coordinates mean, by the CF conventions or else by their names."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from scorefilter.errors import InputError

MEMBER = "member"
LATITUDE, LONGITUDE = ("lat", "latitude"), ("lon", "longitude", "long", "lng")
_UNITS = {"lat": r"\s*degrees?[_ ]?n(orth)?\s*", "lon": r"\s*degrees?[_ ]?e(ast)?\s*"}
# Models mark the staggered copies of a coordinate with a prefix or a suffix: nav_lat, lon_u, XC.
_STAGGER = r"(_\w+|[a-z]?\d?)"
_NAMES = {
    "lat": rf"(nav_|geo|[xtuv])?lat(itude)?{_STAGGER}",
    "lon": rf"(nav_|geo|[xtuv])?lon(g|gitude)?{_STAGGER}",
    "y": rf"(eta|y){_STAGGER}",
    "x": rf"x{_STAGGER}",
}
_VERTICAL = re.compile(
    rf"(depth|height|altitude|level|p?lev|pressure|sigma|layer|z){_STAGGER}|s_\w+"
)
_STAGGERED = re.compile(r"_([cfgtuvw]|rho|psi|stag|face|edge|half|left|right|cent(er|re))$")
_METRES = ("m", "meter", "meters", "metre", "metres")
_PRESSURES = ("pa", "hpa", "mb", "mbar", "millibar", "millibars")
# Two-dimensional coordinates that vary by less than this share of a cell along one dimension are
# those of a plain grid.
STRAIGHT = 1e-3


def axis_of(name: Hashable, attrs: Any) -> str:
    """Return the axis that a coordinate runs along: "lat", "lon", "y", "x", or its name's stem."""
    word, standard = str(name).strip().casefold(), str(attrs.get("standard_name"))
    for axis, names in (("lat", LATITUDE), ("lon", LONGITUDE)):
        if standard == names[1] or re.fullmatch(_UNITS[axis], str(attrs.get("units")), re.I):
            return axis
    # The latitudes of a rotated grid are not the Earth's.
    for axis in ("y", "x") if standard.startswith("grid_") else _NAMES:
        if re.fullmatch(_NAMES[axis], word):
            return axis
    if str(attrs.get("axis")) in ("X", "Y"):
        return attrs["axis"].lower()
    if found := _VERTICAL.fullmatch(word):
        return found[1] or "s"
    if str(attrs.get("units")).casefold() in _METRES and "positive" in attrs:
        return "depth" if str(attrs["positive"]).casefold() == "down" else "z"
    return _STAGGERED.sub("", word) or word


def is_vertical(name: Hashable, attrs: Any) -> bool:
    stated = attrs.get("axis") == "Z" or "positive" in attrs
    stated = stated or str(attrs.get("units")).casefold() in _PRESSURES
    return stated or _VERTICAL.fullmatch(str(name).casefold()) is not None


def _is_pressure(name: Hashable, attrs: Any, values: np.ndarray) -> bool:
    """Return whether a vertical coordinate grows towards the ground, as air pressure does."""
    standard, units = str(attrs.get("standard_name")), str(attrs.get("units", "")).casefold()
    if units in _PRESSURES or standard == "air_pressure" or standard.startswith("atmosphere_"):
        return "height" not in standard and not standard.startswith("sea_")
    # Without units, only the values can tell: those of hPa or Pa.
    named = axis_of(name, attrs) in ("lev", "level", "plev", "pressure")
    return (
        named
        and not units
        and (100 <= values.max() <= 1100 or 1e4 <= values.max() <= 1.1e5)
        and values.min() > 0
    )


def with_positions(data: xr.Dataset) -> xr.Dataset:
    """Return the data with any latitudes and longitudes among its variables made coordinates."""
    plain = (*LATITUDE, *LONGITUDE, "nav_lat", "nav_lon")
    found = [
        name
        for name in data.data_vars
        if str(name).casefold() in plain or axis_of("", data.variables[name].attrs) in _UNITS
    ]
    return data.set_coords(found) if found else data


@dataclass(frozen=True, eq=False)
class Part:
    """Dimensions that share their coordinates: one axis, or the two of a curved grid or a mesh.

    Attributes:
        names: The coordinate of each of the `axes`.
        values: (*sizes of dims, axes), or None if the array does not label this dimension.
        pressure: Whether the surface is at the greatest value of a vertical axis, and not at 0.
    """

    dims: tuple[Hashable, ...]
    axes: tuple[str, ...]
    names: tuple[str, ...]
    values: np.ndarray | None
    vertical: bool = False
    pressure: bool = False

    @property
    def numeric(self) -> bool:
        return self.values is not None and self.values.dtype.kind == "f"


def parts_of(array: xr.DataArray) -> list[Part]:
    """Return the parts that together span an array's dimensions."""
    coords = {name: c for name, c in array.coords.variables.items() if c.ndim}
    parts, left = list[Part](), list(array.dims)
    for axes in (("lat", "lon"), ("y", "x")):
        names = [_coordinate(array, coords, axis) for axis in axes]
        if parts or None in names:
            continue
        pair = [coords[name] for name in names]
        if set(pair[0].dims) & set(pair[1].dims) or max(c.ndim for c in pair) > 1:
            sizes = {dim: n for dim, n in array.sizes.items() if any(dim in c.dims for c in pair)}
            values = np.stack(
                [c.to_base_variable().copy(data=degrees(c)).set_dims(sizes).values for c in pair],
                -1,
            )
            parts = _separated(Part(tuple(sizes), axes, tuple(map(str, names)), values))
        else:
            parts = [_line(c.dims[0], name, c) for name, c in zip(names, pair, strict=True)]
        left = [dim for dim in left if not any(dim in part.dims for part in parts)]
    for dim in left:
        along = (name for name, c in coords.items() if c.dims == (dim,))
        placing = (
            n
            for n in along
            if axis_of(n, coords[n].attrs) in _NAMES or is_vertical(n, coords[n].attrs)
        )
        name = dim if dim in coords else next(placing, dim)
        part = _line(dim, name, coords.get(name))
        # A dimension eta beside y, as in some weather models, is not a staggered copy of it.
        taken = any(part.axes[0] in other.axes for other in parts)
        parts.append(replace(part, axes=(str(name),)) if taken else part)
    return parts


def degrees(coordinate: xr.Variable) -> np.ndarray:
    """Return a coordinate's numbers, in degrees if it is a latitude or longitude in radians."""
    values, attrs = coordinate.values.astype(float), coordinate.attrs
    angle = str(attrs.get("units")).startswith("rad") and attrs.get(
        "standard_name", "latitude"
    ) in ("latitude", "longitude")
    return np.degrees(values) if angle else values


def _separated(part: Part) -> list[Part]:
    """Return two lines, if each of a grid's coordinates varies along one dimension alone."""
    assert part.values is not None
    if len(part.dims) != 2 or min(part.values.shape) < 2:
        return [part]
    for along in ((0, 1), (1, 0)):
        lines = []
        for k, axis in enumerate(along):
            values = np.ma.masked_invalid(part.values[..., k])
            ticks = values.max(1 - axis).filled(np.nan)
            if (ticks - values.min(1 - axis).filled(np.nan)).max() < STRAIGHT * np.abs(
                np.diff(ticks)
            ).min():
                lines.append(
                    Part((part.dims[axis],), (part.axes[k],), (part.names[k],), ticks[:, None])
                )
        if len(lines) == 2:
            return lines
    return [part]


def _coordinate(array: xr.DataArray, coords: dict[Hashable, xr.Variable], axis: str) -> Any:
    """Return the name of the array's coordinate along an axis, or None."""
    found = [n for n, c in coords.items() if c.dtype.kind in "fiu" and axis_of(n, c.attrs) == axis]
    stated = str(array.encoding.get("coordinates") or array.attrs.get("coordinates")).split()
    own = [n for n in found if str(n).endswith(f"_{array.name}")]
    plain = [n for n in found if str(n).casefold() in (*LATITUDE, *LONGITUDE, "y", "x")]
    for names in (found, [n for n in found if n in stated], own, plain):
        if len(names) == 1:
            return names[0]
    if found and axis in _UNITS:
        raise InputError(
            f"{array.name} has several coordinates that may be its {axis} "
            f"({', '.join(map(str, found))}). Name its own in its attribute coordinates."
        )
    return None


def _line(dim: Hashable, name: Hashable, coordinate: xr.Variable | None) -> Part:
    if coordinate is None:
        return Part((dim,), (axis_of(name, {}),), (str(name),), None, is_vertical(name, {}))
    attrs, numeric = coordinate.attrs, coordinate.dtype.kind in "fiu"
    axis, vertical = axis_of(name, attrs), is_vertical(name, attrs)
    values = coordinate.values.astype(float if numeric else str)
    values = degrees(coordinate) if numeric and axis in _UNITS else values
    pressure = numeric and vertical and _is_pressure(name, attrs, values)
    return Part((dim,), (axis,), (str(name),), values[:, None], vertical, bool(pressure))
