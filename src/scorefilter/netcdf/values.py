"""What the CF attributes of a netCDF variable say about its values."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from scorefilter.netcdf.files import NETCDF

# What netCDF leaves in cells that were never written. Bytes are too few to spare such a code.
_UNWRITTEN = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295, "i8": 2 - 2**63}
_UNWRITTEN_FLOAT = 9.969209968386869e36
FILLS = ("_FillValue", "missing_value")
SCALING = {"scale_factor", "add_offset"}
PACKING = {*FILLS, *SCALING, "_Unsigned"}
VALIDITY = {"valid_range", "valid_min", "valid_max"}
# Attributes that describe a variable's values, and so do not outlive them. MOM6 checks the first.
STALE = frozenset({"checksum", "actual_range"})
# What models write in a dry or unused cell without declaring it, in single precision.
DRY = np.float32(-1e30)
_HUGE = np.array([sign * 10.0**power for sign in (1, -1) for power in range(20, 39)], "f4")
_NINES = (-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999)
_MARKS = np.array([*_HUGE, *_NINES, -888, -32767, -32768, -1e10, 1e15], "f4")


def marked(values: np.ndarray, huge: bool = False) -> np.ndarray:
    """Return which cells hold such a mark, or a lone False if none does.

    A mark counts only if it is at least ten times as far from zero as any value on its side.

    Args:
        huge: Look only for those from 10²⁰ on, which no one could mean as values.
    """
    codes = _HUGE if huge else _MARKS
    if values.dtype.kind not in "fi" or not values.size:
        return np.array(False)
    with np.errstate(over="ignore"):
        ends = np.array([np.fmin.reduce(values, None), np.fmax.reduce(values, None)], "f4")
        if not np.isin(ends, codes).any():
            return np.array(False)
        found = np.isin(values.astype(np.float32), codes)
    others = values[~found & ~np.isnan(values)].astype(float)
    low, high = 10 * others.min(initial=0), 10 * others.max(initial=0)
    return found & ((values <= low) | (values >= high))


def decoded(dataset: xr.Dataset) -> xr.Dataset:
    """Return a Dataset in memory as CF reads it: unpacked, and with NaN in every invalid cell.

    It may be decoded already. Its times are left as they are, numbers or dates.
    """
    data = all_unpacked(dataset)
    free = (pair for pair in data.variables.items() if pair[0] not in data.xindexes)
    return data.assign({name: own.copy(data=valid_values(own)) for name, own in free})


def all_unpacked(data: xr.Dataset) -> xr.Dataset:
    """Return a Dataset with every variable `unpacked`. Coordinates stay coordinates."""
    variables = data.variables.items()
    changed = {name: new for name, old in variables if (new := unpacked(old)) is not old}
    return data.assign(changed) if changed else data


def unpacked(variable: xr.Variable) -> xr.Variable:
    """Apply the fill values, scale and offset that xarray has left among the attributes."""
    if variable.dtype.kind not in "fiu" or not PACKING & variable.attrs.keys():
        return variable
    attrs = dict(variable.attrs)
    for key in PACKING & attrs.keys() - {"_Unsigned"}:
        if isinstance(attrs[key], str):  # as some programs write them
            attrs[key] = pd.to_numeric(attrs[key], errors="coerce")
    bare = variable.to_base_variable().copy(deep=False)
    bare.attrs = attrs
    fill = attrs.get("_FillValue")
    if len(PACKING & attrs.keys()) == 1 and isinstance(fill, np.floating) and np.isnan(fill):
        # xarray gives every variable of floats this fill value, which takes long and does nothing.
        bare.encoding = variable.encoding | {
            "_FillValue": bare.attrs.pop("_FillValue"),
            "dtype": bare.dtype,
        }
        return bare
    bare.encoding = {}
    # xarray warns of a variable with two fill values, though it applies both. Two threads must not
    # change the filters of warnings at once.
    with NETCDF, warnings.catch_warnings(action="ignore"):
        plain = xr.decode_cf(
            xr.Dataset({"": bare}), decode_times=False, decode_coords=False, decode_timedelta=False
        ).variables[""]
    plain.encoding = variable.encoding | plain.encoding
    return plain


def named_in(variable: xr.DataArray | xr.Variable, *keys: str) -> list[str]:
    """Return the variables that some attributes name, wherever xarray has put those."""
    found = (variable.attrs.get(key) or variable.encoding.get(key) or "" for key in keys)
    return [name for text in found for name in re.split(r"[\s,:]+", str(text)) if name]


def is_flag(variable: xr.DataArray | xr.Variable) -> bool:
    """Return whether a variable declares that it holds codes of quality or status."""
    coded = {"flag_values", "flag_masks", "flag_meanings"} & variable.attrs.keys()
    return bool(coded) or str(variable.attrs.get("standard_name")).endswith("_flag")


def is_error(variable: xr.DataArray | xr.Variable) -> bool:
    """Return whether a variable declares that it holds the standard error of another."""
    return str(variable.attrs.get("standard_name")).endswith("standard_error")


def auxiliaries(dataset: xr.Dataset) -> set[str]:
    """Return the variables that describe another: its bounds, errors, flags or projection."""
    keys = ("bounds", "climatology", "ancillary_variables", "grid_mapping")
    pairs = ((own, name) for own, v in dataset.variables.items() for name in named_in(v, *keys))
    links = {(own, name) for own, name in pairs if name in dataset.variables}
    # A flag may name the variable that names it.
    return {
        name for own, name in links if (name, own) not in links or is_flag(dataset.variables[name])
    }


def valid_range(attrs: Mapping[Any, Any]) -> Any:
    """Return the least and the greatest valid value, each None if the attributes state none."""
    limits = np.ravel(attrs.get("valid_range", []))
    return limits if len(limits) == 2 else (attrs.get("valid_min"), attrs.get("valid_max"))


def valid_values(array: xr.DataArray | xr.Variable) -> np.ndarray:
    """Return the unpacked values, with NaN in unwritten cells and outside the valid range.

    xarray applies only the fill values that a file declares. A range counts only while the array
    has its file's encoding, because arithmetic drops that but may keep the range.
    """
    array = unpacked(array.variable if isinstance(array, xr.DataArray) else array)
    values, attrs, encoding = array.to_numpy(), array.attrs, array.encoding
    if values.dtype.kind not in "fiu":
        return values
    invalid = values == _UNWRITTEN_FLOAT
    if "dtype" in encoding:
        kind = np.dtype(encoding["dtype"])
        stored = values
        if SCALING & encoding.keys():
            stored = (values - encoding.get("add_offset", 0.0)) / encoding.get("scale_factor", 1.0)
            stored = stored if kind.kind == "f" else stored.round()
        unsigned = str(encoding.get("_Unsigned")).lower() == "true"
        if encoding.get("_FillValue") is None and not unsigned:
            invalid |= (stored > _UNWRITTEN_FLOAT * 0.999999) & (
                stored < _UNWRITTEN_FLOAT * 1.000001
            )
            invalid |= stored == _UNWRITTEN.get(kind.str[1:], np.nan)
        low, high = valid_range(attrs)
        for limit, beyond in ((np.asarray(low), np.less), (np.asarray(high), np.greater)):
            if limit.dtype.kind == "i" and unsigned:
                limit = limit.astype(f"u{kind.itemsize}")
            if limit.dtype.kind in "fiu":
                # A range is in packed units, unless its type shows that it is not.
                physical = limit.dtype.kind == "f" and kind.kind != "f"
                limit = limit.astype(kind) if kind.kind == "f" else limit
                invalid |= beyond(values if physical else stored, limit)
    return np.where(invalid, np.nan, values) if invalid.any() else values
