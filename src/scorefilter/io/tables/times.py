"""Read a time column, and check its order."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from scorefilter.errors import InputError
from scorefilter.io.tables.cells import Grid, shorten
from scorefilter.io.tables.dates import Fault, parse_dates, to_nanoseconds
from scorefilter.io.tables.options import Options, setting
from scorefilter.io.tables.vocabulary import CLOCK, is_date, is_missing, stem

_DURATION = re.compile(r"(\d{1,9}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
_COMPACT = re.compile(r"((?:1[6-9]|2[0-2])\d\d(?:0[1-9]|1[0-2])[0-3]\d)(\d{4}|\d{6})?(?:\.0)?")


def first_entry(column: np.ndarray) -> object:
    """Return the first cell that is not missing, or None."""
    return next((cell for cell in column if not _is_absent(cell)), None)


def is_dated(cell: object) -> bool:
    return isinstance(cell, datetime.date | np.datetime64 | pd.Period) or is_date(cell)


def is_clock(cell: object) -> bool:
    if isinstance(cell, str):
        return re.fullmatch(rf"{CLOCK} ?(?:[ap]m)?", cell.strip(), re.IGNORECASE) is not None
    return isinstance(cell, datetime.time)


def written_times(grid: Grid, index: int, clock: int | None, options: Options) -> np.ndarray | None:
    """Return a column of dates, or of durations in seconds; or None if it holds plain numbers.

    `clock` is a second column, with the time of day of each date.
    """
    column = grid.column(index)

    def fault(row: int, problem: str) -> InputError:
        return grid.error(row, index, f"'{shorten(column[row])}' {problem}")

    if column.dtype.kind == "M" and clock is None:
        return to_nanoseconds(column, fault)
    if column.dtype.kind == "m":
        return column / np.timedelta64(1, "s")
    first = first_entry(column)
    if is_dated(first):
        cells = _as_text(column)
        if clock is not None:
            days = [re.sub(r"[T ]00:00:00(?:\.0+)?$", "", cell) for cell in cells]
            pairs = zip(days, _as_text(grid.column(clock)), strict=True)
            cells = [f"{day} {hour or '?'}" if day else "" for day, hour in pairs]
        return parse_dates(cells, options.date_order, fault)
    if is_clock(first):
        return _seconds(_as_text(column), fault)
    name = stem(grid.label(index))
    if name in ("date", "dates", "datum", "datetime", "timestamp"):
        return _numbered_dates(_as_text(column), name, options, fault)
    return None


def check_order(grid: Grid, index: int, times: np.ndarray, rows: np.ndarray) -> None:
    """Refuse times that do not increase. `rows` gives the row in the grid of each."""
    wrong = np.flatnonzero(times[1:] <= times[:-1])
    if not wrong.size:
        return
    at = wrong[0]
    before, row = rows[at : at + 2]
    column = grid.column(index)
    if times[at] == times[at + 1]:
        problem = f"repeats that of {grid.place(before)}. Merge the two rows, or delete one"
    else:
        problem = (
            f"is earlier than {shorten(column[before])} in {grid.place(before)}. "
            "Sort the rows by increasing time"
        )
    raise grid.error(row, index, f"the time {shorten(column[row])} {problem}.")


def _is_absent(cell: Any) -> bool:
    return is_missing(cell) if isinstance(cell, str) else pd.isna(cell) is True


def _as_text(column: np.ndarray) -> list[str]:
    return ["" if _is_absent(cell) else str(cell).strip() for cell in column]


def _seconds(cells: list[str], fault: Fault) -> np.ndarray:
    seconds = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        if match := _DURATION.fullmatch(cell):
            minutes = 60 * int(match[1]) + int(match[2])
            seconds[row] = 60 * minutes + float(match[3].replace(",", "."))
        elif cell:
            raise fault(row, "is not hours:minutes:seconds. Write all three, or give a number.")
    return seconds


def _numbered_dates(
    cells: list[str], name: str, options: Options, fault: Fault
) -> np.ndarray | None:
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
