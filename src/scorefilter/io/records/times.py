"""The time of each record, and how a DataFrame keeps all that was known about it."""

import datetime
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from scorefilter.errors import InputError, warn
from scorefilter.io.tables.cells import RawTable
from scorefilter.io.tables.columns import find_time, has_index
from scorefilter.io.tables.options import Options, setting
from scorefilter.io.tables.vocabulary import first_entry, texts
from scorefilter.run.naming import bare
from scorefilter.times.dates import is_date
from scorefilter.times.names import date_parts, time_rank
from scorefilter.times.stamps import Stamps

_NOTED = ("unit", "elapsed", "epoch", "calendar")
# pandas copies the attributes at every operation.
_MOST_CLOCK_CHANGES = 500
_SERIALS = 25_569, 54_789  # 1970 and 2050


def time_columns(raw: RawTable, taken: Collection[int], options: Options) -> tuple[int, ...]:
    """Return the columns of the time, if there is one. They are none of those `taken`."""
    names = raw.names or ()
    skipped = set(taken)
    if has_index(raw) and not is_date(first_entry(raw.column(0)[:100])):
        skipped.add(0)  # what selecting rows leaves behind
    own = [k for k, name in enumerate(names) if bare(name) == "time" and k not in taken]
    if len(own) == 1 and is_date(first_entry(raw.column(own[0]))):
        # Records may hold other dates, such as that of an instrument's calibration.
        skipped |= {k for k, name in enumerate(names) if bare(name) not in ("time", "clock")}
        names = tuple("" if time_rank(n) == 0 and k != own[0] else n for k, n in enumerate(names))
    named = raw if options.time_column else replace(raw, names=names or None)
    parts = find_time(named, sorted(skipped), options)
    if len(parts) != 1 or options.time_column is not None:
        return parts
    # In a table, a forgotten part of the time would show as a sensor too many. Here it would not.
    free = ["" if k in taken else name for k, name in enumerate(names)]
    if is_date(first_entry(raw.column(parts[0]))):
        hours = date_parts(free, dated=True)
        days = texts(raw.cells.iloc[:, parts[0]].unique()) if hours else []
        return (
            parts
            if any(re.search(r":\d\d", day.replace("00:00:00", "")) for day in days)
            else parts + hours
        )
    if date_parts(free):
        raise InputError(
            f"{raw.source} has a year, a month and a day beside {raw.label(parts[0])}. Write it "
            f"as 13:45, or set {setting('time_column', raw.name(parts[0]))} if it is the time."
        )
    return parts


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


def as_column(stamps: Stamps) -> Any:
    """Return numbers, durations or dates. Dates in several zones are in UTC."""
    if stamps.elapsed and stamps.unit == "second":
        return pd.to_timedelta(stamps.values, unit="s")
    if stamps.offsets is None:
        return stamps.values
    offsets = np.unique(stamps.offsets)
    lead = datetime.timedelta(microseconds=int(offsets[0]) if len(offsets) == 1 else 0)
    return pd.DatetimeIndex(stamps.values, tz="UTC").tz_convert(datetime.timezone(lead))


def as_notes(stamps: Stamps, column: pd.Series) -> dict[str, Any]:
    """Return what a column cannot say about its times, as plain values."""
    notes = {"dated": stamps.dated, **{key: getattr(stamps, key) for key in _NOTED}}
    if stamps.offsets is not None and str(column.dt.tz) == "UTC" and stamps.offsets.any():
        order = np.argsort(stamps.values, kind="stable")
        changes = order[np.diff(stamps.offsets[order], prepend=np.nan) != 0]
        if len(changes) <= _MOST_CLOCK_CHANGES:
            ticks = stamps.values[changes].astype(np.int64)
            notes["offsets"] = [ticks.tolist(), stamps.offsets[changes].tolist()]
    return notes


def with_notes(stamps: Stamps, notes: Mapping[str, Any]) -> Stamps:
    """Return times with what `as_notes` kept, unless they have since been given another type."""
    if notes.get("dated") != stamps.dated or stamps.elapsed or stamps.values.dtype.kind == "O":
        return stamps
    stamps = replace(stamps, **{key: notes[key] for key in _NOTED if key in notes})
    if "offsets" in notes and stamps.offsets is not None and not stamps.offsets.any():
        ticks, offsets = map(np.array, notes["offsets"])
        latest = np.searchsorted(ticks, stamps.values.astype(np.int64), side="right") - 1
        stamps = replace(stamps, offsets=offsets[latest.clip(0)])
    return stamps
