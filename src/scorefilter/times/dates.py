"""Written dates to datetime64.

pandas reads the clocks. It is not asked for the days, since it would swap the day and the
month of any row that does not fit the order of the rest.
"""

import datetime
import re
from functools import cache

import cftime
import numpy as np
import pandas as pd

from scorefilter.times.stamps import Stamps
from scorefilter.times.zones import ABBREVIATIONS, in_zones

CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[aApP][mM](?![a-y]))?"
_SPAN = r"\d{1,9}:[0-5]\d:[0-5]\d(?:[.,]\d+)?"
DURATION = re.compile(rf"\s*(?:-?\d+ days?,? ?\+?(?:{_SPAN})?|{_SPAN})\s*$")
NUMERIC_DATE = r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}"
# Spelled out because the calendar module follows the locale.
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_MONTH = rf"(?:{'|'.join(month[:3] for month in _MONTHS)})[a-z]{{0,6}}\.?"
_NAMED_DATE = (
    rf"(?:\d{{1,4}}(?:st|nd|rd|th|\.)?[-/ ]?{_MONTH},?[-/ ]?\d{{1,4}}"
    rf"|{_MONTH}[-/ ](?:\d{{1,2}}(?:st|nd|rd|th)?,?[-/ ])?\d{{4}})"
)
ZONE = rf"(?:UTC|GMT)?[-+]\d\d(?::?\d\d)?|{'|'.join(ABBREVIATIONS)}"
DATE = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{{0,6}},? )?"
    rf"(?P<day>(?!\d{{1,3}}\.\d{{3}}\.){NUMERIC_DATE}|\d{{4}}[-/]\d\d|\d{{8}}(?=T)"
    rf"|\d{{4}}[- ]?Q[1-4]|Q[1-4][- /]?\d{{4}}|\d{{4}}M\d\d|{_NAMED_DATE})"
    rf"(?:(?:T|,? +)(?P<clock>{CLOCK}|(?<=T)(?:\d\d){{1,3}})"
    rf" *(?P<zone>{ZONE})?)?",
    re.IGNORECASE,
)
_INVALID = "is not a valid date. Write it as 2024-01-31 or 2024-01-31 13:45, or delete the row."


class Unreadable(ValueError):
    """The problem of the date in one row, and the values of `date_order` that would settle it."""

    def __init__(self, row: int, problem: str, orders: tuple[str, ...] = ()) -> None:
        super().__init__(problem)
        self.row = row
        self.orders = orders


def is_date(cell: object) -> bool:
    if isinstance(cell, str):
        return DATE.fullmatch(cell.strip()) is not None
    return isinstance(cell, datetime.date | np.datetime64 | pd.Period | cftime.datetime)


def is_clock(cell: object) -> bool:
    return isinstance(cell, str | datetime.time) and bool(re.fullmatch(CLOCK, str(cell).strip()))


def parse_dates(cells: list[str], order: str | None) -> Stamps:
    """Return dates as datetime64[ns], with any offsets from UTC. An empty cell gives NaT."""
    found = {}
    for row, cell in enumerate(cells):
        if match := DATE.fullmatch(cell):
            found[row] = match.groups("")
        elif cell:
            raise Unreadable(row, _INVALID)
    order = order or _order({row: day for row, (day, _, _) in found.items()})
    zoned = any(zone for _, _, zone in found.values())

    day_of = cache(lambda text: np.datetime64(_day(text.lower(), order)))
    nanoseconds = cache(lambda clock: pd.Timestamp(f"1970-01-01T{clock or '00:00'}").value)
    days = np.full(len(cells), "NaT", "M8[D]")
    clocks = np.zeros(len(cells), "m8[ns]")
    zones = np.full(len(cells), "", object)
    for row, (day, clock, zone) in found.items():
        if zoned and not zone:
            problem = "has no time zone, but other rows do. Give all of them one, or none."
            raise Unreadable(row, problem)
        try:
            days[row] = day_of(day)
            clocks[row] = nanoseconds(clock.replace(",", "."))
        except ValueError:
            raise Unreadable(row, _INVALID) from None
        zones[row] = zone
    quarterly = all("q" in day.lower() for day, _, _ in found.values())
    local = Stamps(to_nanoseconds(days) + clocks, unit="quarter" if quarterly else None)
    try:
        return in_zones(local, zones) if zoned else local
    except ValueError as error:
        raise Unreadable(min(found), f"is not read, since {error}. Write it as -05:00.") from None


def to_nanoseconds(dates: np.ndarray) -> np.ndarray:
    """Return datetime64[ns], into which NumPy would wrap distant dates without a word."""
    years = dates.astype("datetime64[Y]").astype(np.int64) + 1970
    if (outside := ~np.isnat(dates) & ((years < 1678) | (years > 2261))).any():
        raise Unreadable(
            int(outside.argmax()), "is outside the years 1678 to 2261. Give the times as numbers."
        )
    return dates.astype("datetime64[ns]")


def _order(days: dict[int, str]) -> str:
    """Return the order of day and month, which a number above 12 settles for the whole column."""
    doubtful = None
    for row, day in days.items():
        if not (match := re.fullmatch(r"(\d\d?)[-/.](\d\d?)[-/.](\d+)", day)):
            continue
        if len(match[3]) < 4:
            problem = "is ambiguous: any of its numbers may be the year."
            raise Unreadable(row, problem, ("dmy", "mdy", "ymd"))
        first, second = int(match[1]), int(match[2])
        if (first > 12) != (second > 12):
            return "dmy" if first > 12 else "mdy"
        if first != second and doubtful is None:
            doubtful = row
    if doubtful is not None:
        problem = "is ambiguous: the day or the month may come first."
        raise Unreadable(doubtful, problem, ("dmy", "mdy"))
    return "dmy"


def _day(text: str, order: str) -> datetime.date:
    """Return the day that text in lower case names. Years of two digits run from 1969 to 2068."""
    if quarter := re.search(r"q(\d)", text):
        return datetime.date(
            int(text.replace(quarter[0], "").strip("- /")), 3 * int(quarter[1]) - 2, 1
        )
    if text.isdecimal():
        return datetime.date.fromisoformat(text)
    parts = re.findall(r"\d+|[a-z]{3,}", text)
    if name := next(filter(str.isalpha, parts), None):
        year_first = order == "ymd" and len(parts[-1]) < 4
        order = "mdy" if parts[0] == name else "ymd" if year_first else "dmy"
        parts[parts.index(name)] = str([month[: len(name)] for month in _MONTHS].index(name) + 1)
    order = "ymd" if len(parts[0]) == 4 else order
    order = order.replace("d", "") if len(parts) == 2 else order
    codes = order.replace("y", "Y") if len(parts[order.index("y")]) == 4 else order
    return datetime.datetime.strptime(" ".join(parts), " ".join(f"%{c}" for c in codes)).date()
