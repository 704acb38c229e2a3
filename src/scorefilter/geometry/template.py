"""Finding the fields of a template, and their masks."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from scorefilter.errors import InputError
from scorefilter.geometry.cf import MEMBER
from scorefilter.netcdf.values import PACKING, auxiliaries, valid_values
from scorefilter.times.variables import is_time

# These describe how a file stores values, which the fields do not keep.
_STORAGE = {*PACKING, "valid_range", "valid_min", "valid_max"}


def masks_of(data: xr.Dataset, variables: Sequence[str] | None) -> list[xr.DataArray]:
    """Return, for each field, an array with its coordinates that is true where it has a value."""
    times = [dim for dim in data.dims if is_time(dim, data[dim])]
    if empty := [dim for dim in (*times, MEMBER) if data.sizes.get(dim) == 0]:
        raise InputError(f"The template has no {empty[0]}. Give it one, which shows the masks.")
    data = data.isel(dict.fromkeys(times, 0))
    others = auxiliaries(data) if variables is None else ()
    usable = [
        str(name)
        for name, array in data.data_vars.items()
        if array.dtype.kind in "fiu" and set(array.dims) - {MEMBER} and name not in others
    ]
    names = usable if variables is None else np.ravel(variables).astype(str).tolist()
    if not names or len(set(names)) < len(names) or set(names) - set(usable):
        raise InputError(
            f"variables must name different fields of the template, not {names!s:.60}. Those with "
            f"numbers along a dimension of space are: {', '.join(usable)!s:.200}."
        )
    return [_mask(data[name]) for name in names]


def _mask(array: xr.DataArray) -> xr.DataArray:
    wet = xr.Variable(array.dims, ~np.isnan(valid_values(array)))
    wet = wet.any(MEMBER) if MEMBER in wet.dims else wet
    if not wet.any():
        raise InputError(
            f"Every cell of {array.name} is missing in the template, so all would be masked. Give "
            "it values, or leave it out of variables."
        )
    coords = {
        name: c.to_base_variable().compute().copy()
        for name, c in array.coords.variables.items()
        if MEMBER not in (name, *c.dims) and not is_time(name, c)
    }
    attrs = {key: value for key, value in array.attrs.items() if key not in _STORAGE}
    mask = xr.DataArray(wet.values, coords, wet.dims, array.name, attrs)
    # This says which of several latitudes on the same dimensions is the field's own.
    stated = str(mask.attrs.pop("coordinates", None) or array.encoding.get("coordinates")).split()
    if own := [name for name in stated if name in coords]:
        mask.encoding["coordinates"] = " ".join(own)
    return mask
