"""Calendar months, counted from one date.

A month has passed whenever the date's day and time come round again, and time runs evenly in
between. A month that lacks the day uses its last. Ticks are microseconds since 1970.
"""

from dataclasses import dataclass

import numpy as np

from scorefilter.times.stamps import DAY, GREGORIAN, month_starts

# Stands for the exact middle of each month, where climate files put monthly means.
MIDDLE = 0


@dataclass(frozen=True)
class Months:
    """The count of months since the tick `origin`."""

    origin: int
    calendar: str

    def days(self) -> tuple[int, ...]:
        """Return the days that the origin may stand for: 28 February may be the 28th to 31st."""
        return tuple(d for d in range(31, -1, -1) if self.origin in self._marks(d, np.zeros(1))[0])

    def count(self, ticks: np.ndarray, day: int) -> np.ndarray:
        """Return the months from the origin to each tick."""
        marks, months = self._marks(day, (ticks - self.origin) / self._mean())
        return np.interp(ticks - self.origin, marks - self.origin, months)

    def ticks(self, counts: np.ndarray, day: int) -> np.ndarray:
        """Undo `count`, to the nearest millisecond."""
        marks, months = self._marks(day, counts)
        spans = np.interp(counts.round(11), months, marks - self.origin)
        return self.origin + 1000 * (spans / 1000).round().astype(np.int64)

    def _mean(self) -> float:
        """Return the mean length of a month, over the 400 years in which calendars repeat."""
        return month_starts(np.array([4800]), self.calendar)[0] / 4800

    def _marks(self, day: int, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the ticks at which whole months have passed, and how many, around `counts`."""
        low, high = int(min(counts.min(), 0)) - 3, int(max(counts.max(), 0)) + 5
        starts = month_starts(int(self.origin / self._mean()) + np.arange(low, high), self.calendar)
        own = np.searchsorted(starts, self.origin, "right") - 1
        lengths = np.diff(starts)
        into = np.minimum(day * DAY, lengths) - DAY + self.origin % DAY
        return starts[:-1] + (lengths // 2 if day == MIDDLE else into), np.arange(len(into)) - own


@dataclass(frozen=True)
class EqualDays:
    """Months as filters stored in the first format count them: every day is 1/31 of one."""

    origin: int
    month_ends: bool

    def count(self, ticks: np.ndarray, day: int) -> np.ndarray:
        return self._position(ticks) - self._position(np.array([self.origin]))

    def ticks(self, counts: np.ndarray, day: int) -> np.ndarray:
        position = self._position(np.array([self.origin])) + counts
        whole = np.floor(position + 1e-9).astype(np.int64)
        start, end = (month_starts(months, GREGORIAN) for months in (whole, whole + 1))
        ticks = start + 1000 * np.rint((position - whole) * 31 * DAY / 1000).astype(np.int64)
        return np.where(ticks < end, ticks, end - DAY) - self.month_ends * DAY

    def _position(self, ticks: np.ndarray) -> np.ndarray:
        dates = (ticks + self.month_ends * DAY).astype("M8[us]")
        months = dates.astype("M8[M]")
        return months.astype(np.int64) + (dates - months) / np.timedelta64(31, "D")
