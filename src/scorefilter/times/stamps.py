"""Times as users give them: numbers, durations, and dates in any zone or calendar."""

import datetime
import warnings
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import cftime
import numpy as np
import pandas as pd

from scorefilter.errors import InputError
from scorefilter.numerics import checks

GREGORIAN = "proleptic_gregorian"
DAY = 86_400_000_000
MONTHS = {"month": 1, "quarter": 3, "year": 12}
# A month has its mean length only in a duration. Between dates, months follow the calendar.
MICROSECONDS = {
    **{"microsecond": 1, "millisecond": 10**3, "second": 10**6, "minute": 60 * 10**6},
    **{"hour": DAY // 24, "day": DAY, "week": 7 * DAY},
    **{unit: count * 2_629_746 * 10**6 for unit, count in MONTHS.items()},
}
_SPELLINGS = {
    **{unit + ending: unit for unit in MICROSECONDS for ending in ("", "s")},
    **{"us": "microsecond", "ms": "millisecond", "s": "second", "sec": "second", "secs": "second"},
    **{"min": "minute", "mins": "minute", "h": "hour", "hr": "hour", "hrs": "hour", "d": "day"},
}
_PERIODS = {"Y": "year", "Q": "quarter", "M": "month", "W": "week", "D": "day"}
_TICKS = "microseconds since 1970-01-01"


@dataclass(frozen=True)
class Stamps:
    """Some times, with all that their source says about them.

    Attributes:
        values: (rows,) numbers, datetime64 or cftime dates. Dates with a zone are in UTC.
        offsets: (rows,) for dates with a zone, the microseconds by which local time leads UTC.
        unit: What the numbers count, or the period that each date begins.
        elapsed: Whether the numbers were written as durations.
        epoch: The date from which the numbers count, as in netCDF's "hours since 1900-01-01".
    """

    values: np.ndarray
    offsets: np.ndarray | None = None
    unit: str | None = None
    elapsed: bool = False
    epoch: str | None = None
    calendar: str = GREGORIAN

    @classmethod
    def of(cls, times: Any) -> "Stamps":
        """Return the stamps of an array or pandas column of typed times."""
        index = pd.Index(times)
        if isinstance(index, pd.PeriodIndex):
            code = index.freqstr.lstrip("0123456789").split("-")[0]
            return cls(index.to_timestamp().to_numpy(), unit=_PERIODS.get(code) or unit_of(code))
        if isinstance(index, pd.TimedeltaIndex):
            return cls(index.to_numpy() / np.timedelta64(1, "s"), unit="second", elapsed=True)
        if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
            utc, local = index.tz_convert(None).to_numpy(), index.tz_localize(None).to_numpy()
            return cls(utc, (local - utc).astype("m8[us]").astype(np.int64))
        return cls(index.to_numpy(), calendar=getattr(index[0], "calendar", GREGORIAN))

    @property
    def dated(self) -> bool:
        return self.values.dtype.kind in "MO"

    def __getitem__(self, rows: Any) -> "Stamps":
        offsets = None if self.offsets is None else self.offsets[rows]
        return replace(self, values=self.values[rows], offsets=offsets)

    def ticks(self, calendar: str) -> np.ndarray:
        """Return the microseconds since 1970 that these dates have in a calendar."""
        dates: Any = self.values
        if dates.dtype.kind == "M":
            dates = dates.astype("M8[us]")
            if calendar == GREGORIAN:
                return dates.astype(np.int64)
        try:
            if not self.dated:
                dates = cftime.num2date(dates, f"{self.unit}s since {self.epoch}", self.calendar)
            dates = [cftime.datetime(*_fields(date), calendar=calendar) for date in dates.tolist()]
            return np.asarray(cftime.date2num(dates, _TICKS, calendar), np.int64)
        except (ValueError, OverflowError) as error:
            raise InputError(
                f"A date does not exist in the {calendar} calendar ({error}). "
                "Give all dates in the calendar of the observations."
            ) from None


def stamp(name: str, time: Any) -> Stamps:
    """Return one number, duration, date or ISO date string."""
    if hasattr(time, "detach"):
        time = time.detach().cpu()
    if getattr(time, "shape", None) == ():
        time = np.asarray(time)[()]
    if isinstance(time, Real) and not isinstance(time, np.timedelta64):
        return Stamps(np.array([checks.number(name, time)]))
    typed = datetime.timedelta | np.timedelta64 | pd.Period | cftime.datetime
    try:
        times = [time] if isinstance(time, typed) else pd.to_datetime([time], format="ISO8601")
        if not pd.isna(times[0]):
            return Stamps.of(times)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a number or a date like 2024-01-31, not {time!r:.60}.")


def unit_of(word: str) -> str | None:
    """Return the unit of time that a word such as "min" or "Hours" names, if any."""
    return _SPELLINGS.get(word.strip().lower())


def month_starts(months: np.ndarray, calendar: str) -> np.ndarray:
    """Return the ticks at which months begin. Month 0 is January 1970."""
    if calendar == GREGORIAN:
        return months.astype("M8[M]").astype("M8[us]").astype(np.int64)
    # The margin round dates of the year 1 reaches the year 0, which some calendars lack.
    years = (divmod(month + 12 * 1970, 12) for month in months.tolist())
    with warnings.catch_warnings(action="ignore", category=cftime.CFWarning):
        dates = [
            cftime.datetime(y, m + 1, 1, calendar=calendar, has_year_zero=True) for y, m in years
        ]
        return np.asarray(cftime.date2num(dates, _TICKS, calendar, has_year_zero=True), np.int64)


def as_datetime64(ticks: np.ndarray, calendar: str) -> np.ndarray | None:
    """Return the dates that read the same, or None if NumPy lacks one, such as 30 February."""
    if calendar == GREGORIAN:
        return ticks.astype("M8[us]")
    try:
        dates = [datetime.datetime(*_fields(d)) for d in cftime.num2date(ticks, _TICKS, calendar)]
    except ValueError:
        return None
    return np.array(dates, "M8[us]") if all(1678 <= d.year <= 2261 for d in dates) else None


def _fields(date: Any) -> tuple[int, int, int, int, int, int, int]:
    return date.year, date.month, date.day, date.hour, date.minute, date.second, date.microsecond
