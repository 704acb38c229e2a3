"""The column `duration` of a table of records."""

import numpy as np
import pandas as pd

from scorefilter.errors import InputError
from scorefilter.io.records.reader import RecordTable
from scorefilter.io.tables.vocabulary import header
from scorefilter.run.clock import unit_advice
from scorefilter.times.stamps import MICROSECONDS, unit_of


def duration_column(frame: pd.DataFrame) -> str | None:
    """Return the column's name, which may state a unit, as in "Duration (min)"."""
    return next((name for name in frame if header(name) == "duration"), None)


def lasting(frame: pd.DataFrame) -> np.ndarray:
    """Return (records,) which of them state a duration, whether or not it can be read."""
    if (name := duration_column(frame)) is None:
        return np.zeros(len(frame), bool)
    return (frame[name].notna() & ~frame[name].isin([0, "", pd.Timedelta(0)])).to_numpy()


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
        numbers = pd.to_timedelta(column, errors="coerce").dt.total_seconds().to_numpy()
    else:
        own = _unit(table, name, cells)
    if (wrong := ~(np.isfinite(numbers) & (numbers >= 0))).any():
        raise InputError(
            f"Record {np.flatnonzero(stated)[wrong][0] + 1} has {column[wrong].iloc[0]!s:.40} in "
            f"{cells}. Give lengths of time that are not negative: all as numbers, or all as text "
            "such as 15min, 6h or 1D."
        )
    counted = table.stamps is not None and table.stamps.unit == own
    if own is not None and unit is None and not counted:
        raise InputError(f"The lengths in {cells} have a unit. {unit_advice('day')}")
    found[stated] = numbers * (MICROSECONDS[own] / MICROSECONDS[unit] if own and unit else 1)
    return found


def _unit(table: RecordTable, name: str, cells: str) -> str | None:
    measure, stamps = table.declared.columns.get(name), table.stamps
    if measure is None or not measure.units:
        return None if stamps is None or stamps.dated or stamps.elapsed else stamps.unit
    if (unit := unit_of(measure.units)) is None:
        raise InputError(
            f"The unit {measure.units!r:.40} of {cells} is no unit of time. Use s, min, h or day."
        )
    return unit
