"""Finding the fields of a template, with their coordinates and their masks."""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import ExitStack
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from scorefilter.errors import InputError, warn
from scorefilter.geometry import masks
from scorefilter.geometry.cf import MEMBER, axis_of, is_vertical
from scorefilter.geometry.completing import completed, on_dims, with_grid
from scorefilter.netcdf.datasets import opened
from scorefilter.netcdf.values import PACKING, VALIDITY, auxiliaries, marked, named_in, valid_values
from scorefilter.numerics.memory import total_memory
from scorefilter.times.variables import is_time, time_dims

# These describe how a file stores values, which the fields do not keep.
_STORAGE = {*PACKING, *VALIDITY, "coordinates"}
# What a process holds for each cell of one member, while it indexes, reads and reorders it.
BYTES_A_CELL = 40


class Template(NamedTuple):
    """What `Fields` keep of their Dataset.

    Attributes:
        fields: For each variable, an array with its coordinates that is true in the state's cells.
        water: The user's mask of each field that has one.
        marks: The cells that were masked for holding a mark, in each field that has any.
        sizes: The length of each dimension.
        parameters: The names of the fields that lie nowhere.
    """

    fields: list[xr.DataArray]
    water: dict[str, np.ndarray]
    marks: dict[str, np.ndarray]
    sizes: dict[Hashable, int]
    parameters: list[str]


def template_of(source: Any, variables: Sequence[str] | None, mask: Any, grid: Any) -> Template:
    """Read a template, given the settings of `Fields`."""
    named = None if variables is None else np.ravel(variables).astype(str).tolist()
    with ExitStack() as stack:
        data = stack.enter_context(opened(source))
        data = completed(at_one_time(data, {}, "The template"), named or ())
        names = _names(data, named, mask)
        _require_room(data, names)
        if grid is not None:
            grid = stack.enter_context(opened(grid))
            grid = completed(at_one_time(grid, {}, None), grid=True)
        # On a plane, a lone cell is a field like any other. On the sphere it has no place.
        coords = data.coords.variables.items(), () if grid is None else grid.variables.items()
        sphere = any(axis_of(name, c.attrs) == "lat" for name, c in chain(*coords))
        lone = [name for name in names if _is_lone(data[name], sphere and named is not None)]
        given = masks.by_field(mask, [name for name in names if name not in lone])
        found = Template([], {}, {}, dict(data.sizes), lone)
        for name in names:
            field = _blank(data[name], names)
            own = None if grid is None else on_dims(grid, field, data.dims)
            if own is not None:
                field = with_grid(field, own)
                _note_own_coordinates(field, data[name])
            _require_plain_levels(field, data)
            wet, marks, samples = _survey(data[name])
            if name in given:
                water = masks.water_of(field.copy(data=wet), given[name], data, own)
                found.water[name] = water
                wet, marks = wet & water, marks & water
            elif mask is None:
                masks.question_land(name, samples)
            if marks.any():
                found.marks[name] = marks
            found.fields.append(field.copy(data=_unmarked(name, wet, marks)))
        if grid is not None:
            _question_grid(found.fields, data, given)
    return found


def at_one_time(data: xr.Dataset, at: Mapping[Hashable, int], name: str | None) -> xr.Dataset:
    """Return the data at these places along its dimensions of time, or else at the first.

    Args:
        name: What to call data that must have a time if any of their fields depend on it.
    """
    times = time_dims(data)
    empty = [dim for dim in (*times, MEMBER) if data.sizes.get(dim) == 0]
    for dim in empty if name else ():
        if any(dim in v.dims and v.ndim > 1 for v in data.data_vars.variables.values()):
            raise InputError(f"{name} has no {dim} yet. Let the model finish writing it.")
    return data.drop_dims(empty).isel({dim: at.get(dim, 0) for dim in times if dim not in empty})


def _names(data: xr.Dataset, named: list[str] | None, mask: Any) -> list[str]:
    """Return the variables of the state."""
    numeric = {str(n): v for n, v in data.variables.items() if v.dtype.kind in "fiu"}
    scalars = [name for name, v in numeric.items() if set(v.dims) <= {MEMBER} and name != MEMBER]
    fields = [name for name in numeric if name in data.data_vars and name not in scalars]
    if named is None:
        sources = mask.values() if isinstance(mask, Mapping) else [mask]
        flags = (own for own in sources if isinstance(own, str) and own in fields)
        aside = {
            *auxiliaries(data),
            *(n for n in flags if np.isin(data[n].fillna(0), (0, 1)).all()),
        }
        named = [name for name in fields if name not in aside]
    if not {*named} & {*fields} or len({*named}) < len(named) or {*named} - {*fields, *scalars}:
        raise InputError(
            f"variables must name different fields of the template, not {named!s:.60}. Those with "
            f"numbers along a dimension of space are: {', '.join(fields)!s:.200}."
        )
    return named


def _is_lone(array: xr.DataArray, padded: bool) -> bool:
    """Return whether a member holds one number, in no dimension or `padded` to unlabelled ones."""
    dims = set(array.dims) - {MEMBER}
    labelled = any(dims & set(c.dims) for c in array.coords.variables.values())
    return not dims or (padded and not labelled and all(array.sizes[dim] == 1 for dim in dims))


def _require_room(data: xr.Dataset, names: list[str]) -> None:
    """Raise `InputError` unless a single member fits in memory, before any of it is read."""
    cells = sum(data[name].size // data[name].sizes.get(MEMBER, 1) for name in names)
    if BYTES_A_CELL * cells > (have := total_memory()):
        raise InputError(
            f"Each member has {cells:,} cells. Even for letkf, which works tile by tile, about "
            f"{have // BYTES_A_CELL:,} fit in this machine's {have / 1e9:,.1f} GB. Name fewer "
            "variables, or ask for more memory."
        )


def _blank(array: xr.DataArray, variables: list[str]) -> xr.DataArray:
    """Return an array that is true in every cell of one member, with the field's labels."""
    sizes = {dim: n for dim, n in array.sizes.items() if dim != MEMBER}
    coords = {
        name: c.to_base_variable().compute().copy()
        for name, c in array.coords.variables.items()
        if MEMBER not in (name, *c.dims) and not is_time(name, c) and name not in variables
    }
    attrs = {key: value for key, value in array.attrs.items() if key not in _STORAGE}
    everywhere = np.broadcast_to(True, [*sizes.values()])
    field = xr.DataArray(everywhere, coords, [*sizes], array.name, attrs)
    _note_own_coordinates(field, array)
    return field


def _note_own_coordinates(field: xr.DataArray, array: xr.DataArray) -> None:
    """Keep what says which of several latitudes on the same dimensions is the field's own."""
    if own := [name for name in named_in(array, "coordinates") if name in field.coords]:
        field.encoding["coordinates"] = " ".join(own)


def _require_plain_levels(field: xr.DataArray, data: xr.Dataset) -> None:
    for dim in field.dims:
        own = data.variables.get(dim)
        plain = any(c.dims == (dim,) for c in field.coords.variables.values())
        if own is not None and own.ndim > 1 and is_vertical(dim, own.attrs) and not plain:
            raise InputError(
                f"The levels {dim}{own.dims} of {field.name} differ from column to column, and "
                f"only one set of levels can be used. Give a typical column as {dim} through grid, "
                "and the observations' positions in the same terms."
            )


def _survey(array: xr.DataArray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return where any member has a value, where any has a mark, and some cells of each."""
    count = array.sizes.get(MEMBER, 1)
    wet, marks, samples = np.array(False), np.array(False), []
    for row in range(count):
        values = valid_values(array.variable.isel({MEMBER: row}, missing_dims="ignore"))
        wet = wet | ~np.isnan(values)
        marks = marks | marked(values)
        samples.append(masks.sample_of(values))
    return wet, marks, np.stack(samples)


def _unmarked(name: str, wet: np.ndarray, marks: np.ndarray) -> np.ndarray:
    if marks.any():
        warn(
            f"{name} holds a code such as 1e30 or -9999 in {marks.sum():,} cells, which its file "
            "does not declare. They are taken to have no value. Leave them out with mask."
        )
        wet = wet & ~marks
    if not wet.any():
        raise InputError(
            f"Every cell of {name} is missing in the template or is outside mask, so all would be "
            "masked. Give it values, or leave it out of variables."
        )
    return np.asarray(wet)


def _question_grid(fields: list[xr.DataArray], data: xr.Dataset, given: Mapping[str, Any]) -> None:
    """Warn of a grid that gave the fields nothing."""
    for field in fields:
        own, mask = data[field.name].coords, given.get(str(field.name))
        if isinstance(mask, str) and mask not in data.variables:
            return
        if any(
            n not in own or not c.variable.equals(own[n].variable) for n, c in field.coords.items()
        ):
            return
    warn(
        "grid has no effect: it holds no coordinate that the fields lack, on their dimensions. "
        "Name its dimensions as the members do, or name one of its variables in mask."
    )
