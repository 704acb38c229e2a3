"""Read a time column, and put its rows in order."""

import datetime
import re

import cftime
import numpy as np
import pandas as pd

from scorefilter.errors import warn
from scorefilter.io.tables.cells import RawTable, shorten
from scorefilter.io.tables.dates import parse_dates
from scorefilter.io.tables.options import Options, setting
from scorefilter.io.tables.vocabulary import DURATION, first_entry, is_clock, is_date, stem, texts
from scorefilter.run.stamps import Stamps

_CYCLES = {"quarter", "month", "week", "day", "hour", "minute", "second"}
# As a number, 20240131 would jump at the end of each month.
_COMPACT = re.compile(r"^((?:1[6-9]|2[0-2])\d\d(?:0[1-9]|1[0-2])[0-3]\d)(\d{4}|\d{6})?(?:\.0)?$")
_LIKE_DATE = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:[0-3]\d)?$")


def written_times(raw: RawTable, index: int, clock: int | None, options: Options) -> Stamps | None:
    """Return a column of dates or durations, or None if it holds plain numbers.

    `clock` is a second column, with the time of day of each date.
    """
    column, fault, name = raw.cells.iloc[:, index], raw.fault([index]), stem(raw.label(index))
    first = first_entry(raw.column(index))
    dated = column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype)
    other_calendar = all(isinstance(cell, cftime.datetime) for cell in column)
    if (dated and clock is None) or other_calendar or column.dtype.kind == "m":
        return Stamps.of(column)
    if is_date(first):
        cells = texts(column)
        if clock is not None:
            days = [re.sub(r"[T ]00:00:00(?:\.0+)?$", "", cell) for cell in cells]
            pairs = zip(days, texts(raw.column(clock)), strict=True)
            cells = [f"{day} {hour or '?'}" if day else "" for day, hour in pairs]
        return parse_dates(cells, options.date_order, fault)
    if is_clock(first) or isinstance(first, datetime.timedelta) or DURATION.match(str(first)):
        cells = [re.sub(r",(?=\d)", ".", cell) for cell in texts(column)]
        spans = pd.to_timedelta(cells, errors="coerce")
        for row, cell in enumerate(cells):
            if cell and (spans[row] is pd.NaT or not DURATION.match(cell)):
                raise fault(row, "is not hours:minutes:seconds. Write all three, or give a number.")
        return Stamps.of(spans)
    if name not in ("date", "dates", "datum", "datetime", "timestamp"):
        if all(_LIKE_DATE.match(str(cell)) for cell in column) and column.nunique() > 1:
            problem = "is read as a number. If it is a date, write it as 2024-01-31 or 2024-01."
            warn(str(fault(0, problem)))
        return None
    cells = texts(column)
    if _COMPACT.match(text := str(first).strip()):
        iso = [_COMPACT.sub(lambda m: f"{m[1]}T{m[2] or '00'}", cell) for cell in cells]
        return parse_dates(iso, None, fault)
    serial = re.fullmatch(r"\d{5,6}(?:[.,]\d*)?", text)
    if serial and name != "timestamp" and options.time_column is None:
        raise fault(
            np.flatnonzero(cells)[0],
            "may be a spreadsheet's serial number for a date. Write the dates as 2024-01-31, "
            f"or set {setting('time_column', name)} to use the numbers as they are.",
        )
    return None


def in_order(
    raw: RawTable, index: int, times: Stamps, rows: np.ndarray, options: Options
) -> np.ndarray:
    """Return `rows` sorted by their times. Rows with one time keep their order."""
    values, label = times.values[rows], raw.label(index)
    back, same = values[1:] < values[:-1], values[1:] == values[:-1]
    if not (back | same).any():
        return rows
    at = int((back if back.any() else same).argmax())
    column, (before, row) = raw.column(index), rows[at : at + 2]
    problem = f"the time {shorten(column[row])} " + (
        f"is earlier than {shorten(column[before])} in" if back.any() else "repeats that of"
    )
    problem += f" {raw.place(before)}."
    if is_clock(column[row]) and (np.abs(np.diff(values)) > 12 * 3600).any() and back.any():
        raise raw.error(row, index, f"{problem} If midnight lies between, add a column of dates.")
    # Hours that start again each day, or a year beside its months, are only part of the time.
    parts = {stem(name) for name in raw.names or ()} & _CYCLES
    partial = stem(label) in {"year", *parts} and (parts - {stem(label)} or back.any())
    if options.time_column is None and not times.dated:
        sure = f"set {setting('time_column', raw.name(index))} if it is the whole time"
        if partial and len(np.unique(values)) < len(values):
            raise raw.error(row, index, f"{problem} Give one column of full dates, or {sure}.")
        if label == "T":
            raise raw.error(row, index, f"{problem} Rename T if it is a quantity, or {sure}.")
    if back.any() and not (back | same).all():
        warn(str(raw.error(row, index, f"{problem} The rows were sorted by time.")))
    return rows[np.argsort(values, kind="stable")]
