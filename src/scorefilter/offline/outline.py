"""Reading a member's fields, after checking that it agrees with the first."""

import zlib
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from scorefilter.errors import InputError, warn
from scorefilter.geometry.cf import MEMBER
from scorefilter.geometry.fields import Fields
from scorefilter.geometry.masks import sample_of
from scorefilter.geometry.matching import agree
from scorefilter.netcdf.units import conversion, units_of
from scorefilter.netcdf.values import DRY, FILLS, SCALING, VALIDITY, marked, unpacked, valid_values
from scorefilter.offline.members import Member
from scorefilter.times.clocks import moments

# Some cells may fall dry in one member. If more than this share of a field's cells, and more than
# this many, are missing in only one, it has another mask or its run has failed.
MOST_MISSING, FEW = 0.1, 10


class Gap(NamedTuple):
    """The cells of one member's field, as packed bits: those with a value, and the dry ones."""

    present: np.ndarray
    dry: np.ndarray


class Trace(NamedTuple):
    """What is kept of a forecast once it is read.

    Attributes:
        samples: Some cells of each field.
        gaps: For each field that lacks a value in the state's cells, or has one outside them.
    """

    checksum: int
    samples: list[np.ndarray]
    gaps: dict[str, Gap]


@dataclass(frozen=True)
class Outline:
    """What every member must share with the first, which is called `name`.

    Attributes:
        masks, water: For each field its cells in the state, and the user's mask, as packed bits.
        marks: The cells that are not in the state because the first member marks them.
        idle: For some fields, the cells of the state that are to be left alone, and the value that
            stands in for them in every member.
    """

    name: str
    sizes: dict[str, list[tuple[Any, int]]]
    units: dict[str, str]
    coords: dict[Any, np.ndarray]
    clocks: dict[Any, np.ndarray]
    masks: dict[str, np.ndarray]
    water: dict[str, np.ndarray]
    marks: dict[str, np.ndarray]
    idle: dict[str, tuple[np.ndarray, float]] = field(default_factory=dict)

    @classmethod
    def of(cls, first: Member, geometry: Fields) -> "Outline":
        """Take the first member, and the fields that were made of it."""
        coords = (own.template.coords.variables for own in geometry.parts)
        # Any lone number but a time may be the member's own.
        names = {name for own in coords for name, c in own.items() if c.ndim}
        names |= {dim for own in geometry.parts for dim in own.template.dims}
        shared = first.read(sorted(names, key=str)) if isinstance(first.source, Path) else {}
        return cls(
            first.name,
            {own.name: [*own.template.sizes.items()] for own in geometry.parts},
            dict(zip(geometry.names, geometry.units, strict=True)),
            {name: _ticks(c) for name, c in shared.items()},
            {name: moments(c) for name, c in first.read(_shared_clocks(first)).items()},
            {own.name: np.packbits(own.wet) for own in geometry.parts},
            {name: np.packbits(water) for name, water in geometry.water.items()},
            {name: np.packbits(marks) for name, marks in geometry.marks.items()},
        )

    def read(self, member: Member) -> tuple[list[np.ndarray], Trace]:
        """Return each field in its own shape, with NaN in masked cells."""
        data = member.read([*self.sizes, *self.coords, *self.clocks])
        if fault := self._fault(data):
            raise self._refusal(member, fault)
        fields, samples, gaps, checksum = [], [], {}, 0
        for name in self.sizes:
            values, gap = self._masked(member, name, values_of(data.pop(name)))
            if gap is not None:
                gaps[name] = gap
            fields.append(values)
            checksum = zlib.crc32(values.data, checksum)
            some = sample_of(values)
            samples.append(some[~np.isnan(some)])
        return fields, Trace(checksum, samples, gaps)

    def _masked(self, member: Member, name: str, values: np.ndarray) -> tuple[Any, Gap | None]:
        """Return a field with numbers in just the state's cells, and how its own differed."""
        if name in self.water:
            values = np.where(cells_of(self.water[name], values.shape), values, np.nan)
        finite, marks = np.isfinite(values), marked(values)
        infinite = np.isinf(values)
        usual = np.array_equal(np.packbits(finite), self.masks[name]) and name not in self.idle
        if usual and not marks.any() and not infinite.any():
            return values, None
        wet, present = cells_of(self.masks[name], values.shape), finite & ~marks
        if name in self.idle:
            idle, stand_in = self.idle[name]
            values = np.where(cells_of(idle, values.shape), stand_in, values)
            return np.where(wet, values, np.nan), None
        excused = marks | (name in self.marks and cells_of(self.marks[name], values.shape))
        odd = np.count_nonzero((present != wet) & ~excused)
        if infinite.any() or not present.any() or odd > max(FEW, MOST_MISSING * values.size):
            odd = np.count_nonzero((present != wet) | infinite)
            fault = f"its mask: {name} is missing or infinite in {odd:,} cells of only one"
            raise self._refusal(member, fault)
        dry = marks & (np.where(marks, values, 0).astype(np.float32) == DRY)
        differs = dry.any() or (present != wet).any()
        gap = Gap(np.packbits(present), np.packbits(dry)) if differs else None
        return np.where(wet, np.where(present, values, 0), np.nan), gap

    def _refusal(self, member: Member, fault: str) -> InputError:
        return InputError(
            f"{member.name} differs from {self.name} in {fault}. Give members on one grid and at "
            "one time, and leave out a run that failed."
        )

    def _fault(self, data: Mapping[Any, xr.Variable]) -> str | None:
        for name, sizes in self.sizes.items():
            if name not in data:
                return f"having no variable {name}"
            if [*data[name].sizes.items()] != sizes:
                return f"the shape of {name}: {dict(data[name].sizes)}, and not {dict(sizes)}"
            units, ours = units_of(data[name].attrs), self.units[name]
            if bool(units) != bool(ours) or conversion(units, ours) != (1, 0):
                return f"the units of {name}: {units or None}, and not {ours or None}"
        for name, ticks in self.coords.items():
            if name not in data or not agree(ticks, _ticks(data[name])):
                return f"the coordinate {name}"
        for name, time in self.clocks.items():
            own = moments(data[name]) if name in data else None
            # A time that was never written is not equal to itself.
            if own is None or not np.all((own == time) | (pd.isna(own) & pd.isna(time))):
                return f"the coordinate {name}, which is its time"
        return None


def _shared_clocks(first: Member) -> list[Any]:
    """Return the clocks that must agree. A Dataset may be drawn from many times on purpose."""
    clocks = [*first.clocks]
    if not isinstance(data := first.source, xr.Dataset):
        return clocks
    for name in first.clocks:
        if MEMBER in (clock := data.variables[name]).dims:
            times = Counter(str(moments(clock[{MEMBER: k}])) for k in range(data.sizes[MEMBER]))
            if 2 * max(times.values()) <= times.total():
                warn(f"The members differ in {name}, and are analysed as if they were of one time.")
                clocks.remove(name)
    return clocks


def cells_of(bits: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Undo `np.packbits`."""
    return np.unpackbits(bits, count=int(np.prod(shape))).view(bool).reshape(shape)


def _ticks(coordinate: xr.Variable) -> np.ndarray:
    scaled = SCALING & coordinate.attrs.keys()
    return (unpacked(coordinate) if scaled else coordinate).values


def values_of(variable: xr.Variable) -> np.ndarray:
    """Return `valid_values` as floats, without its many passes if no cell can be invalid."""
    values, attrs = variable.values, variable.attrs
    plain = values.dtype.kind == "f" and not (SCALING | VALIDITY) & attrs.keys()
    if plain:
        low, high = np.fmin.reduce(values, None), np.fmax.reduce(values, None)
        codes = np.hstack([attrs.get(key, np.nan) for key in FILLS])
        plain = high < 1e36 and codes.dtype.kind in "fiu"
        plain = plain and not any(low <= code <= high for code in codes.astype(low.dtype))
    if not plain:
        values = valid_values(variable)
    return np.asarray(values, np.float32 if values.dtype.str[1:] == "f4" else float, order="C")
