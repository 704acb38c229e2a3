"""One named field: its cells, its mask, and how to read and place values in it."""

from collections.abc import Collection
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr

from scorefilter.errors import InputError
from scorefilter.geometry.cf import Part
from scorefilter.geometry.interpolation import Corners, unmasked
from scorefilter.geometry.locators import Curved, Line, Locator, Scattered
from scorefilter.geometry.matching import laid_on
from scorefilter.netcdf.units import converter, units_of
from scorefilter.netcdf.values import marked

# A lone level this close to 0, in m, is the surface layer.
SURFACE_LAYER = 10.0
_HORIZONTAL = {"y": 1, "x": 2, "lat": 3, "lon": 4}
# What data in other units are converted as. A spread takes no offset, and None takes nothing.
Converted = Literal["values", "spread"] | None


class Span(NamedTuple):
    """The layers or the columns of a field, flat in the C order of some dimensions.

    Attributes:
        dims: Those dimensions, by their places in the template.
        cells: (count,) the index along each axis of their locators.
        positions: (count, axes).
        wet: (count,) which hold an unmasked cell.
    """

    dims: tuple[int, ...]
    axes: list[str]
    cells: list[np.ndarray]
    positions: np.ndarray
    wet: np.ndarray


class Field:
    """The unmasked cells of one variable of a template. A parameter has one cell, and no parts.

    Attributes:
        template: True in each unmasked cell, with the variable's coordinates and attributes.
        parts, locators: Its dimensions, the levels first and the horizontal ones last.
        sheet: How many of those last parts span the horizontal.
    """

    def __init__(
        self, template: xr.DataArray, parts: list[Part], periodic: Collection[str]
    ) -> None:
        self.template, self.name, self.wet = template, str(template.name), template.values
        self.size = int(np.count_nonzero(self.wet))
        self.parts = sorted(
            parts,
            key=lambda part: (not part.vertical, _HORIZONTAL.get(part.axes[0], 0), part.axes),
        )
        self.axes = [axis for part in self.parts for axis in part.axes]
        if len(set(self.axes)) < len(self.axes):
            raise InputError(
                f"Two dimensions of {self.name} {template.dims} seem to run along the same axis. "
                "Rename one, or leave the field out."
            )
        self.sphere = {"lat", "lon"} <= set(self.axes)
        self.locators = [self._locator(part, periodic) for part in self.parts]
        lines = [len(part.axes) == 1 and not part.vertical for part in self.parts]
        self.sheet = 2 if lines[-2:] == [True, True] else 1

    @cached_property
    def index(self) -> np.ndarray:
        """Each cell's place among the field's variables, or −1, over the locators' shapes."""
        numbers = np.full(self.wet.shape, -1)
        numbers[self.wet] = np.arange(self.size)
        order = self.template.get_axis_num([dim for part in self.parts for dim in part.dims])
        shape = [n for locator in self.locators for n in locator.shape]
        index = numbers.transpose(order or None).reshape(shape)
        axis = 0
        for locator in self.locators:
            if isinstance(locator, Line) and (np.diff(locator.order) != 1).any():
                index = index.take(locator.order, axis)
            axis += len(locator.shape)
        return index

    def _locator(self, part: Part, periodic: Collection[str]) -> Locator:
        if len(part.axes) == 1:
            size = self.template.sizes[part.dims[0]]
            values = np.arange(size, dtype=float) if part.ticks is None else part.ticks
            values = part.values[:, 0] if part.values is not None and part.numeric else values
            longitude = self.sphere and part.axes == ("lon",)
            if longitude and len(np.unique(values)) < size:  # Its ends may repeat inner cells.
                values = np.unwrap(values, period=360)
            if not np.isfinite(values).all() or len(np.unique(values)) < size:
                raise InputError(
                    f"The coordinate {part.names[0]} of {self.name} has missing or repeated "
                    "values. Give each cell along it a position of its own."
                )
            wraps = any(str(name) in periodic for name in (*part.dims, *part.names, *part.axes))
            layer = SURFACE_LAYER / (part.measures[0].scale("m") or 1) if part.vertical else 0
            return Line(values, wraps, longitude, 0 if part.pressure else layer)
        assert part.values is not None
        if len(part.dims) == 2 and min(part.values.shape) > 1:
            return Curved(part.values, self.sphere, tuple(str(d) in periodic for d in part.dims))
        return Scattered(part.values.reshape(-1, 2), self.sphere)

    @cached_property
    def layers(self) -> Span:
        """Its levels, or one layer if it has none."""
        return self._span(slice(-self.sheet))

    @cached_property
    def columns(self) -> Span:
        """Its horizontal cells."""
        return self._span(slice(-self.sheet, None))

    def _span(self, which: slice) -> Span:
        parts, locators = self.parts[which], self.locators[which]
        dims = self.template.get_axis_num([dim for part in parts for dim in part.dims])
        wet = np.moveaxis(self.wet, dims, range(len(dims)))
        wet = wet.any(tuple(range(len(dims), wet.ndim))).ravel()
        ranks = [
            f.order.argsort() if isinstance(f, Line) else np.arange(n)
            for f in locators
            for n in f.shape
        ]
        cells = [along.ravel() for along in np.meshgrid(*ranks, indexing="ij")]
        each = iter(cells)
        own, cells = list[np.ndarray](), []
        for locator in locators:
            at = tuple(next(each) for _ in locator.shape)
            own.append(locator.coordinates[at])
            # A copy of a cell is analysed as that cell is, and so stays equal to it.
            if locator.originals is not None:
                at = np.unravel_index(locator.originals[at], locator.shape)
            cells += at
        axes = [axis for part in parts for axis in part.axes]
        return Span(dims, axes, cells, np.hstack([np.zeros((len(wet), 0)), *own]), wet)

    def places(self, variables: np.ndarray | slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """Return the layer and the column of some of its variables."""
        order = (*self.layers.dims, *self.columns.dims)
        along = np.unravel_index(np.flatnonzero(self.wet)[variables], self.wet.shape)
        flat = np.ravel_multi_index([along[k] for k in order], [self.wet.shape[k] for k in order])
        return np.divmod(flat, len(self.columns.wet))

    def coordinates(self) -> np.ndarray:
        """Return (size, axes) each variable's position along the field's own axes."""
        layer, column = self.places()
        return np.hstack([self.layers.positions[layer], self.columns.positions[column]])

    def footprints(self, positions: np.ndarray) -> Corners:
        """Return the field's variables round finite positions (count, its axes), and weights."""
        factors, column = [], 0
        for part, locator in zip(self.parts, self.locators, strict=True):
            factors += locator.factors(positions[:, column : column + len(part.axes)])
            column += len(part.axes)
        return unmasked(factors, self._readable)

    @cached_property
    def _readable(self) -> np.ndarray:
        """`index`, where a masked copy of a cell stands for that cell."""
        if not self.locators or (originals := self.locators[-1].originals) is None:
            return self.index
        flat = self.index.reshape(-1, originals.size)
        return np.where(flat < 0, flat[:, originals.ravel()], flat).reshape(self.index.shape)

    def pack(
        self, array: xr.DataArray, broadcast: bool = False, convert: Converted = "values"
    ) -> xr.Variable:
        """Return the array's values in the unmasked cells, as (its other dimensions, variable).

        If `broadcast`, it may lack some of the field's dimensions, as a profile does.
        """
        found = laid_on(self.template, self.parts, array, broadcast)
        values = found.values[..., self.wet]
        if (marks := marked(values, huge=True)).any():
            values = np.where(marks, np.nan, values)
        if convert is not None:
            given, wanted = (units_of(own.attrs) for own in (array, self.template))
            change = converter(given, wanted, f"The data's {self.name}")
            values = change(values) if convert == "values" else values * abs(change.factor)
        return xr.Variable((*found.dims[: found.ndim - self.wet.ndim], "variable"), values)

    def unpack(self, x: np.ndarray) -> np.ndarray:
        """Turn (..., size) into (..., *the template's), with NaN in masked cells."""
        values = np.full((*x.shape[:-1], *self.wet.shape), np.nan)
        values[..., self.wet] = x
        return values
