"""From the numbers or dates in users' tables to the model's time t, and back."""

from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from scorefilter.errors import InputError
from scorefilter.numerics import checks

if TYPE_CHECKING:
    from scorefilter.models.model import Model

SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800}
MONTHS = {"month": 1, "year": 12}
UNITS = ", ".join([*SECONDS, *MONTHS])
DAY = np.timedelta64(1, "D")


def stamp(name: str, time: Any) -> np.ndarray:
    """Return a number, a date or an ISO date string as an array of one time."""
    if getattr(time, "shape", None) == () and not isinstance(time, np.datetime64):
        time = time[()] if isinstance(time, np.ndarray) else time.item()
    if isinstance(time, Real):
        return np.array([checks.number(name, time)])
    try:
        date = pd.to_datetime([time], format="ISO8601", utc=True).tz_localize(None)
        if not date.hasnans:
            return date.to_numpy().astype("M8[us]")
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a number or a date like 2024-01-31, not {time!r:.60}.")


@dataclass(frozen=True)
class Clock:
    """Turns the times in tables into the model's t.

    Attributes:
        start: The t at which the prior holds.
        origin: For dates, the date that stands at t = `offset`.
        month_ends: Whether the dates are the last days of months, which are whole months apart.
    """

    start: float
    origin: np.datetime64 | None = None
    offset: float = 0.0
    unit: str = "day"
    month_ends: bool = False

    @classmethod
    def of(cls, model: "Model", times: np.ndarray | None) -> "Clock":
        """Return the clock for observations at `times`. With dates, the prior stands at t = 0."""
        given = None if model.start_time is None else stamp("start_time", model.start_time)
        known = [part for part in (given, times) if part is not None]
        if len({part.dtype.kind == "M" for part in known}) > 1:
            raise InputError(
                f"start_time is {model.start_time}, and the first observation is at {known[1][0]}. "
                "Give both as dates, or both as numbers."
            )
        if not known:
            return cls(0.0)
        offset = model.dt if given is None else 0.0
        if known[0].dtype.kind != "M":
            return cls(float(known[0][0]) - offset)
        dates = np.concatenate([part.astype("M8[us]") for part in known])
        ends = bool((dates.astype("M8[M]") != (dates + DAY).astype("M8[M]")).all())
        return cls(0.0, dates[0], offset, model.time_unit or "day", ends)

    def regular(self, dt: float, counts: np.ndarray) -> np.ndarray:
        """Return t after these numbers of intervals, with 3 × 0.1 as 0.3, as users expect."""
        times = self.start + dt * counts
        return np.where((dt > 1e-4) & (np.abs(times) < 1e3), times.round(12), times)

    def after(self, last: float, dt: float) -> float:
        """Return t one interval after `last`, without the drift of repeated addition."""
        count = round((last - self.start) / dt)
        here, then = self.regular(dt, np.array([count, count + 1])).tolist()
        return then if here == last or last == self.start else last + dt

    def numbers(self, times: np.ndarray, source: str) -> np.ndarray:
        """Return t for each of the numbers or dates."""
        if (times.dtype.kind == "M") != (self.origin is not None):
            raise InputError(
                f"{source} and the observations must both have dates, or both numbers."
            )
        if self.origin is None:
            return times.astype(np.float64)
        # In microseconds, since a span of nanoseconds overflows at 292 years.
        dates = times.astype("M8[us]")
        if self.unit in SECONDS:
            return self.offset + (dates - self.origin) / np.timedelta64(SECONDS[self.unit], "s")
        return self.offset + (self._months(dates) - self._months(self.origin)) / MONTHS[self.unit]

    def labels(self, times: np.ndarray) -> np.ndarray:
        """Undo `numbers`. A day that its month lacks, such as 30 February, becomes its last."""
        if self.origin is None:
            return times
        if self.unit in SECONDS:
            return self.origin + _span((times - self.offset) * SECONDS[self.unit] * 1e6)
        position = self._months(self.origin) + (times - self.offset) * MONTHS[self.unit]
        whole = np.floor(position + 1e-9).astype(np.int64)
        month, following = (m.astype("M8[M]").astype("M8[us]") for m in (whole, whole + 1))
        dates = month + _span(((position - whole) * 31 * SECONDS["day"]).round(3) * 1e6)
        return np.where(dates < following, dates, following - DAY) - self.month_ends * DAY

    def _months(self, dates: Any) -> Any:
        """Return calendar months since 1970, in which every day counts 1/31."""
        dates = dates + self.month_ends * DAY
        months = dates.astype("M8[M]")
        return months.astype(np.int64) + (dates - months) / (31 * DAY)


def _span(microseconds: np.ndarray) -> np.ndarray:
    return microseconds.round().astype(np.int64).astype("m8[us]")
