"""Settings that are given for each field by its name."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from scorefilter.errors import InputError
from scorefilter.geometry.base import Geometry
from scorefilter.geometry.field import Converted
from scorefilter.geometry.fields import Fields
from scorefilter.geometry.placing import on_points
from scorefilter.geometry.points import Points
from scorefilter.numerics.covariance import as_tensor


def require_fields(setting: str, given: Mapping[Any, Any], names: Sequence[str]) -> None:
    """Raise `InputError` unless every key of a setting is one of the names."""
    if unknown := [str(key) for key in given if str(key) not in names]:
        raise InputError(
            f"{setting} names {unknown[0]!r:.40}, but the model's fields are "
            f"{', '.join(names) or 'not defined: give it a geometry of Fields'}."
        )


def by_variable(setting: str, given: Any, geometry: Geometry | None, default: float) -> Any:
    """Return a dictionary by field or labelled data as (dim,), and any other setting as it is.

    A field that is left out has the default. An entry is a number or has the field's cells.
    """
    convert: Converted = "spread" if setting.endswith("_std") else "values"
    if isinstance(given, xr.Dataset) or (isinstance(given, xr.DataArray) and given.ndim):
        if isinstance(geometry, Points):
            return on_points(geometry, given, members=False)
        if isinstance(geometry, Fields) and "variable" not in given.dims:
            return geometry.packed(given, default, convert).squeeze().values
    if not isinstance(given, Mapping):
        return given
    require_fields(setting, given, () if geometry is None else geometry.names)
    assert geometry is not None
    values = np.full(geometry.dim, default)
    for name, value in given.items():
        k = geometry.names.index(str(name))
        own = values[geometry.slices[k]]
        if isinstance(geometry, Fields):
            field = geometry.parts[k]
            if isinstance(value, xr.DataArray):
                value = field.pack(value, broadcast=True, convert=convert).values
            elif field.wet.ndim and np.shape(value) == field.wet.shape:
                value = np.asarray(value)[field.wet]
        if value is None or (np.isscalar(value) and value == default):
            continue
        found = as_tensor(f"{setting} of {name}", value).numpy()
        if found.shape not in ((), own.shape):
            raise InputError(
                f"{setting} of {name} must be a number or have a value for each cell of that "
                f"field, but has the shape {found.shape}."
            )
        own[:] = found
    return values


def bounds_by_variable(given: Any, geometry: Geometry | None) -> Any:
    """Return bounds by field as (low, high), each (dim,), and other bounds as they are."""
    if not isinstance(given, Mapping):
        return given
    pairs = {name: (None, None) if pair is None else pair for name, pair in given.items()}
    for name, pair in pairs.items():
        if not isinstance(pair, Sequence | np.ndarray) or len(pair) != 2:
            raise InputError(f"The bounds of {name} must be (low, high), as in (0, None).")
    return tuple(
        by_variable("bounds", {name: pair[side] for name, pair in pairs.items()}, geometry, none)
        for side, none in enumerate((-np.inf, np.inf))
    )
