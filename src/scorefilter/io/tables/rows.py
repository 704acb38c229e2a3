"""One row at a time, for a filter that is stepped by hand."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from scorefilter.errors import InputError, warn
from scorefilter.geometry.cf import with_positions
from scorefilter.geometry.fields import Fields
from scorefilter.io.gridded import columns_for
from scorefilter.io.tables.cells import listing
from scorefilter.io.tables.labelled import axes_of
from scorefilter.io.tables.objects import flat_names, unwrapped
from scorefilter.models.model import Model
from scorefilter.netcdf.values import valid_values
from scorefilter.run.axes import Axes, check_shape, columns_like, warn_of_mismatch
from scorefilter.run.naming import find, read_variables, warn_of_misnamed

# Plain values, so that they can be saved: {"names"}, or a grid's {"fields", "sizes", "coords"}.
Labels = dict[str, Any]


def as_numbers(name: str, values: Any) -> np.ndarray:
    """Return a new float64 array, with NaN for None, pd.NA and masked entries."""
    with suppress(TypeError, ValueError):
        array = np.asarray(unwrapped(values))
        array = np.where(pd.isna(array), np.nan, array) if array.dtype.kind == "O" else array
        if array.dtype.kind not in "Mmc":
            return np.array(array, np.float64, ndmin=1)
    raise InputError(f"{name} must hold numbers, not {values!r:.60}.")


def read_readings(y: Any, known: Labels | None, model: Model) -> tuple[np.ndarray, Labels | None]:
    """Return the readings (1, sensors) of the model's own sensors, and their labels."""
    size = model.sensors.size
    row, known = (np.full(size, np.nan), known) if y is None else read_row("y", y, known, model)
    if row.shape != (size,):
        raise InputError(f"y must have shape ({size},), but has {row.shape}.")
    if np.isinf(row).any():
        raise InputError("y holds an infinity. Give NaN for a reading that is missing.")
    return row[None], known


def read_row(
    name: str, row: Any, known: Labels | None, model: Model | None = None
) -> tuple[np.ndarray, Labels | None]:
    """Return a row of numbers, and the labels by which to order later rows.

    Labels are matched with the variables that the sensors of `model` read, or else with `known`.
    """
    if isinstance(row, xr.DataArray | xr.Dataset):
        geometry, sites = (model.geometry, model.sensors.sites) if model else (None, None)
        if isinstance(geometry, Fields) and sites is not None and "variable" not in row.dims:
            return geometry.packed(row, np.nan).values[..., sites.numpy()].squeeze(), known
        row = with_positions(row) if isinstance(row, xr.Dataset) else row
        arrays = [row] if isinstance(row, xr.DataArray) else list(row.data_vars.values())
        arrays = [array.squeeze() if array.size > 1 else array for array in arrays]
        if not arrays or any(set(array.dims) != set(arrays[0].dims) for array in arrays):
            raise InputError(f"The variables of {name} must all have the same dimensions.")
        dims = arrays[0].dims
        values = np.stack([valid_values(array.transpose(*dims)) for array in arrays]).ravel()
        if model is not None and (order := columns_for(model, axes_of(arrays, dims))) is not None:
            return as_numbers(name, values)[order], known
        if len(arrays) == len(dims) == 1 and arrays[0][dims[0]].dtype.kind in "OUT":
            row = pd.Series(values, arrays[0][dims[0]].to_numpy())
        elif isinstance(row, xr.Dataset) and len(values) == len(arrays):
            row = pd.Series(values, list(row.data_vars))
        else:
            return _gridded(name, as_numbers(name, values), axes_of(arrays, dims), known, model)
    if isinstance(row, pd.DataFrame) and len(row) == 1:
        row = row.iloc[0]
    if isinstance(row, Mapping) or hasattr(row, "_asdict"):
        row = pd.Series(dict(row) if isinstance(row, Mapping) else row._asdict(), dtype=object)
    values = as_numbers(name, row)
    if not isinstance(row, pd.Series) or row.index.dtype.kind != "O":
        return values, known
    return _named(name, values, flat_names(row.index), known, model)


def _named(
    name: str, values: np.ndarray, names: list[str], known: Labels | None, model: Model | None
) -> tuple[np.ndarray, Labels | None]:
    wanted, earlier = model and read_variables(model), known and known.get("names")
    for order in (wanted, earlier):
        if order and None not in (places := find(names, order)):
            row = np.full(len(order), np.nan)
            row[np.array(places, int)] = values
            return row, known
    if earlier and len(names) == len(earlier):
        warn(
            f"{name} has the labels {listing(names)}, and earlier had {listing(earlier)}. "
            "It is taken in order."
        )
    if model is not None and len(names) != model.sensors.size:
        choices = earlier or wanted
        raise InputError(
            f"{name} has {len(names)} readings ({listing(names)}), but the model has "
            f"{model.sensors.size} sensors{f' ({listing(choices)})' if choices else ''}. "
            "Give one for each, with NaN where it is missing."
        )
    if model is not None and wanted:
        warn_of_misnamed(name, names, wanted, model, "If that is meant, give a plain array.")
    return values, {"names": names}


def _gridded(
    name: str, values: np.ndarray, axes: Axes, known: Labels | None, model: Model | None
) -> tuple[np.ndarray, Labels | None]:
    if known and "sizes" in known:
        first = Axes(
            {field: {} for field in known["fields"]}, known["sizes"], xr.Dataset(known["coords"])
        )
        if (order := columns_like(axes, first)) is not None:
            return values[order], known
        warn_of_mismatch(axes, first, name, same_cells=False)
    if model is not None:
        check_shape(axes.shape, model, name)
    if len(axes) < 2 and len(axes.fields) < 2:
        return values, known  # such labels may be the positions of sensors that move
    plain = (dim for dim in axes if dim in axes.coords and axes[dim].dtype.kind in "fiuU")
    coords = {dim: axes[dim].to_numpy().tolist() for dim in plain}
    return values, {"fields": list(axes.fields), "sizes": dict(axes.sizes), "coords": coords}
