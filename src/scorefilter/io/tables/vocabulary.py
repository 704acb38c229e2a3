"""What a cell or a column's name looks like."""

import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

from scorefilter.geometry.cf import LATITUDE, LONGITUDE
from scorefilter.run.naming import bare
from scorefilter.times.dates import DURATION, is_date

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none", "nil"}
    | {"missing", "-", "--", "---", "–", "—", "?", "."}
)

# NOAA's buoys write this. It is missing only among numbers, since it also heads their months.
BUOY_GAP = "MM"

VALUE_NAMES = ("value", "values", "reading", "measurement", "observation", "obs_value")
# `sigma` is not among them, since it is also a vertical coordinate.
ERROR_NAMES = ("error", "errors", "std", "sd", "obs_std", "obs_error", "standard_error")
SPHERE = (LATITUDE, LONGITUDE)
POSITIONS = (*SPHERE, ("depth",), ("z",), ("y",), ("x",))

_NUMERAL = re.compile(
    r"[-+−(]?(?:[.,]?\d(?:[\d.,:'’\s]*\d)?\.?(?:[ed][-+−]?\d+)?|inf|infinity|∞)[-)%]?", re.I
)


def is_missing(cell: object) -> bool:
    return cell.strip().lower() in MISSING if isinstance(cell, str) else pd.isna(cell) is True


def is_datum(cell: object) -> bool:
    """Return whether a cell is meant as a number or a date, though it may be a wrong one."""
    if not isinstance(cell, str):
        return True
    return bool(_NUMERAL.fullmatch(cell.strip()) or is_date(cell) or DURATION.match(cell))


def is_word(cell: object) -> bool:
    return not is_missing(cell) and not is_datum(cell)


def first_entry(column: Iterable[Any]) -> Any:
    return next((cell for cell in column if not is_missing(cell)), None)


def texts(column: Iterable[Any]) -> list[str]:
    return ["" if is_missing(cell) else str(cell).strip() for cell in column]


def header(name: object) -> str:
    """Return a folded name without a unit in brackets: "Station ID (WMO)" gives "station_id"."""
    return re.sub(r"[ -]", "_", bare(name))
