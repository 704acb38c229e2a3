"""The time of a member: which of those in its file is the latest, and what it is."""

import re
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from scorefilter.netcdf.values import valid_values
from scorefilter.times.variables import MEMBER, declares_time, is_time, time_dims

# Such times are the member's own, and say nothing of when its state holds.
_OWN = re.compile(r"start|begin|ref|init|base|orig|creat|writ|wall|cpu|bound|bnd", re.IGNORECASE)
_CLOCKS = ("time", "ocean_time", "time_counter", "xtime")
_DATE = re.compile(r"\s*\d+-\d\d-\d\d")


def clocks_of(data: xr.Dataset) -> list[Hashable]:
    """Return the variables that say when a member's states hold, the surest first."""
    times, found = time_dims(data), []
    for name, own in data.variables.items():
        dims = own.dims[:-1] if own.dtype == "S1" else own.dims
        if name == MEMBER or not set(dims) <= {*times, MEMBER} or not own.size:
            continue
        if name in data.coords and MEMBER not in dims and is_time(name, own):
            found.append(name)
        elif "time" in str(name).casefold() and not _OWN.search(str(name)):
            written = own.dtype.kind in "SUO" and _DATE.match(str(moments(own).flat[0]))
            if written or declares_time(own) or str(name).casefold() in _CLOCKS:
                found.append(name)
    # A forecast's lead, or its start, may run along the same dimension as its time.
    return sorted(found, key=lambda name: name not in times)


def moments(clock: xr.Variable) -> np.ndarray:
    """Return a clock's values in a form that sorts, and that is the same in every file."""
    values = valid_values(clock)
    if values.dtype == "S1" and values.ndim:  # WRF's Times and MPAS's xtime are rows of letters.
        values = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0]
    if values.dtype.kind in "SU":
        return np.asarray(np.strings.strip(values.astype(str)))
    if " since " in (units := str(clock.attrs.get("units"))):
        calendar = clock.attrs.get("calendar", "standard")
        with suppress(ValueError, TypeError, OverflowError):
            dates = cftime.num2date(np.nan_to_num(values), units, calendar)
            seconds = cftime.date2num(dates, "seconds since 2000-01-01", calendar)
            return np.where(np.isnan(values), np.nan, np.round(seconds))
    return values


def latest(
    times: Sequence[Hashable], clocks: Mapping[Hashable, xr.Variable]
) -> dict[Hashable, int]:
    """Return the place of the latest time along each dimension; without a clock, −1 for the last.

    The last need not be the latest, since ROMS overwrites two records in turn.
    """
    found = dict.fromkeys(times, -1)
    for clock in reversed([*clocks.values()]):
        if clock.shape[:1] in ((), (1,)):
            continue
        values = moments(clock)
        texts = (value for value in values.flat if isinstance(value, str) and value)
        if values.ndim == 1 and clock.dims[0] in found and all(map(_DATE.match, texts)):
            written = [k for k, value in enumerate(values) if not pd.isna(value)]
            found[clock.dims[0]] = max(reversed(written), key=values.__getitem__, default=-1)
    return found
