"""Read a time column, and put its rows in order."""

import datetime
import re
from dataclasses import replace
from typing import Any

import cftime
import numpy as np
import pandas as pd

from scorefilter.errors import InputError, warn
from scorefilter.io.tables.cells import RawTable, shorten
from scorefilter.io.tables.dates import Fault, parse_dates, to_nanoseconds
from scorefilter.io.tables.options import Options, setting
from scorefilter.io.tables.vocabulary import CLOCK, DURATION, is_date, is_missing, stem
from scorefilter.run.stamps import Stamps

_CYCLES = {"quarter", "month", "week", "day", "hour", "minute", "second"}
_COMPACT = re.compile(r"((?:1[6-9]|2[0-2])\d\d(?:0[1-9]|1[0-2])[0-3]\d)(\d{4}|\d{6})?(?:\.0)?")


def first_entry(column: np.ndarray) -> object:
    """Return the first cell that is not missing, or None."""
    return next((cell for cell in column if not _is_absent(cell)), None)


def is_dated(cell: object) -> bool:
    dates = datetime.date | np.datetime64 | pd.Period | cftime.datetime
    return isinstance(cell, dates) or is_date(cell)


def is_clock(cell: object) -> bool:
    if isinstance(cell, str):
        return re.fullmatch(rf"{CLOCK} ?(?:[ap]m)?", cell.strip(), re.IGNORECASE) is not None
    return isinstance(cell, datetime.time)


def written_times(raw: RawTable, index: int, clock: int | None, options: Options) -> Stamps | None:
    """Return a column of dates or durations, or None if it holds plain numbers.

    `clock` is a second column, with the time of day of each date.
    """
    column = raw.column(index)

    def fault(row: int, problem: str) -> InputError:
        return raw.error(row, index, f"'{shorten(column[row])}' {problem}")

    first, typed = first_entry(column), raw.typed(index)
    pandas_dates = isinstance(typed.dtype, pd.PeriodDtype | pd.DatetimeTZDtype)
    if clock is None and (pandas_dates or column.dtype.kind == "M"):
        stamps = Stamps.of(typed)
        return replace(stamps, values=to_nanoseconds(stamps.values, fault))
    if isinstance(first, cftime.datetime | datetime.timedelta | np.timedelta64):
        stamps = Stamps.of(column if column.dtype.kind == "m" else _objects(column))
        if stamps.elapsed or all(isinstance(cell, cftime.datetime) for cell in column):
            return stamps
    if is_dated(first):
        cells = _as_text(column)
        if clock is not None:
            days = [re.sub(r"[T ]00:00:00(?:\.0+)?$", "", cell) for cell in cells]
            pairs = zip(days, _as_text(raw.column(clock)), strict=True)
            cells = [f"{day} {hour or '?'}" if day else "" for day, hour in pairs]
        return parse_dates(cells, options.date_order, fault)
    if is_clock(first) or (isinstance(first, str) and DURATION.fullmatch(first.strip() or "?")):
        return Stamps(_seconds(_as_text(column), fault), unit="second", elapsed=True)
    name = stem(raw.label(index))
    if name in ("date", "dates", "datum", "datetime", "timestamp"):
        return _numbered_dates(_as_text(column), name, options, fault)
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


def _objects(column: np.ndarray) -> list[Any]:
    return [pd.NaT if _is_absent(cell) else cell for cell in column]


def _is_absent(cell: Any) -> bool:
    return is_missing(cell) if isinstance(cell, str) else pd.isna(cell) is True


def _as_text(column: np.ndarray) -> list[str]:
    return ["" if _is_absent(cell) else str(cell).strip() for cell in column]


def _seconds(cells: list[str], fault: Fault) -> np.ndarray:
    seconds = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        if cell and (match := DURATION.fullmatch(cell)):
            days, hours, minutes, rest = (float(p.replace(",", ".")) for p in match.groups("0"))
            seconds[row] = 60 * (60 * (24 * days + hours) + minutes) + rest
        elif cell:
            raise fault(row, "is not hours:minutes:seconds. Write all three, or give a number.")
    return seconds


def _numbered_dates(cells: list[str], name: str, options: Options, fault: Fault) -> Stamps | None:
    """Read 20240131 as a date, since as a number it would jump at the end of each month."""
    first = next((row for row, cell in enumerate(cells) if cell), None)
    if first is None:
        return None
    if _COMPACT.fullmatch(cells[first]):
        matches = map(_COMPACT.fullmatch, cells)
        iso = [
            f"{match[1]}T{match[2] or '00'}" if match else cell
            for match, cell in zip(matches, cells, strict=True)
        ]
        return parse_dates(iso, None, fault)
    serial = re.fullmatch(r"\d{5,6}(?:[.,]\d*)?", cells[first])
    if serial and name != "timestamp" and options.time_column is None:
        raise fault(
            first,
            "may be a spreadsheet's serial number for a date. Write the dates as 2024-01-31, "
            f"or set {setting('time_column', name)} to use the numbers as they are.",
        )
    return None
