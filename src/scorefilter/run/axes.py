"""The labelled layout of a gridded table, and the checks that two layouts agree."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from scorefilter.errors import InputError, warn
from scorefilter.geometry.cf import axis_of, parts_of
from scorefilter.geometry.grid import Grid
from scorefilter.geometry.matching import agree, rows_of

if TYPE_CHECKING:
    from scorefilter.models.model import Model


@dataclass(frozen=True, eq=False)
class Axes(Mapping[str, xr.DataArray]):
    """Maps each dimension but time, in order, to its coordinate, with that coordinate's attrs.

    A row of the table is flat in C order over (field, *dimensions), and has `shape` unflattened.
    A dimension without a coordinate counts from 0.

    Attributes:
        fields: The attrs of each data variable, by its name.
        sizes: The length of each dimension.
        coords: Every coordinate that does not vary in time, such as a curved grid's latitudes.
    """

    fields: Mapping[str, Mapping[str, Any]]
    sizes: Mapping[str, int]
    coords: xr.Dataset

    def __getitem__(self, dimension: str) -> xr.DataArray:
        size = self.sizes[dimension]
        if dimension in self.coords:
            return self.coords[dimension]
        return xr.DataArray(np.arange(size), dims=dimension)

    def __iter__(self) -> Iterator[str]:
        return iter(self.sizes)

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.fields), *self.sizes.values()

    def describe(self) -> str:
        return "(" + ", ".join(f"{name}: {size}" for name, size in self.sizes.items()) + ")"


def check_shape(shape: tuple[int, ...], model: "Model", source: str) -> None:
    """Refuse an array that has a value for each cell of the model's grid, in another shape."""
    geometry = model.geometry
    # A single field along a line may stand for anything that was flattened.
    if not isinstance(geometry, Grid) or geometry.fields == len(geometry.shape) == 1:
        return
    needed, found = ([n for n in sizes if n > 1] for sizes in (geometry.shape, shape))
    whole = math.prod(shape) in (math.prod(needed), geometry.fields * math.prod(needed))
    if whole and needed and len(found) >= max(len(needed), 2) and found[-len(needed) :] != needed:
        raise InputError(
            f"{source} has the shape {tuple(found)} at each time, but the model's grid is "
            f"{tuple(geometry.shape)}. Transpose the data so that the grid's axes come last, in "
            "the grid's order, or give the model a grid of the data's shape."
        )


def columns_like(axes: Axes, like: Axes) -> np.ndarray | None:
    """Return the order of columns that lays `axes` out as `like`, if both have the same cells."""
    if dict(axes.sizes) != dict(like.sizes) or len(axes.fields) != len(like.fields):
        return None
    fields = list(like.fields if set(like.fields) == set(axes.fields) else axes.fields)
    picks = [np.array([list(axes.fields).index(name) for name in fields])]
    for name in axes:
        pick = np.arange(axes.sizes[name])
        if name in axes.coords and name in like.coords:
            wanted, offered = (
                parts_of(own[name].reset_coords(drop=True))[0] for own in (like, axes)
            )
            pick = rows_of(wanted, offered, sphere=wanted.axes == ("lon",))
            if not np.array_equal(np.sort(pick), np.arange(len(pick))):
                return None
        picks.append(pick)
    columns = np.arange(math.prod(axes.shape)).reshape(axes.shape)[np.ix_(*picks)]
    return columns.transpose(0, *(1 + list(axes).index(name) for name in like)).ravel()


def warn_of_mismatch(axes: Axes, like: Axes, source: str, same_cells: bool) -> None:
    """Warn if two layouts that could not be lined up by their labels seem to disagree."""
    if min(len(axes), len(like)) < (1 if same_cells else 2):
        return
    shared = {a: b for a in axes for b in like if _short(a) == _short(b)}
    faults = []
    if list(shared.values()) != [name for name in like if name in shared.values()]:
        faults.append(f"the dimensions are {axes.describe()} against {like.describe()}")
    for a, b in shared.items():
        own, other = axes[a].to_numpy(), like[b].to_numpy()
        if a in axes.coords and b in like.coords and {own.dtype.kind, other.dtype.kind} <= {*"fiu"}:
            if (own[0] > own[-1]) != (other[0] > other[-1]) and min(len(own), len(other)) > 1:
                faults.append(f"{a} runs the other way")
            elif same_cells and not agree(own, other):
                faults.append(f"{a} has other values")
    if faults:
        warn(
            f"{source} is not laid out as the observations are: {faults[0]}. Its cells are taken "
            "in their own order, so give it the model's order of dimensions and coordinates."
        )


def _short(name: str) -> str:
    return axis if (axis := axis_of(name, {})) in ("lat", "lon") else name.casefold()
