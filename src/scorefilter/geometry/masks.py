"""Which cells of a field are water: by the user's mask, and by what the values themselves show."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from scorefilter.errors import InputError, warn
from scorefilter.geometry.cf import MEMBER, is_vertical, parts_of
from scorefilter.geometry.completing import on_dims
from scorefilter.geometry.matching import laid_on
from scorefilter.times.variables import time_dims

# The warnings judge a field by about this many of its cells.
SAMPLED = 4096
# Zeros look like land if all but a twentieth of the other values are this share of their median
# away from zero. Rain and tracers come close to zero, and temperature and salinity do not.
APART = 0.25


def by_field(mask: Any, names: Collection[str]) -> dict[str, Any]:
    """Return the setting `mask` for each field that it covers."""
    if not isinstance(mask, Mapping):
        return {} if mask is None else dict.fromkeys(names, mask)
    if unknown := [str(key) for key in mask if str(key) not in names]:
        raise InputError(f"mask names {unknown[0]!r:.40}, but the fields are {', '.join(names)}.")
    return {str(name): own for name, own in mask.items() if own is not None}


def water_of(
    field: xr.DataArray, given: Any, data: xr.Dataset, grid: xr.Dataset | None
) -> np.ndarray:
    """Return one field's entry of `mask` in the field's own shape.

    Args:
        field: True where it has a value, with its coordinates.
        data, grid: Where to look for a variable's name. The grid is `on_dims` of the field.
    """
    if isinstance(given, str):
        holder = data if given in data.variables else grid
        if holder is None or given not in holder.variables:
            raise InputError(
                f"mask names {given!r:.40}, which is no variable of the members or of grid. Check "
                "the spelling, or give the file that holds it as grid."
            )
        given = xr.DataArray(holder.variables[given].to_base_variable())
    try:
        if isinstance(given, xr.DataArray):
            return _laid_on(field, given, data.dims)
        values: np.ndarray = np.ma.filled(np.ma.array(given, dtype=float), 0)
        return np.broadcast_to(np.nan_to_num(values) != 0, field.shape)
    except (TypeError, ValueError) as error:
        found = dict(given.sizes) if isinstance(given, xr.DataArray) else f"{given!r:.40}"
        raise InputError(
            f"The mask {getattr(given, 'shape', '') if isinstance(found, str) else found} does not "
            f"lie on the cells of {field.name}, {dict(field.sizes)}. Give each field a mask of "
            f"its own, as in mask={{'{field.name}': 'NAME'}}."
        ) from error


def _laid_on(field: xr.DataArray, mask: xr.DataArray, known: Collection[Hashable]) -> np.ndarray:
    holder = mask.to_dataset(name="_mask")
    mask = on_dims(holder.isel(dict.fromkeys(time_dims(holder), 0)), field, known)["_mask"]
    found = laid_on(field, parts_of(field), mask, broadcast=True)
    spare = found.dims[: found.ndim - field.ndim]
    # A field without levels has water wherever some level has.
    if any(n != MEMBER and found.sizes[n] > 1 and not is_vertical(n, mask[n].attrs) for n in spare):
        raise ValueError("The mask has other dimensions.")
    return (np.nan_to_num(found.values) != 0).any(tuple(range(len(spare))))


def sample_of(values: np.ndarray) -> np.ndarray:
    """Return some evenly spaced cells of a field, which are the same for all of its shape."""
    return values.ravel()[:: values.size // SAMPLED | 1].astype(float)


def question_land(name: str, samples: np.ndarray) -> None:
    """Warn of cells that are 0 in every member (members, cells), where no other value is near 0."""
    zero = (samples == 0).all(0)
    others = np.abs(samples[:, ~zero])
    others = others[np.isfinite(others)]
    if len(samples) > 1 and zero.any() and others.size:
        low, median = np.quantile(others, [0.05, 0.5])
        if low > APART * median:
            warn(
                f"{zero.mean():.0%} of the cells of {name} are 0 in every member, and look like "
                "land. They are taken for water, which spoils what is interpolated next to them. "
                "Say where the water is with mask, or give mask=True if it is everywhere."
            )
