"""Which variables and dimensions of a Dataset are times, and what their attributes say of them."""

import re
import warnings
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace

import cftime
import numpy as np
import xarray as xr

from scorefilter.errors import InputError
from scorefilter.times.names import time_rank
from scorefilter.times.stamps import MONTHS, Stamps, unit_of

# The dimension of an ensemble. It is no time, even where its members are labelled by dates.
MEMBER = "member"
# As models name their dimension of time: t, Time, ocean_time, time_counter.
_AXIS_NAME = re.compile(r"t|(\w+_)?times?(_\w+)?", re.IGNORECASE)


def declares_time(variable: xr.DataArray | xr.Variable) -> bool:
    """Return whether a variable holds dates, or has the attributes of a time."""
    if variable.dtype.kind == "O" and variable.size:
        return isinstance(variable.values.flat[0], cftime.datetime)
    declared = variable.attrs.get("axis") == "T" or _units(variable)[1] is not None
    return declared or variable.dtype.kind == "M"


def is_time(name: Hashable, coordinate: xr.DataArray | xr.Variable) -> bool:
    """Return whether a dimension or a coordinate counts time, and so is no axis of space."""
    named = _AXIS_NAME.fullmatch(str(name)) is not None
    return named or declares_time(coordinate) or coordinate.dtype.kind == "m"


def time_dims(data: xr.Dataset) -> list[Hashable]:
    """Return the dimensions that count time."""
    blank = xr.Variable((), 0)
    return [d for d in data.dims if d != MEMBER and is_time(d, data.variables.get(d, blank))]


def variable_time_rank(name: Hashable, variable: xr.DataArray | xr.Variable | None) -> int | None:
    """Return how surely a variable is the time, from 0 (surest), or None if it is not.

    A dimension that `is_time` always has a rank. One without a coordinate is given as None.
    """
    if variable is not None and declares_time(variable):
        return 0
    if (rank := time_rank(name)) is not None:
        return rank
    if variable is not None and variable.dtype.kind == "m":
        return 2
    # Among data variables, a name such as travel_time is that of a quantity.
    is_dimension = variable is None or variable.dims == (name,)
    return 3 if is_dimension and _AXIS_NAME.fullmatch(str(name)) else None


def with_dates(data: xr.Dataset) -> xr.Dataset:
    """Decode a file's dates. Those that NumPy cannot hold stay numbers, with their attributes."""
    with suppress(ValueError, OverflowError), warnings.catch_warnings(action="ignore"):
        coder = xr.coders.CFDatetimeCoder(use_cftime=False)
        return xr.decode_cf(data, decode_times=coder, decode_timedelta=False)
    return data


def times_of(variable: xr.DataArray | xr.Variable, values: np.ndarray) -> Stamps | None:
    """Return a variable's decoded `values` with the unit and the epoch that it states, if any."""
    unit, epoch = _units(variable)
    if unit and values.dtype.kind == "M":
        return Stamps(values, unit=unit, epoch=epoch)
    if unit is None or values.dtype.kind not in "fiu":
        return None
    stamps = Stamps(values.astype(np.float64), unit=unit)
    if unit in MONTHS or epoch is None:
        return replace(stamps, elapsed=unit not in MONTHS)
    calendar = str(variable.attrs.get("calendar", "standard")).lower()
    dated = replace(stamps, epoch=epoch, calendar=calendar)
    try:
        with warnings.catch_warnings(action="ignore"):
            dated[np.isfinite(dated.values)][:1].ticks(calendar)
    except InputError:
        return stamps  # the unit holds, though the epoch means nothing
    return dated


def _units(variable: xr.DataArray | xr.Variable) -> tuple[str | None, str | None]:
    units = variable.encoding if variable.dtype.kind == "M" else variable.attrs
    unit, *epoch = re.split("(?i) since ", str(units.get("units", "")))
    return unit_of(unit), "".join(epoch).strip() or None
