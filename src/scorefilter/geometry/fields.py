"""Named fields, as a model's own files hold them."""

import copy
import os
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import xarray as xr

from scorefilter.errors import InputError
from scorefilter.geometry import packing
from scorefilter.geometry.axes import shared_axes
from scorefilter.geometry.base import Geometry
from scorefilter.geometry.canvas import Canvas
from scorefilter.geometry.cf import in_stored_order, parts_of
from scorefilter.geometry.field import Converted, Field
from scorefilter.geometry.interpolation import Corners, stacked
from scorefilter.geometry.lattice import Lattice, Stencils
from scorefilter.geometry.locators import Line
from scorefilter.geometry.template import template_of
from scorefilter.netcdf.units import Measure, units_of
from scorefilter.numerics import checks


class Fields(Geometry):
    """Named fields, each with its own dimensions, coordinates, units and mask.

    The state is field after field, each in the template's C order, with its unmasked cells alone.
    Latitude and longitude, of one or two dimensions, mean the sphere and distances in km.

    Args:
        template: A Dataset or a netCDF file. Its `member` and time dimensions are ignored, and its
            missing cells are masked.
        variables: The names of the fields; unset, all data variables that have cells. One with no
            dimension but `member` is a parameter, which lies nowhere and comes last in the state.
        periodic: The dimensions that wrap round. Longitudes that circle the Earth need no mention.
        scale: The distance that one unit of a coordinate counts for, as in {"depth": 0.5}. On the
            sphere, a vertical axis without a scale is not localised.
        mask: True where there is water: a variable's name, an array, or a dictionary of those by
            field. The other cells are masked too.
        grid: A Dataset or a netCDF file with the coordinates and masks that the template lacks.

    Attributes:
        names: The fields' names, in the state's order.
        dim: The number of variables.
        parameters: The names of the parameters, which are the last of `names`.
    """

    def __init__(
        self,
        template: xr.Dataset | str | os.PathLike[str],
        variables: Sequence[str] | None = None,
        periodic: Sequence[str] = (),
        scale: Mapping[str, float] | None = None,
        *,
        mask: Any = None,
        grid: xr.Dataset | str | os.PathLike[str] | None = None,
    ) -> None:
        if not isinstance(periodic, Iterable):
            raise InputError(f"periodic must name dimensions, such as ['x'], not {periodic!r}.")
        wraps = {periodic} if isinstance(periodic, str) else set(map(str, periodic))
        found = template_of(template, variables, mask, grid)
        self.water = found.water
        self.marks = found.marks
        spatial = [own for own in found.fields if own.name not in found.parameters]
        ordered = [in_stored_order(parts_of(own), own) for own in spatial]
        self._axes, placed = shared_axes(ordered, found.sizes)
        self._hold([Field(m, parts, wraps) for m, parts in zip(spatial, placed, strict=True)])
        self.sphere = any(field.sphere for field in self.parts)
        if flat := [field.name for field in self.parts if self.sphere and not field.sphere]:
            raise InputError(
                f"{flat[0]} has no latitude and longitude, unlike other fields. Give it these "
                "coordinates, or name the fields and parameters to keep in variables."
            )
        self._name_axes()
        for name in wraps - {str(d) for field in self.parts for d in field.template.dims}:
            self._axis("periodic", name)
        self.scales = np.ones(self.axes)
        self.scales[2:] = not self.sphere
        for name, value in dict(scale or {}).items():
            if (axis := self._axis("scale", name)) < 2 and self.sphere:
                raise InputError(f"{name} gives distances in km by itself. Leave it out of scale.")
            self.scales[axis] = checks.number(f"The scale of {name}", value, 0)
            if (ticks := self._axes[axis].levels.get(name)) is not None and len(ticks) > 1:
                self.scales[axis] /= np.abs(np.diff(ticks)).mean()  # It is that of one level.
        periods = np.zeros(self.axes)
        for axis, line in reversed(self._lines):
            periods[axis] = line.period * self.scales[axis] or periods[axis]
        self.periods = periods if periods.any() and not self.sphere else None
        spans = (span for field in self.parts for span in (field.layers, field.columns))
        wet = [(span.axes, span.positions[span.wet]) for span in spans]
        if not all(np.isfinite(positions).all() for _, positions in wet):
            raise InputError("An unmasked cell has no coordinates. Give them, or mask the cell.")
        latitudes = (own[:, axes.index("lat")] for axes, own in wet if "lat" in axes)
        if self.sphere and any(np.abs(own).max() > 90 for own in latitudes):
            raise InputError("A latitude is beyond ±90. Give degrees, or rename the coordinate.")
        lone = (own for own in found.fields if own.name in found.parameters)
        if parameters := [Field(own, [], ()) for own in lone]:
            self._placed = copy.copy(self)
            self._hold(self.parts + parameters)

    def _hold(self, parts: list[Field]) -> None:
        self.parts = parts
        self.fields = len(parts)
        self.cells = sum(field.size for field in parts)
        self.parameters = tuple(field.name for field in parts if not field.parts)

    @property
    def placed(self) -> "Fields":
        """These fields without the parameters, which is what sensors and filters work with."""
        return self._placed if self.parameters else self

    def _name_axes(self) -> None:
        """Number the axes that the fields share, and find each field's among them."""
        self._keys = [axis.key for axis in self._axes]
        self.axes = len(self._axes)
        self.axis_names = tuple(axis.names + axis.aliases for axis in self._axes)
        self._columns = [[self._keys.index(axis) for axis in field.axes] for field in self.parts]
        self._lines = [
            (self._keys.index(part.axes[0]), locator)
            for field in self.parts
            for part, locator in zip(field.parts, field.locators, strict=True)
            if isinstance(locator, Line)
        ]

    def _axis(self, setting: str, name: str) -> int:
        for number, axis in enumerate(self._axes):
            if name in (*axis.names, axis.measure.name, *axis.levels):
                return number
        known = ", ".join(names[0] for names in self.axis_names)
        raise InputError(f"{setting} names {name!r}, but the fields' coordinates are {known}.")

    def __repr__(self) -> str:
        sizes = (
            f"{f.name}: {f.size} of {'×'.join(map(str, f.wet.shape)) or 1}" for f in self.parts
        )
        return f"Fields(<{', '.join(sizes)}>)"

    @property
    def dim(self) -> int:
        return self.cells

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(field.name for field in self.parts)

    @property
    def units(self) -> tuple[str, ...]:
        return tuple(units_of(field.template.attrs) for field in self.parts)

    def along(self, axis: int, values: np.ndarray, given: Measure, source: str) -> np.ndarray:
        return self._axes[axis].converted(values, given, source)

    def advice(self, column: str) -> str:
        return self._axes[self._axis("columns", column)].advice or super().advice(column)

    @property
    def slices(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise([0, *accumulate(f.size for f in self.parts)])]

    def pack(self, data: xr.Dataset | str | os.PathLike[str]) -> np.ndarray:
        """Return the fields of a Dataset or netCDF file as (..., dim), matched by coordinates.

        Other dimensions, such as `member`, come first. Declared units are converted.
        """
        return self.packed(data).values

    def packed(
        self, data: Any, fill: float | None = None, convert: Converted = "values"
    ) -> xr.Variable:
        """Do the same with named dimensions, and with `fill` for a field that the data lack."""
        return packing.pack(self.parts, data, fill, convert)

    def unpack(self, x: Any) -> xr.Dataset:
        """Return states (..., dim) as a Dataset like the template, with NaN in masked cells.

        A leading axis is named `member`. A DataArray of the results keeps its own dimensions.
        """
        return packing.unpack(self.parts, x, self._coords)

    @cached_property
    def _coords(self) -> xr.Coordinates:
        own = (field.template.coords.variables for field in self.parts)
        return xr.Dataset(coords={name: c for coords in own for name, c in coords.items()}).coords

    @cached_property
    def coordinates(self) -> np.ndarray:
        if self.parameters:
            nowhere = np.full((len(self.parameters), self.axes), np.nan)
            return np.vstack([self.placed.coordinates, nowhere])
        found = np.tile(self.surface, (self.dim, 1))
        for field, rows, columns in zip(self.parts, self.slices, self._columns, strict=True):
            found[rows, columns] = field.coordinates()
        return found

    @cached_property
    def surface(self) -> np.ndarray:
        """(axes,) the level next to the surface, where a field that lacks the axis lies."""
        parts = [part for field in self.parts for part in field.parts]
        # One field of the sea shows that the levels which it shares with others begin at its top.
        upward = {part.names for part in parts if not part.pressure}
        pressures = {self._keys.index(part.axes[0]) for part in parts if part.names not in upward}
        found = np.zeros(self.axes)
        for axis in {axis for axis, _ in self._lines}:
            ticks = np.concatenate([line.ticks for own, line in self._lines if own == axis])
            found[axis] = ticks.max() if axis in pressures else ticks[np.abs(ticks).argmin()]
        return found

    def upright(self) -> np.ndarray:
        return np.array([axis.vertical for axis in self._axes])

    def completed(self, positions: np.ndarray, fields: np.ndarray) -> np.ndarray:
        has = np.zeros((self.fields, self.axes), bool)
        own = np.tile(self.surface, (self.fields, 1))
        for k, (field, columns) in enumerate(zip(self.parts, self._columns, strict=True)):
            has[k, columns], own[k, columns] = True, np.nan
            for part, line in zip(field.parts, field.locators, strict=True):
                if isinstance(line, Line) and len(line.ticks) == 1:  # A lone level needs no saying.
                    own[k, self._keys.index(part.axes[0])] = line.ticks[0]
        return np.where(has[fields] & ~np.isnan(positions), positions, own[fields])

    def footprints(self, positions: np.ndarray, fields: np.ndarray) -> Corners:
        usable, parts = np.isfinite(positions).all(1), []
        if self.sphere:
            usable &= np.abs(positions[:, 0]) <= 90
        for k, (field, own) in enumerate(zip(self.parts, self.slices, strict=True)):
            if len(rows := np.flatnonzero(usable & (fields == k))):
                cells, weights = field.footprints(positions[rows][:, self._columns[k]])
                parts.append((rows, (cells + own.start, weights)))
        return stacked(parts, len(positions))

    def outside(self, positions: np.ndarray) -> np.ndarray:
        outside = np.ones(len(positions), bool)
        for k in range(self.fields):
            fields = np.full(outside.sum(), k)
            weights = self.footprints(self.completed(positions[outside], fields), fields)[1]
            outside[outside] = np.isnan(weights).any(1)
        return outside

    def describe(self) -> str:
        spans = zip(self.axis_names, self.coordinates.T, strict=True)
        return "the unmasked cells within " + ", ".join(
            f"{names[0]} {values.min():g} to {values.max():g}" for names, values in spans
        )

    @cached_property
    def _lattice(self) -> Lattice:
        return Lattice(self, self.parts, self._keys)

    @cached_property
    def resolution(self) -> float:
        return self._lattice.resolution()

    @cached_property
    def extent(self) -> tuple[int, int]:
        return self._lattice.extent()

    @cached_property
    def canvas(self) -> Canvas:
        return self._lattice.canvas()

    def stencils(self, gap: float) -> Stencils:
        """Return the same nodes as `nodes`, in a form that does not grow with the whole state."""
        return self._lattice.stencils(gap)

    def nodes(self, gap: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        # Records are somewhere else at each time, but their nodes are not.
        if gap not in self._nodes:
            self._nodes = dict([*self._nodes.items()][-3:]) | {gap: self._lattice.nodes(gap)}
        return self._nodes[gap]

    @cached_property
    def _nodes(self) -> dict[float, tuple[np.ndarray, np.ndarray, np.ndarray]]:
        return {}
