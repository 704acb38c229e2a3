"""Read a time column, and put its rows in order."""

import datetime
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import cftime
import numpy as np
import pandas as pd

from scorefilter.errors import InputError, warn
from scorefilter.io.tables.cells import Fault, RawTable, listing, shorten
from scorefilter.io.tables.columns import find_zone
from scorefilter.io.tables.options import Options, setting
from scorefilter.io.tables.vocabulary import first_entry, texts
from scorefilter.numerics.names import stem
from scorefilter.times.dates import (
    DURATION,
    Unreadable,
    is_clock,
    is_date,
    parse_dates,
    to_nanoseconds,
)
from scorefilter.times.names import HOURS, time_unit
from scorefilter.times.stamps import Stamps
from scorefilter.times.zones import in_zones

_CYCLES = {"quarter", "month", "week", "day", "hour", "minute", "second", "doy", "jday"}
# As a number, 20240131 would jump at the end of each month.
_COMPACT = re.compile(r"^((?:1[6-9]|2[0-2])\d\d(?:0[1-9]|1[0-2])[0-3]\d)(\d{4}|\d{6})?(?:\.0)?$")
_SERIALS = 25_569, 54_789  # 1970 and 2050
_LIKE_DATE = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:[0-3]\d)?$")


def written_times(raw: RawTable, parts: Sequence[int], options: Options) -> Stamps | None:
    """Return the dates or durations in the columns of the time, or None for plain numbers."""
    stamps = _without_zone_column(raw, parts, options)
    index = find_zone(raw, parts)
    if index is None or not stamps or stamps.values.dtype.kind != "M" or stamps.offsets is not None:
        return stamps
    codes, zones = pd.factorize(raw.column(index), use_na_sentinel=False)
    if not any(names := texts(zones)):
        return stamps
    try:
        zoned = in_zones(stamps, np.array(names, object)[codes])
    except ValueError as error:
        warn(
            f"{raw.source}, column {raw.label(index)}: {error}, so all times are read as they are "
            "written. Give each row its offset from UTC, such as -05:00."
        )
        return stamps
    # Dates without a zone count as UTC already.
    return zoned if np.any(zoned.offsets) else stamps


def _without_zone_column(raw: RawTable, parts: Sequence[int], options: Options) -> Stamps | None:
    column = raw.cells.iloc[:, parts[0]]
    if column.empty:
        return Stamps(np.array([], "M8[ns]")) if column.dtype.kind == "M" else None
    typed = column.dtype.kind in "Mm" or isinstance(column.dtype, pd.PeriodDtype)
    if len(parts) == 1 and (typed or all(isinstance(cell, cftime.datetime) for cell in column)):
        return Stamps.of(column)
    # Many rows may share a time, so each is parsed where it first appears.
    codes = np.zeros(len(column), np.int64)
    for index in parts:
        own, distinct = pd.factorize(_hashable(raw.cells.iloc[:, index]), use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + own)[0]
    firsts = np.unique(codes, return_index=True)[1]
    stamps = _parse(raw.take(firsts), parts, options)
    return stamps and stamps[codes]


def in_range(stamps: Stamps, fault: Fault) -> Stamps:
    """Return times with their dates as datetime64[ns], or refuse those that it cannot hold."""
    if stamps.values.dtype.kind != "M":
        return stamps
    with _located(fault):
        return replace(stamps, values=to_nanoseconds(stamps.values))


def _dates(cells: list[str], order: str | None, fault: Fault) -> Stamps:
    with _located(fault):
        return parse_dates(cells, order)


@contextmanager
def _located(fault: Fault) -> Iterator[None]:
    """Say where an unreadable date stands, and which option would settle it."""
    try:
        yield
    except Unreadable as error:
        advice = f" Set {setting('date_order', *error.orders)}." if error.orders else ""
        raise fault(error.row, f"{error}{advice}") from None


def _hashable(column: pd.Series) -> pd.Series:
    """Dates that are equal may be written in different zones, and lists cannot be compared."""
    mixed = column.dtype == object and pd.api.types.infer_dtype(column) != "string"
    return column.map(str) if mixed else column


def number_unit(raw: RawTable, index: int) -> str | None:
    """Return the unit of a time column of numbers, from its name or from the line below that."""
    return time_unit(raw.name(index)) or time_unit(raw.units.get(raw.name(index), ""))


def _parse(raw: RawTable, parts: Sequence[int], options: Options) -> Stamps | None:
    index = parts[0]
    column, fault, name = raw.cells.iloc[:, index], raw.fault([index]), stem(raw.label(index))
    first = first_entry(raw.column(index))
    if len(parts) > 1:
        return _joined(raw, parts, options)
    if is_date(first):
        return _dates(texts(column), options.date_order, fault)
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
        return _dates(iso, None, fault)
    serial = re.fullmatch(r"\d{5,6}(?:[.,]\d*)?", text)
    if serial and name != "timestamp" and options.time_column is None:
        raise fault(
            np.flatnonzero(cells)[0],
            "may be a spreadsheet's serial number for a date. Write the dates as 2024-01-31, "
            f"or set {setting('time_column', name)} to use the numbers as they are.",
        )
    return None


def _joined(raw: RawTable, parts: Sequence[int], options: Options) -> Stamps:
    """Return the dates that several columns spell: a day or its three numbers, then a clock."""
    split = 1 if is_date(first_entry(raw.column(parts[0]))) else 3
    columns = [[re.sub(r"\.0$", "", cell) for cell in texts(raw.column(k))] for k in parts]
    cells = []
    for row, entries in enumerate(zip(*columns, strict=True)):
        day, clock = entries[:split], entries[split:]
        if any(day) and not all(entries):
            problem = "part of the time is missing. Fill it in, or delete the row."
            raise raw.error(row, parts[entries.index("")], problem)
        if split == 3 and 0 < len(day[0]) < 4 and options.date_order is None:
            problem = f"may lack its century. For 1969 to 2068, set {setting('date_order', 'ymd')}."
            raise raw.fault(parts)(row * len(parts), problem)
        date = re.sub(r"[T ]00:00:00(?:\.0+)?$", "", "-".join(day))
        if len(clock) == 1 and clock[0].isdecimal() and stem(raw.name(parts[-1])) in HOURS:
            clock = (clock[0], "00")
        hour = ":".join(re.sub(r"^(\d)(?![\d:])", r"0\1", part) for part in clock)
        cells.append(f"{date} {hour}".strip() if any(day) else "")

    def fault(row: int, problem: str) -> InputError:
        names = listing([raw.label(index) for index in parts])
        where = f"{raw.source}, {raw.place(row)}, columns {names}"
        return InputError(f"{where}: '{shorten(cells[row])}' {problem}")

    return _dates(cells, "ymd" if split == 3 else options.date_order, fault)


def question_serials(raw: RawTable, index: int, stamps: Stamps, options: Options) -> None:
    """Warn if a file's times, with no unit, are all what a spreadsheet makes of recent dates."""
    times = stamps.values[~np.isnan(stamps.values)]
    unsaid = raw.lines is not None and stamps.unit is None and options.time_column is None
    if unsaid and times.size and _SERIALS[0] <= times.min() and times.max() <= _SERIALS[1]:
        warn(
            f"{raw.source}, column {raw.label(index)}: the times are read as numbers, but may be a "
            "spreadsheet's serial numbers for dates. Write dates as 2024-01-31, or set "
            f"{setting('time_column', raw.name(index))} if they are numbers."
        )


def question_order(
    raw: RawTable, index: int, times: Stamps, rows: np.ndarray, options: Options
) -> str | None:
    """Refuse a column that is only part of the time. Return where `rows` run neither way."""
    values, label = times.values[rows], raw.label(index)
    back, same = values[1:] < values[:-1], values[1:] == values[:-1]
    if not (back | same).any():
        return None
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
    return str(raw.error(row, index, problem)) if back.any() and not (back | same).all() else None
