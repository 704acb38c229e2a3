"""What a labelled array's coordinates mean, by the CF conventions or else by their names."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from scorefilter.errors import InputError
from scorefilter.netcdf.units import Measure, conversion, units_of
from scorefilter.netcdf.values import unpacked
from scorefilter.times.variables import MEMBER as MEMBER

LATITUDE, LONGITUDE = ("lat", "latitude"), ("lon", "longitude", "long", "lng")
_UNITS = {"lat": r"\s*degrees?[_ ]?n(orth)?\s*", "lon": r"\s*degrees?[_ ]?e(ast)?\s*"}
# Models mark the staggered copies of a coordinate with a prefix or a suffix: nav_lat, lon_u, XC.
_STAGGER = r"(_\w+|[a-z]?\d?)"
# MPAS names its coordinates latCell, xEdge and so on. They have no units, and are in radians.
_MESH = "cell|edge|vertex"
MESHED = re.compile(rf"(lat|lon|x|y)({_MESH})", re.IGNORECASE)
_PROJECTED = {
    "grid_latitude": "y",
    "grid_longitude": "x",
    "projection_y_coordinate": "y",
    "projection_x_coordinate": "x",
}
_NAMES = {
    "lat": rf"(nav_|geo|[xtuv])?lat(itude)?({_STAGGER}|{_MESH})",
    "lon": rf"(nav_|geo|[xtuv])?lon(g|gitude)?({_STAGGER}|{_MESH})",
    "y": rf"(eta|y)({_STAGGER}|{_MESH})",
    "x": rf"x({_STAGGER}|{_MESH})",
}
_VERTICAL = re.compile(
    rf"(depth|height|altitude|level|p?lev|pressure|sigma|layer|z){_STAGGER}|s_\w+"
)
_STAGGERED = re.compile(
    r"(_([cfgtuvw]|rho|psi|stag|face|edge|half|left|right|cent(er|re))|(?<=levels)p1)$"
)
_PRESSURES = ("pa", "hpa", "mb", "mbar", "millibar", "millibars")
# Levels that are numbered downwards begin at the surface in these, and at the top in the air.
_BELOW_THE_SURFACE = re.compile(
    r"\b(sea water|sea ice|ocean|soil|lake|salinity|salt)\b", re.IGNORECASE
)
# Two-dimensional coordinates that vary by less than this share of a cell along one dimension are
# those of a plain grid.
STRAIGHT = 1e-3


def axis_of(name: Hashable, attrs: Any) -> str:
    """Return the axis that a coordinate runs along: "lat", "lon", "y", "x", or its name's stem."""
    keys = ("standard_name", "units", "axis", "positive")
    return _axis_of(str(name), tuple((key, str(attrs[key])) for key in keys if key in attrs))


@cache  # Data are matched to the fields at every step of a run.
def _axis_of(name: str, stated: tuple[tuple[str, str], ...]) -> str:
    attrs = dict(stated)
    word, standard = name.strip().casefold(), str(attrs.get("standard_name"))
    if standard in _PROJECTED:  # The latitudes of a rotated grid are not the Earth's.
        return _PROJECTED[standard]
    for axis, names in (("lat", LATITUDE), ("lon", LONGITUDE)):
        if standard == names[1] or re.fullmatch(_UNITS[axis], str(attrs.get("units")), re.I):
            return axis
    for axis, pattern in _NAMES.items():
        if re.fullmatch(pattern, word):
            return axis
    if str(attrs.get("axis")) in ("X", "Y"):
        return attrs["axis"].lower()
    if word == "nav_lev":  # NEMO's restart files keep the depths in this.
        return "depth"
    if found := _VERTICAL.fullmatch(word):
        return found[1] or "s"
    if "positive" in attrs and (measure := Measure.of(name, attrs)).like("m"):
        return "depth" if measure.positive == "down" else "z"
    return _STAGGERED.sub("", word) or word


def is_vertical(name: Hashable, attrs: Any) -> bool:
    """Return whether a coordinate runs up or down, by its attributes or its name."""
    stated = attrs.get("axis") == "Z" or "positive" in attrs or name == "nav_lev"
    stated = stated or str(attrs.get("units")).casefold() in _PRESSURES
    return stated or _VERTICAL.fullmatch(str(name).casefold()) is not None


def _is_pressure(name: Hashable, attrs: Any, values: np.ndarray, field: xr.DataArray) -> bool:
    """Return whether a vertical coordinate grows towards the ground, as air pressure does."""
    standard, units = str(attrs.get("standard_name")), str(attrs.get("units", "")).casefold()
    if units in _PRESSURES or standard == "air_pressure" or standard.startswith("atmosphere_"):
        return "height" not in standard and not standard.startswith("sea_")
    measure = Measure.of(name, attrs)
    named = axis_of(name, attrs) in ("lev", "level", "plev", "pressure")
    bare = re.fullmatch(r"1?|.*(level|layer|sigma).*", units) and not measure.is_length
    if "positive" in attrs and bare and (_counts(values) or measure.positive == "down"):
        texts = [
            own.get(key) for own in (attrs, field.attrs) for key in ("standard_name", "long_name")
        ]
        words = " ".join(map(str, [name, field.name, *texts])).replace("_", " ")
        in_the_air = (named or _counts(values)) and not _BELOW_THE_SURFACE.search(words)
        return measure.positive == "down" and in_the_air and values.min() >= 0
    # Without units, only the values can tell: those of hPa or Pa.
    return (
        named
        and not units
        and (100 <= values.max() <= 1100 or 1e4 <= values.max() <= 1.1e5)
        and values.min() > 0
    )


def _counts(values: np.ndarray) -> bool:
    """Return whether a coordinate's values only number its cells, from 0 or from 1."""
    ordered = np.sort(values.ravel())
    return any(np.array_equal(ordered, np.arange(ordered.size) + first) for first in (0, 1))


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
        measures: The units and the direction of the values along each of the `axes`.
        ticks: Where the cells of a line without numbers lie, if not at 0, 1, 2 and so on.
        pressure: Whether the surface is at the greatest value of a vertical axis, and not at 0.
    """

    dims: tuple[Hashable, ...]
    axes: tuple[str, ...]
    names: tuple[str, ...]
    values: np.ndarray | None
    measures: tuple[Measure, ...]
    vertical: bool = False
    pressure: bool = False
    ticks: np.ndarray | None = None

    @property
    def numeric(self) -> bool:
        return self.values is not None and self.values.dtype.kind == "f"

    @property
    def counts(self) -> bool:
        """Whether nothing but their numbers says where its cells are."""
        if self.values is None or not self.numeric:
            return True
        own = self.measures[0]
        bare = own.units in ("", "1", "level", "levels") and not own.is_length
        return self.vertical and bare and _counts(self.values)

    def measure(self, axis: str) -> Measure:
        return self.measures[self.axes.index(axis)]

    def values_in(self, measures: Sequence[Measure]) -> np.ndarray:
        """Return the values in the units and the directions of other coordinates."""
        assert self.values is not None
        if tuple(measures) == self.measures or not self.numeric:
            return self.values
        pairs = enumerate(zip(self.measures, measures, strict=True))
        columns = [own.into(other, own.name)(self.values[..., k]) for k, (own, other) in pairs]
        return np.stack(columns, -1)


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
            values = np.stack([positions_of(n, coords[n], sizes) for n in names], -1)
            measures = tuple(_measure(name, coords[name]) for name in names)
            parts = _separated(Part(tuple(sizes), axes, tuple(map(str, names)), values, measures))
        else:
            parts = [_line(coords[name].dims[0], name, coords[name], array) for name in names]
        left = [dim for dim in left if not any(dim in part.dims for part in parts)]
    for dim in left:
        along = {name: c for name, c in coords.items() if c.dims == (dim,)}
        placing = (
            n
            for n in along
            if axis_of(n, coords[n].attrs) in _NAMES or is_vertical(n, coords[n].attrs)
        )
        name = dim if dim in along else next(placing, dim)
        part = _line(dim, name, along.get(name), array)
        # A dimension eta beside y, as in some weather models, is not a staggered copy of it.
        taken = any(part.axes[0] in other.axes for other in parts)
        parts.append(replace(part, axes=(str(name),)) if taken else part)
    return parts


def in_stored_order(parts: list[Part], array: xr.DataArray) -> list[Part]:
    """Return an array's parts in the order of its dimensions."""
    return sorted(parts, key=lambda part: array.dims.index(part.dims[0]))


def positions_of(name: Hashable, coordinate: xr.Variable, sizes: Any) -> np.ndarray:
    """Return a coordinate's numbers over some dimensions, with the Earth's angles in degrees."""
    variable = unpacked(coordinate)
    values, units = variable.values.astype(float), units_of(variable.attrs)
    if axis_of(name, variable.attrs) in _UNITS:
        if MESHED.fullmatch(str(name)) and not units:
            units = "radians" if np.nanmax(np.abs(values)) <= _widest(name) else ""
        found = conversion(units, "degree")
        values = values if found is None else found(values)
    same = variable.dims == tuple(sizes)
    return values if same else xr.Variable(variable.dims, values).set_dims(sizes).values


def _widest(name: Hashable) -> float:
    """Return the greatest latitude or longitude in radians, with room for rounding."""
    return (np.pi / 2 if axis_of(name, {}) == "lat" else 2 * np.pi) + 1e-6


def _measure(name: Hashable, coordinate: xr.Variable) -> Measure:
    if axis_of(name, coordinate.attrs) in _UNITS:
        return Measure(str(name), "degree")
    measure = Measure.of(name, coordinate.attrs)
    numeric = coordinate.dtype.kind in "fiu"
    if numeric and is_vertical(name, coordinate.attrs):
        return measure.seen(unpacked(coordinate).values)
    return replace(measure, positive="")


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
                own = slice(k, k + 1)
                dims, measures = (part.dims[axis],), part.measures[own]
                lines.append(Part(dims, part.axes[own], part.names[own], ticks[:, None], measures))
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


def _line(
    dim: Hashable, name: Hashable, coordinate: xr.Variable | None, field: xr.DataArray
) -> Part:
    attrs = {} if coordinate is None else coordinate.attrs
    axis, vertical = axis_of(name, attrs), is_vertical(name, attrs)
    part = Part((dim,), (axis,), (str(name),), None, (Measure(str(name)),), vertical)
    if coordinate is None:
        return part
    if coordinate.dtype.kind not in "fiu":
        return replace(part, values=coordinate.values.astype(str)[:, None])
    values = positions_of(name, coordinate, coordinate.sizes)
    pressure = vertical and bool(_is_pressure(name, attrs, values, field))
    measures = (_measure(name, coordinate),)
    return replace(part, values=values[:, None], measures=measures, pressure=pressure)
