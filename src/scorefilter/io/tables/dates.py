"""Written dates to datetime64.

pandas reads the clocks and zones. It is not asked for the days, since it would swap the day and the
month of any row that does not fit the order of the rest.
"""

import datetime
import re
from functools import cache

import numpy as np
import pandas as pd

from scorefilter.io.tables.cells import Fault
from scorefilter.io.tables.options import setting
from scorefilter.io.tables.vocabulary import DATE, MONTHS
from scorefilter.run.stamps import Stamps

_INVALID = "is not a valid date. Write it as 2024-01-31 or 2024-01-31 13:45, or delete the row."


def parse_dates(cells: list[str], order: str | None, fault: Fault) -> Stamps:
    """Return dates as datetime64[ns], with any offsets from UTC. An empty cell gives NaT."""
    found = {}
    for row, cell in enumerate(cells):
        if match := DATE.fullmatch(cell):
            found[row] = match.groups("")
        elif cell:
            raise fault(row, _INVALID)
    order = order or _order({row: day for row, (day, _, _) in found.items()}, fault)
    zoned = any(zone for _, _, zone in found.values())

    day_of = cache(lambda text: np.datetime64(_day(text.lower(), order)))
    nanoseconds = cache(lambda clock: pd.Timestamp(f"1970-01-01T{clock or '00:00'}").value)
    days = np.full(len(cells), "NaT", "M8[D]")
    clocks, offsets = np.zeros((2, len(cells)), np.int64)
    for row, (day, clock, zone) in found.items():
        if zoned and not zone:
            raise fault(row, "has no time zone, but other rows do. Give all of them one, or none.")
        try:
            days[row], clocks[row] = day_of(day), nanoseconds(clock.replace(",", "."))
            offsets[row] = 0 if zone.isalpha() else -nanoseconds(f"00:00{zone}")
        except ValueError:
            raise fault(row, _INVALID) from None
    utc = to_nanoseconds(days, fault) + (clocks - offsets).astype("m8[ns]")
    quarterly = all("q" in day.lower() for day, _, _ in found.values())
    return Stamps(utc, offsets // 1000 if zoned else None, "quarter" if quarterly else None)


def to_nanoseconds(dates: np.ndarray, fault: Fault) -> np.ndarray:
    """Return datetime64[ns], into which NumPy would wrap distant dates without a word."""
    years = dates.astype("datetime64[Y]").astype(np.int64) + 1970
    if (outside := ~np.isnat(dates) & ((years < 1678) | (years > 2261))).any():
        raise fault(
            outside.argmax(), "is outside the years 1678 to 2261. Give the times as numbers."
        )
    return dates.astype("datetime64[ns]")


def _order(days: dict[int, str], fault: Fault) -> str:
    """Return the order of day and month, which a number above 12 settles for the whole column."""
    doubtful = None
    for row, day in days.items():
        if not (match := re.fullmatch(r"(\d\d?)[-/.](\d\d?)[-/.](\d+)", day)):
            continue
        if len(match[3]) < 4:
            orders = setting("date_order")
            raise fault(row, f"is ambiguous: any of its numbers may be the year. Set {orders}.")
        first, second = int(match[1]), int(match[2])
        if (first > 12) != (second > 12):
            return "dmy" if first > 12 else "mdy"
        if first != second and doubtful is None:
            doubtful = row
    if doubtful is not None:
        orders = setting("date_order", "dmy", "mdy")
        raise fault(doubtful, f"is ambiguous: the day or the month may come first. Set {orders}.")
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
        parts[parts.index(name)] = str([month[: len(name)] for month in MONTHS].index(name) + 1)
    order = "ymd" if len(parts[0]) == 4 else order
    order = order.replace("d", "") if len(parts) == 2 else order
    codes = order.replace("y", "Y") if len(parts[order.index("y")]) == 4 else order
    return datetime.datetime.strptime(" ".join(parts), " ".join(f"%{c}" for c in codes)).date()
