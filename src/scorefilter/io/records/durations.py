"""The column `duration` of a table of records."""

import re

import numpy as np
import pandas as pd

from scorefilter.errors import InputError
from scorefilter.io.records.reader import RecordTable
from scorefilter.io.tables.vocabulary import header, is_missing
from scorefilter.run.clock import unit_advice
from scorefilter.times.stamps import MICROSECONDS, unit_of

# pandas reads the months and the fractions of ISO 8601 as other lengths, without a word.
_MISREAD = re.compile(r"\s*[-+]?P([^T]*M|.*[.,]\d*[WDHM]).*")
_NONE = re.compile(r"NaT|<NA>|None|[0.]*|0 days( 00:00:00)?")


def duration_column(frame: pd.DataFrame) -> str | None:
    """Return the column's name, which may state a unit, as in "Duration (min)" or duration_h."""
    for name in frame:
        first, _, unit = header(name).partition("_")
        if first == "duration" and (not unit or unit_of(unit)):
            return name
    return None


def lasting(frame: pd.DataFrame) -> np.ndarray:
    """Return (records,) which of them state a duration, whether or not it can be read."""
    if (name := duration_column(frame)) is None:
        return np.zeros(len(frame), bool)
    codes, cells = pd.factorize(frame[name].astype(str))
    none = [is_missing(cell) or _NONE.fullmatch(cell) is not None for cell in cells]
    return ~np.array([*none, True])[codes]


def durations(table: RecordTable, unit: str | None) -> np.ndarray:
    """Return (records,) the durations in the model's `unit` of time, with 0 for an instant.

    A bare number has the unit of the column, or else of the times if those are numbers.
    """
    found, stated = np.zeros(len(table.frame)), lasting(table.frame)
    if not stated.any():
        return found
    name = duration_column(table.frame)
    assert name is not None
    column, cells = table.frame[name][stated], f"the column {name} of {table.source}"
    typed = column.dtype.kind == "m"
    numbers = pd.to_numeric(column.astype(str) if typed else column, "coerce").to_numpy(float)
    if np.isnan(numbers).all():
        own: str | None = "second"
        legible = column if typed else column.mask(column.astype(str).str.fullmatch(_MISREAD))
        numbers = pd.to_timedelta(legible, errors="coerce").dt.total_seconds().to_numpy()
    else:
        own = _unit(table, name, cells)
    if (wrong := ~(np.isfinite(numbers) & (numbers >= 0))).any():
        raise InputError(
            f"Record {np.flatnonzero(stated)[wrong][0] + 1} has {column[wrong].iloc[0]!s:.40} in "
            f"{cells}. Give lengths of time that are not negative: all as numbers, or all as text "
            "such as 15min, 0.5h or 1D."
        )
    counted = table.stamps is not None and table.stamps.unit == own
    if own is not None and unit is None and not counted:
        raise InputError(f"The lengths in {cells} have a unit. {unit_advice('day')}")
    found[stated] = numbers * (MICROSECONDS[own] / MICROSECONDS[unit] if own and unit else 1)
    return found


def _unit(table: RecordTable, name: str, cells: str) -> str | None:
    measure, stamps = table.declared.columns.get(name), table.stamps
    if suffix := header(name).partition("_")[2]:
        return unit_of(suffix)
    if measure is None or not measure.units:
        return None if stamps is None or stamps.dated or stamps.elapsed else stamps.unit
    if (unit := unit_of(measure.units)) is None:
        raise InputError(
            f"The unit {measure.units!r:.40} of {cells} is no unit of time. Use s, min, h or day."
        )
    return unit
