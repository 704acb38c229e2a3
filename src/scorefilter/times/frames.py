"""Times as a DataFrame's column, with notes that keep all else that was known of them."""

import datetime
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from scorefilter.times.stamps import Stamps

_NOTED = ("unit", "elapsed", "epoch", "calendar")
# pandas copies the attributes at every operation.
_MOST_CLOCK_CHANGES = 500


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
