"""Reading a member's fields, after checking that it agrees with the first."""

import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import cftime
import numpy as np
import xarray as xr

from scorefilter.errors import InputError
from scorefilter.geometry.fields import Fields
from scorefilter.netcdf.datasets import opened
from scorefilter.netcdf.values import valid_values
from scorefilter.offline.members import Member, last_times
from scorefilter.times.variables import is_time

# The warnings judge a field's spread by about this many of its cells.
SAMPLED = 4096
# Coordinates agree within this share of their range, which allows for single precision.
ROUNDING = 1e-5


class Trace(NamedTuple):
    """What is kept of a forecast once it is read: its checksum, and some cells of each field."""

    checksum: int
    samples: list[np.ndarray]


@dataclass(frozen=True)
class Outline:
    """What every member must share with the first, which is called `name`.

    Attributes:
        masks: For each field, its unmasked cells as packed bits.
    """

    name: str
    times: list[Any]
    sizes: dict[str, list[tuple[Any, int]]]
    units: dict[str, Any]
    coords: dict[Any, np.ndarray]
    masks: dict[str, np.ndarray]

    @classmethod
    def of(cls, first: Member, data: xr.Dataset, geometry: Fields) -> "Outline":
        """Take the first member, what it has `opened`, and the fields that were made of that."""
        with opened(first.source) as whole:
            times = [*last_times(whole)]
        # Any other lone number may be the member's own.
        names = {
            name
            for field in geometry.names
            for name, c in data[field].coords.variables.items()
            if c.ndim or is_time(name, c)
        }
        return cls(
            first.name,
            times,
            {name: [*data[name].sizes.items()] for name in geometry.names},
            {name: data[name].attrs.get("units") for name in geometry.names},
            {name: _ticks(c) for name, c in first.read(sorted(names, key=str), times).items()},
            {field.name: np.packbits(field.wet) for field in geometry.parts},
        )

    def read(self, member: Member) -> tuple[list[np.ndarray], Trace]:
        """Return each field in its own shape, with NaN in masked cells."""
        coords = self.coords if isinstance(member.source, Path) else {}
        data = member.read([*self.sizes, *coords], self.times)
        if fault := self._fault(data, coords):
            raise self._refusal(member, fault)
        fields = [_values(data.pop(name)) for name in self.sizes]
        checksum, samples = 0, []
        for (name, mask), values in zip(self.masks.items(), fields, strict=True):
            if not np.array_equal(np.packbits(np.isfinite(values)), mask) or np.isinf(values).any():
                wet = np.unpackbits(mask, count=values.size).reshape(values.shape)
                odd = np.count_nonzero((np.isfinite(values) != wet) | np.isinf(values))
                fault = f"its mask: {name} is missing or infinite in {odd:,} cells of only one"
                raise self._refusal(member, fault)
            checksum = zlib.crc32(values.data, checksum)
            some = values.ravel()[:: values.size // SAMPLED | 1].astype(float)
            samples.append(some[~np.isnan(some)])
        return fields, Trace(checksum, samples)

    def _refusal(self, member: Member, fault: str) -> InputError:
        return InputError(
            f"{member.name} differs from {self.name} in {fault}. Give members on one grid and at "
            "one time, and leave out a run that failed."
        )

    def _fault(
        self, data: Mapping[Any, xr.Variable], coords: Mapping[Any, np.ndarray]
    ) -> str | None:
        for name, sizes in self.sizes.items():
            if name not in data:
                return f"having no variable {name}"
            if [*data[name].sizes.items()] != sizes:
                return f"the shape of {name}: {dict(data[name].sizes)}, and not {dict(sizes)}"
            if (units := data[name].attrs.get("units")) != self.units[name]:
                return f"the units of {name}: {units}, and not {self.units[name]}"
        for name, ours in coords.items():
            if name not in data or not _agree(ours, _ticks(data[name])):
                return f"the coordinate {name}"
        return None


def _ticks(coordinate: xr.Variable) -> np.ndarray:
    """Return a coordinate's values, with a time in one unit, as each file may have its own."""
    units = str(coordinate.attrs.get("units"))
    calendar = coordinate.attrs.get("calendar", "standard")
    if " since " in units:
        with suppress(ValueError, TypeError, OverflowError):
            dates = cftime.num2date(coordinate.values, units, calendar)
            return np.round(cftime.date2num(dates, "seconds since 2000-01-01", calendar))
    return coordinate.values


def _agree(a: np.ndarray, b: np.ndarray) -> bool:
    if a.shape != b.shape or not {a.dtype.kind, b.dtype.kind} <= {*"fiu"}:
        return np.array_equal(a, b)
    if np.array_equal(a, b, equal_nan=True):
        return True
    known = a[np.abs(a) < 1e19].astype(float)
    slack = ROUNDING * np.ptp(known) if known.size else 0.0
    # A time in seconds since some distant date has no digit to spare.
    return np.allclose(a, b, rtol=2e-7 * bool(a.ndim), atol=slack, equal_nan=True)


def _values(variable: xr.Variable) -> np.ndarray:
    """Return `valid_values` as floats, without its many passes if no cell can be invalid."""
    values, attrs = variable.values, variable.attrs
    plain = not any(key.startswith(("valid_", "scale_f", "add_o")) for key in map(str, attrs))
    if plain := plain and values.dtype.kind == "f":
        low, high = values.min(), values.max()
        codes = np.hstack([attrs.get(key, np.nan) for key in ("_FillValue", "missing_value")])
        plain = high < 1e36 and codes.dtype.kind in "fiu"
        plain = (
            plain
            and not ((low <= codes.astype(low.dtype)) & (codes.astype(low.dtype) <= high)).any()
        )
    if not plain:
        values = valid_values(variable)
    return np.ascontiguousarray(values, np.float32 if values.dtype.str[1:] == "f4" else float)
