"""The state of `Fields` from labelled data, and as labelled data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from scorefilter.errors import InputError
from scorefilter.geometry.cf import MEMBER
from scorefilter.geometry.completing import labelled
from scorefilter.geometry.field import Converted, Field


def pack(fields: Sequence[Field], data: Any, fill: float | None, convert: Converted) -> xr.Variable:
    """Return data as (their other dimensions, variable), with `fill` for a field that they lack."""
    names = [field.name for field in fields]
    with labelled(data, names) as given:
        lacking = [name for name in names if name not in given.data_vars]
        if lacking and (fill is None or lacking == names):
            raise InputError(
                f"The data have no {', '.join(lacking)}; their variables are "
                f"{', '.join(map(str, given.data_vars))!s:.80}. Give every field by its name."
            )
        parts = [
            xr.Variable("variable", np.full(field.size, fill))
            if field.name in lacking
            else field.pack(given[field.name], convert=convert)
            for field in fields
        ]
    sizes = {dim: n for part in parts for dim, n in part.sizes.items() if dim != "variable"}
    values = [part.set_dims(sizes | {"variable": part.shape[-1]}).values for part in parts]
    return xr.Variable((*sizes, "variable"), np.concatenate(values, -1, dtype=np.float64))


def unpack(fields: Sequence[Field], x: Any, cells: xr.Coordinates) -> xr.Dataset:
    """Return states (..., dim) as a Dataset with the coordinates of the fields' `cells`."""
    size = sum(field.size for field in fields)
    coords: dict[Any, Any] = {}
    if isinstance(x, xr.DataArray) and "variable" in x.dims:
        x = x.transpose(..., "variable").isel(variable=slice(size))
        dims = x.dims[:-1]
        coords = {name: c.variable for name, c in x.coords.items() if "variable" not in c.dims}
    else:
        dims = (*(f"dim_{k}" for k in range(np.ndim(x) - 2)), MEMBER)[: max(np.ndim(x) - 1, 0)]
    x = x.numpy(force=True) if hasattr(x, "detach") else np.asarray(x)
    if x.shape[-1:] != (size,):
        raise InputError(f"unpack takes states of shape (..., {size}), not {x.shape}.")
    variables = {}
    for field, values in zip(fields, arrays_of(fields, x), strict=True):
        like = field.template
        variables[field.name] = xr.Variable((*dims, *like.dims), values, like.attrs, like.encoding)
    data = xr.Dataset(variables, cells)
    return data.assign_coords(coords) if coords else data


def arrays_of(fields: Sequence[Field], x: np.ndarray) -> list[np.ndarray]:
    """Turn (..., dim) into (..., *the template's) for each field, with NaN in masked cells."""
    ends = np.cumsum([field.size for field in fields[:-1]], dtype=int)
    return [field.unpack(own) for field, own in zip(fields, np.split(x, ends, -1), strict=True)]
