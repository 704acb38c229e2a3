"""The units that records declare, and their conversion into those of a model."""

import re
from collections.abc import Mapping
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from scorefilter.errors import warn
from scorefilter.geometry.base import Geometry
from scorefilter.io.tables.cells import RawTable
from scorefilter.io.tables.vocabulary import header
from scorefilter.netcdf.units import Conversion, Measure, conversion, converter
from scorefilter.numerics.names import fold

# DART's locations on a ring, a square or a cube run from 0 to 1, whatever the model's size.
FRACTION = "fraction of the domain"
_IN_NAME = re.compile(r"[(\[（](.*)[)\]）]|_([cmk]?m|ft|h?Pa|dbar)$")


def unit_in(raw: RawTable, index: int) -> str:
    """Return the unit that a column's name states, or else the line under that name."""
    name = raw.name(index)
    found = _IN_NAME.search(name)
    return str(found[1] or found[2] or "" if found else raw.units.get(name, "")).strip("()[] ")


def measure_of(raw: RawTable, index: int) -> Measure:
    """Return how a column measures its quantity."""
    name = raw.name(index)
    return raw.measures.get(name) or Measure.of(
        _IN_NAME.sub("", name).strip(), {"units": unit_in(raw, index)}
    )


def error_factor(error: str, value: str) -> float:
    """Return what brings errors into the units of their values, as from cm into m."""
    return (conversion(error, value) or Conversion()).factor


@dataclass(frozen=True)
class Declared:
    """What a source says of its records' units.

    Attributes:
        columns: How each column measures its quantity.
        values: (records,) the units of each value, which are empty where none are stated.
        noted: Whether this comes from the notes of `read_records`, so that the user may have
            converted the DataFrame since.
    """

    columns: Mapping[str, Measure]
    values: np.ndarray
    noted: bool = False

    @classmethod
    def of(
        cls, raw: RawTable, frame: pd.DataFrame, origins: Mapping[str, int], noted: bool
    ) -> "Declared":
        """Gather the units of a frame whose columns came from the `origins` in a raw table."""
        columns = {name: measure_of(raw, index) for name, index in origins.items()}
        values = pd.Series(columns.get("value", Measure()).units, frame.index, object)
        if (own := _unit_column(frame)) is not None:
            values = frame[own].fillna("").astype(str)
        elif raw.field_units and "field" in frame:
            values = frame["field"].map(raw.field_units).fillna("")
        return cls(columns, values.to_numpy(object), noted)

    def notes(self, frame: pd.DataFrame) -> dict[str, Any]:
        """Return it as plain values for a DataFrame's attributes, or nothing if it says nothing."""
        stated = {name: [*astuple(own)] for name, own in self.columns.items() if own.units}
        fields = {}
        if "field" in frame and self.values.any():
            fields = pd.Series(self.values).groupby(frame["field"]).max().to_dict()
        return {"units": {"columns": stated, "fields": fields}} if stated or fields else {}


def with_notes(raw: RawTable, notes: Mapping[str, Any]) -> RawTable:
    """Return the cells of a DataFrame with the units that `Declared.notes` kept."""
    measures = {name: Measure(*own) for name, own in notes["columns"].items()}
    return replace(raw, measures=measures, field_units=notes["fields"])


def converted(
    frame: pd.DataFrame, declared: Declared, geometry: Geometry, source: str, values: bool = True
) -> pd.DataFrame:
    """Return the records with their positions, and their `values` too, in the geometry's units."""
    found = frame.copy()
    found.attrs.pop("units", None)
    for axis, (name, *_) in enumerate(geometry.axis_names):
        if name not in declared.columns or frame[name].isna().all():
            continue
        given, positions = declared.columns[name], frame[name].to_numpy(float)
        if given.units == FRACTION:
            found[name] = _of_domain(positions, geometry, axis)
        # The brackets in "lat (WGS84)" hold no unit.
        elif not geometry.sphere or axis >= 2 or given.like("degree"):
            found[name] = geometry.along(axis, positions, given, source)
    if declared.noted:
        _keep_converted(frame, found, declared, geometry, source)
    if values and declared.values.any():
        _convert_values(found, declared, geometry, source)
    return found


def _convert_values(
    found: pd.DataFrame, declared: Declared, geometry: Geometry, source: str
) -> None:
    """Bring the values and the errors in `found` into the units of their fields."""
    own, numbers = _unit_column(found), found.columns.intersection(["value", "error"])
    wanted = dict(zip(geometry.names, geometry.units, strict=True))
    wanted = {fold(name): units for name, units in wanted.items()} | wanted
    stated = pd.DataFrame({"units": declared.values, "field": found.get("field")})
    stated["field"] = stated["field"].fillna(geometry.names[0] if geometry.fields == 1 else "")
    for (given, field), rows in stated.groupby(["units", "field"]).groups.items():
        # An operator's values are in units that only the user knows.
        target = wanted.get(field) or wanted.get(fold(field)) or given
        if declared.noted and own is None:
            if conversion(given, target) != Conversion():
                warn(
                    f"Values of {source} were read in {given!r:.40}, and the model's are in "
                    f"{target!r:.40}. They may have been converted since, and are taken as they "
                    "are. To have them converted, give the file itself, or add a column units."
                )
        elif (change := converter(given, target, f"{field} in {source}")) != Conversion():
            for name in numbers:
                into = change if name == "value" else Conversion(abs(change.factor))
                found.loc[rows, name] = into(found.loc[rows, name])
            if own:  # The feedback may be read as records again.
                found[own] = found[own].astype(object).mask(found.index.isin(rows), target)


def _keep_converted(
    frame: pd.DataFrame, found: pd.DataFrame, declared: Declared, geometry: Geometry, source: str
) -> None:
    """Put back into `found` the positions that the user has converted since they were read."""
    for axis, (name, *_) in enumerate(geometry.axis_names):
        if name not in frame or frame[name].equals(found[name]):
            continue
        units, ticks = declared.columns[name].units, geometry.coordinates[:, axis]
        before, after = (x[name].between(ticks.min(), ticks.max()).sum() for x in (frame, found))
        if frame[name].max() > 1 if units == FRACTION else units and before > after:
            found[name] = frame[name]
            warn(
                f"{name} in {source} was read in {units!r:.40}, but seems to have been converted "
                "since, and is taken as it is. To have it converted, give the file itself."
            )


def _of_domain(fractions: np.ndarray, geometry: Geometry, axis: int) -> np.ndarray:
    """Return the positions at these fractions of an axis, on which cell i of n lies at i/n."""
    ticks = np.unique(geometry.coordinates[:, axis])
    period = 0 if geometry.periods is None else geometry.periods[axis]
    if period and geometry.scales is not None:
        period /= geometry.scales[axis]
    if ticks[0] >= 0 and ticks[-1] <= 1 and np.isclose(period or 1, 1):
        return fractions  # The model measures it as DART does.
    length = period or np.ptp(ticks) * len(ticks) / max(1, len(ticks) - 1)
    # DART computes some fractions in single precision, which would miss a cell at a wall.
    return ticks[0] + length / len(ticks) * (fractions * len(ticks)).round(5)


def _unit_column(frame: pd.DataFrame) -> str | None:
    """Return the column that gives the units of each value. One of numbers counts instruments."""
    named = (name for name in frame if header(name) in ("unit", "units", "uom"))
    return next((name for name in named if frame[name].dtype.kind == "O"), None)
