"""Written dates to datetime64."""

import re
from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd

from scorefilter.errors import InputError
from scorefilter.io.tables.options import setting
from scorefilter.io.tables.vocabulary import DATE
from scorefilter.run.stamps import Stamps

Fault = Callable[[int, str], InputError]  # a row and its problem give the error

# Spelled out because the calendar module follows the locale.
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d|\d{8}")
_PARTS = re.compile(r"\d+|[a-z]{3,}")
_INVALID = "is not a valid date. Write it as 2024-01-31 or 2024-01-31 13:45, or delete the row."


def parse_dates(cells: list[str], order: str | None, fault: Fault) -> Stamps:
    """Return dates as datetime64[ns], with any offsets from UTC. An empty cell gives NaT."""
    found: dict[int, tuple[str, str | None, str | None, str | None]] = {}
    for row, cell in enumerate(cells):
        if match := DATE.fullmatch(cell):
            found[row] = (match["day"], match["clock"], match["half"], match["zone"])
        elif cell:
            raise fault(row, _INVALID)
    order = order or _order({row: parts[0] for row, parts in found.items()}, fault)
    zoned = any(parts[3] for parts in found.values())

    written, offsets = [""] * len(cells), np.zeros(len(cells), np.int64)
    for row, (day, clock, half, zone) in found.items():
        if zoned and not zone:
            raise fault(row, "has no time zone, but other rows do. Give all of them one, or none.")
        try:
            written[row] = _iso_day(day, order) + _iso_clock(clock, half, zone)
            offsets[row] = _offset(zone)
        except (ValueError, KeyError):
            raise fault(row, _INVALID) from None
    dates = pd.to_datetime(written, format="ISO8601", utc=True, errors="coerce")
    for failed in np.flatnonzero(dates.isna()):
        if cells[failed]:
            raise fault(int(failed), _INVALID)
    utc = to_nanoseconds(dates.tz_convert(None).to_numpy(), fault)
    quarterly = all("q" in parts[0].lower() for parts in found.values())
    return Stamps(utc, offsets if zoned else None, "quarter" if quarterly else None)


@cache
def _offset(zone: str | None) -> int:
    """Return the microseconds by which a zone such as +05:30 leads UTC."""
    if zone is None or zone.isalpha():
        return 0
    return -pd.Timestamp(f"1970-01-01T00:00{zone}").value // 1000


def to_nanoseconds(dates: np.ndarray, fault: Fault) -> np.ndarray:
    """Return datetime64[ns], into which NumPy would wrap distant dates without a word."""
    years = dates.astype("datetime64[Y]").astype(np.int64) + 1970
    if (outside := ~np.isnat(dates) & ((years < 1678) | (years > 2261))).any():
        raise fault(
            int(outside.argmax()), "is outside the years 1678 to 2261. Give the times as numbers."
        )
    return dates.astype("datetime64[ns]")


def _order(days: dict[int, str], fault: Fault) -> str:
    """Return the order of day and month, which a number above 12 settles for the whole column."""
    doubtful = None
    for row, day in days.items():
        if not (match := re.fullmatch(r"(\d\d?)[-/.](\d\d?)[-/.](\d+)", day)):
            continue
        if len(match[3]) < 4:
            orders = setting("date_order", "dmy", "mdy", "ymd")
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


def _iso_day(text: str, order: str) -> str:
    if _ISO_DAY.fullmatch(text):
        return text
    if "q" in text.lower():
        return f"{text[:4]}-{3 * int(text[-1]) - 2:02}-01"
    parts = _PARTS.findall(text.lower())
    if name := next(filter(str.isalpha, parts), None):
        month = [full[: len(name)] for full in _MONTHS].index(name) + 1
        numbers = [part for part in parts if part != name]
        if len(numbers) == 1:
            numbers.insert(0, "1")
        year_first = len(numbers[0]) == 4 or (order == "ymd" and len(numbers[1]) < 4)
        day, year = reversed(numbers) if year_first else numbers
    else:
        fields = dict(zip("ymd" if len(parts[0]) == 4 else order, parts, strict=False))
        year, month, day = fields["y"], int(fields["m"]), fields.get("d", "1")
    if len(year) == 2:  # the POSIX rule: 1969 to 2068
        year = ("19" if year >= "69" else "20") + year
    if len(year) != 4:
        raise ValueError
    return f"{year}-{month:02}-{int(day):02}"


def _iso_clock(clock: str | None, half: str | None, zone: str | None) -> str:
    if clock is None:
        return ""
    if ":" in clock:
        hours, rest = clock.replace(",", ".").split(":", 1)
        hour = int(hours)
        if half:
            if hour > 12:
                raise ValueError
            hour = hour % 12 + 12 * (half.lower() == "pm")
        clock = f"{hour:02}:{rest}"
    return f"T{clock}{'Z' if zone and zone.isalpha() else zone or ''}"
