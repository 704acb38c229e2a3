"""Time zones that are written as an abbreviation, an offset or a name such as Europe/Oslo."""

import re
import zoneinfo
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from scorefilter.times.stamps import Stamps

# The hours by which each leads UTC. IST is left out, since three countries use it.
ABBREVIATIONS = {
    **{"UTC": 0, "GMT": 0, "Z": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1},
    **{"MESZ": 2, "EET": 2, "EEST": 3, "JST": 9, "KST": 9, "AWST": 8, "ACST": 9.5, "ACDT": 10.5},
    **{"AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "NST": -3.5, "NDT": -2.5, "AST": -4},
    **{"ADT": -3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8},
    **{"PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10},
}
# Without another zone beside them, these may as well be China's and Arabia's.
_DOUBTFUL = ({"CST"}, {"AST"})
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+]?)([01]?\d(?:\.\d+)?)(?::?([0-5]\d))?")


def in_zones(local: Stamps, zones: np.ndarray) -> Stamps:
    """Return the instants at which local clocks showed some dates, given (rows,) their zones.

    Raises:
        ValueError: A zone is blank or unknown, or leaves a date ambiguous.
    """
    dated = ~np.isnat(local.values)
    names = sorted(set(zones[dated]))
    if set(map(str.upper, names)) in _DOUBTFUL:
        raise ValueError(f"{names[0]} stands for several zones")
    offsets = np.zeros(len(zones), np.int64)
    for name in names:
        rows = dated & (zones == name)
        offsets[rows] = _lead(name, local.values[rows])
    return replace(local, values=local.values - offsets.astype("m8[us]"), offsets=offsets)


def _lead(zone: str, dates: np.ndarray) -> Any:
    """Return the microseconds by which a zone leads UTC at some local dates."""
    hours = ABBREVIATIONS.get(zone.upper())
    if match := _OFFSET.fullmatch(zone.upper().replace("−", "-")):
        hours = (float(match[2]) + int(match[3] or 0) / 60) * (-1 if match[1] == "-" else 1)
    if hours is not None:
        return round(hours * 3600e6)
    if zone not in zoneinfo.available_timezones():
        raise ValueError(f"the zone {zone!r:.40} is unknown")
    try:
        return Stamps.of(pd.DatetimeIndex(dates).tz_localize(zone, ambiguous="infer")).offsets
    except Exception:  # Its class depends on the version of pandas.
        raise ValueError(f"a time is skipped or repeated by the clocks of {zone}") from None
