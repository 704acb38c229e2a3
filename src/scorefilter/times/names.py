"""The names that mean a time, a part of a date, or a unit of time."""

import re
from collections.abc import Sequence

from scorefilter.numerics.names import fold, stem
from scorefilter.times.stamps import unit_of

# A lower rank wins: beside `time`, a column `T` is a temperature and `step` is a counter.
_TIME_RANKS = {
    **dict.fromkeys(("time", "times", "date", "dates", "datetime", "timestamp", "datum"), 0),
    **dict.fromkeys(("t", "year", "years", "yr"), 1),
    **dict.fromkeys(("step", "steps", "timestep", "day", "days", "hour", "hours", "seconds"), 2),
}
ZONE_NAME = re.compile(r"(tz|time_?zone)(_(cd|code|name|offset))?|(utc|gmt)_?offset")
HOURS = ("hour", "hh", "hr")
_DATE_PARTS = (
    ("year", "yyyy", "yy", "yr"),
    ("month", "mon", "mo", "mm"),
    ("day", "dd", "dy"),
    HOURS,
    ("minute", "min", "mn", "mi", "mm"),
    ("second", "sec", "ss"),
)


def time_unit(name: object) -> str | None:
    """Return the unit that the name of a time column states, as "Time (min)" and "hours" do."""
    word = re.split(r"[\s_/(\[]+", fold(name).rstrip(")] "))[-1]
    return "year" if word in ("yr", "yrs") else unit_of(word)


def date_parts(names: Sequence[object], dated: bool = False) -> tuple[int, ...]:
    """Return the columns of a year, a month and a day, and of any hour, minute and second.

    If the table is `dated` by another column, return only those of the time of day.
    """
    words = [stem(name) for name in names[:100]]
    parts: list[int] = []
    for spellings in _DATE_PARTS[3 * dated :]:
        found = [k for word in spellings for k in range(len(words)) if words[k] == word]
        if not (found := [k for k in found if k not in parts]):
            break
        # After the hour, `mm` is the minute, and `min` may be a minimum unless it comes next.
        if "minute" in spellings and words[found[0]] in ("min", "mm") and found[0] != parts[-1] + 1:
            break
        parts.append(found[0])
    return tuple(parts) if len(parts) >= 3 or dated else ()


def time_rank(name: object) -> int | None:
    """Return how surely a name means time, from 0 (surest) to 2, or None if it does not."""
    return _TIME_RANKS.get(re.sub(r"[ _/.-]", "", stem(name)))
