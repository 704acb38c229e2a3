"""`as_fields`: results with their flat dimensions turned back into the geometry's."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from scorefilter.errors import InputError
from scorefilter.io.fields.labels import Labels, is_projection
from scorefilter.io.fields.layout import ATTRIBUTE, FieldLayout
from scorefilter.io.fields.templates import fields_of

IN_THE_STATES_UNITS = ("truth", "mean", "std", "quantiles")
# HDF5 is slow to pick scattered cells, so more than this are read as the run that holds them.
MAX_PICKED = 1000


def as_fields(results: xr.Dataset | str | os.PathLike[str]) -> xr.Dataset:
    """Return results as labelled fields, such as `mean(repeat, time, latitude, longitude)`.

    `variable` becomes the dimensions of the model's geometry, after `field` if it has several.
    On `Fields`, each result is split by field, as `temp_mean` and `temp_std`, with NaN on land.
    `sensor` is unflattened too if the observations were gridded. Estimated parameters move to
    `parameter_mean`, `parameter_std` and so on. Results without a geometry keep `variable`.

    Args:
        results: What `assimilate` returned, a results.nc file, or a run's folder. A file stays
            open until the fields are closed, and only the values that are used are read.
    """
    if isinstance(results, xr.Dataset):
        return _unflattened(results)
    opened = _open(results)
    fields = _unflattened(opened)
    fields.set_close(opened.close)
    return fields


def _open(source: Any) -> xr.Dataset:
    advice = "Give what assimilate returned, a run's folder or its results.nc."
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"as_fields cannot use a {type(source).__name__}. {advice}")
    path = Path(source).expanduser()
    path = path / "results.nc" if path.is_dir() else path
    if not path.is_file():
        raise InputError(f"{path} does not exist. {advice}")
    try:
        results = xr.open_dataset(path, engine="h5netcdf", cache=False)
    except (OSError, ValueError):
        raise InputError(f"{path} is damaged, or is not a results file. {advice}") from None
    if "format_version" not in results.attrs:
        results.close()
        raise InputError(f"{path} holds no results of scorefilter. {advice}")
    return results


def _unflattened(results: xr.Dataset) -> xr.Dataset:
    layout = FieldLayout.of(results)
    if cut := layout.cut(results):
        raise _partial(cut)
    flat = {"variable": layout.variable, "sensor": layout.sensor}
    count = len(layout.parameters) * ("variable" in results.dims)
    if count and results["variable"][-count:].values.tolist() != layout.parameters:
        raise _partial("variable")
    projection = next((k for k, c in results.coords.variables.items() if is_projection(c)), None)
    variables: dict[Any, xr.Variable] = {}
    for name, variable in results.variables.items():
        if count and "variable" in variable.dims:
            apart = variable.isel(variable=slice(-count, None)).to_base_variable()
            apart.dims = tuple("parameter" if d == "variable" else d for d in apart.dims)
            variables["parameter" if name == "variable" else f"parameter_{name}"] = apart
            variable = variable.isel(variable=slice(-count))
        if flat.get(str(name)):
            continue
        for dimension, sizes in flat.items():
            if sizes and dimension in variable.dims:
                variable = _split(variable, dimension, sizes)
        if projection and name in results.data_vars and {*layout.axes} & {*variable.dims}:
            variable = variable.copy(deep=False)
            variable.attrs["grid_mapping"] = projection
        plain = str(name).removeprefix("smoothed_")
        if plain in IN_THE_STATES_UNITS and len(set(layout.units)) == 1 and layout.units[0]:
            variable = variable.copy(deep=False)
            variable.attrs["units"] = layout.units[0]
        variables[name] = variable
    if layout.templates:
        variables = _by_field(variables, results, layout)
    coords = {name: variables.pop(name) for name in results.coords if name in variables}
    attrs = {key: value for key, value in results.attrs.items() if key != ATTRIBUTE}
    return xr.Dataset(variables, _default_coordinates(layout, results) | coords, attrs)


def _by_field(
    variables: dict[Any, xr.Variable], results: xr.Dataset, layout: FieldLayout
) -> dict[Any, xr.Variable]:
    """Return the variables, with each of those along `variable` replaced by one for each field."""
    fields, labels = fields_of(results, layout), Labels(results, variables)
    flat = {k: v for k, v in variables.items() if "variable" in v.dims and k in results.data_vars}
    dropped = {"variable", *flat, *(stored["mask"] for stored in layout.templates)}
    found = {name: variable for name, variable in variables.items() if name not in dropped}
    for field, rows, stored in zip(fields.parts, fields.slices, layout.templates, strict=True):
        dims, attrs = results.variables[stored["mask"]].dims, field.template.attrs
        places = field.unpack(np.arange(rows.start, rows.stop))
        places = np.nan_to_num(places, nan=-1).astype(int)
        for name, variable in flat.items():
            own = _split(variable, "variable", dict(zip(dims, places.shape, strict=True)), places)
            own.attrs = {"long_name": f"{attrs.get('long_name', field.name)}, {name}"}
            if "units" in attrs and name.removeprefix("smoothed_") in IN_THE_STATES_UNITS:
                own.attrs["units"] = attrs["units"]
            for kept in stored["coords"].values():
                own.attrs |= {"grid_mapping": kept} if is_projection(variables[kept]) else {}
            found[labels.name(f"{field.name}_{name}", "field")] = own
    return found


def _partial(dimension: str) -> InputError:
    return InputError(
        f"These results hold only a part of {dimension!r}. Call as_fields first, and then select."
    )


def _default_coordinates(layout: FieldLayout, results: xr.Dataset) -> dict[str, Any]:
    """Return the coordinates that follow from the layout, and so are not stored."""
    coords: dict[str, Any] = {}
    if layout.geometry == "grid":
        axes = zip(layout.axes, layout.shape, layout.spacing, strict=True)
        coords = {name: np.arange(size) * step for name, size, step in axes if name}
    if layout.templates:
        return coords
    if "field" in layout.variable:
        coords["field"] = np.arange(layout.variable["field"])
    elif layout.fields == 1 and any(layout.names) and "field" not in {*results, *layout.sensor}:
        coords["field"] = layout.names[0]
    return coords


def _split(
    variable: xr.Variable, dimension: str, sizes: dict[Any, int], places: np.ndarray | None = None
) -> xr.Variable:
    """Split a dimension in C order, or with each cell at its place in `places`, or −1 for none."""
    axis = variable.dims.index(dimension)
    dims = (*variable.dims[:axis], *sizes, *variable.dims[axis + 1 :])
    shape = (*variable.shape[:axis], *sizes.values(), *variable.shape[axis + 1 :])
    if "source" in variable.encoding and variable.chunks is None:
        lazy = indexing.LazilyIndexedArray(_Unflattened(variable, axis, shape, places))
        return xr.Variable(dims, lazy, variable.attrs, {"source": variable.encoding["source"]})
    if places is not None:
        taken = np.take(variable.data, places.ravel().clip(0), axis).reshape(shape)
        wet = (places >= 0).reshape(places.shape + (1,) * (variable.ndim - axis - 1))
        return xr.Variable(dims, np.where(wet, taken, np.nan), variable.attrs)
    return xr.Variable(dims, variable.data.reshape(shape), variable.attrs)


class _Unflattened(BackendArray):
    """A variable in a file, seen with one axis split into several. xarray would load it whole."""

    def __init__(
        self, flat: xr.Variable, axis: int, shape: tuple[int, ...], places: np.ndarray | None
    ) -> None:
        self.flat, self.shape, self.dtype, self.places = flat, shape, flat.dtype, places
        self.split = slice(axis, axis + 1 + len(shape) - flat.ndim)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        outer = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, outer, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        picks = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        shape = [len(pick) for pick in picks if pick.ndim]
        if not math.prod(shape):
            return np.empty(shape, self.dtype)
        mesh = np.ix_(*map(np.atleast_1d, picks[self.split]))
        axis = sum(pick.ndim for pick in picks[: self.split.start])
        if self.places is None:
            cells = np.ravel_multi_index(mesh, self.shape[self.split]).ravel()
            return self._cells(key, cells, axis).reshape(shape)
        cells = self.places[mesh].ravel()
        values = np.full(shape, np.nan).reshape(math.prod(shape[:axis]), len(cells), -1)
        if (wet := cells >= 0).any():
            values[:, wet] = self._cells(key, cells[wet], axis).reshape(len(values), wet.sum(), -1)
        return values.reshape(shape)

    def _cells(self, key: tuple[Any, ...], cells: np.ndarray, axis: int) -> np.ndarray:
        """Read some flat cells, which lie along `axis` of the result."""
        before, after = key[: self.split.start], key[self.split.stop :]
        run = slice(cells.min(), cells.max() + 1)
        if (np.diff(cells) == 1).all():
            return self.flat[*before, run, *after].values
        if len(cells) <= MAX_PICKED:
            return self.flat[*before, cells, *after].values
        return self.flat[*before, run, *after].values.take(cells - run.start, axis)
