"""Warn where a table that is read as fixed sensors holds what only records can use."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from scorefilter.errors import warn
from scorefilter.geometry.cf import axis_of
from scorefilter.io.tables.cells import RawTable, listing
from scorefilter.io.tables.vocabulary import ERROR_NAMES, POSITIONS, first_entry, header, texts
from scorefilter.netcdf.values import is_error, named_in

AS_RECORDS = "To read it as records, give the model a geometry and no sensors (see read_records)."
_PLACES = {name for names in POSITIONS for name in names}
_MOST_COLUMNS = 100


def is_like_records(raw: RawTable) -> bool:
    """Return whether a table has `value` beside an error or a position."""
    names = set(map(header, (raw.names or ())[:_MOST_COLUMNS]))
    return "value" in names and bool(names & {*ERROR_NAMES, *_PLACES})


def question_columns(
    raw: RawTable, used: Collection[int], sensors: np.ndarray, errors: bool = True
) -> None:
    """Warn of unused errors, and of unused positions that differ among the rows of one sensor.

    Shapes: `sensors` is (rows,), and is equal in rows that should have one position.
    """
    lost = []
    for index, name in enumerate((raw.names or ())[:_MOST_COLUMNS]):
        if index in used or raw.groups:
            continue
        if header(name) in ERROR_NAMES and errors and first_entry(raw.column(index)) is not None:
            lost.append(name)
        elif header(name) in _PLACES:
            cells = pd.DataFrame({"sensor": sensors, "at": texts(raw.column(index))})
            cells = cells[cells["at"] != ""].drop_duplicates()
            numbers = pd.to_numeric(cells["at"], errors="coerce").astype(object)
            cells = cells.assign(at=numbers.where(numbers.notna(), cells["at"])).drop_duplicates()
            lost += [name] * bool(cells["sensor"].duplicated().any())
    _warn(raw.source, lost)


def question_variables(
    data: xr.Dataset, arrays: Sequence[xr.DataArray], time: object, source: str
) -> None:
    """Warn of the standard errors of some variables, and of positions that change with time."""
    helpers = {name for a in arrays for name in named_in(a, "ancillary_variables")}
    lost = [name for name in sorted(helpers) if name in data and is_error(data[name])]
    for name, place in arrays[0].coords.items():
        if time in place.dims and place.ndim < 3 and axis_of(name, place.attrs) in ("lat", "lon"):
            lost += [str(name)] * bool((place.max([time]) > place.min([time])).any())
    _warn(source, lost)


def _warn(source: str, lost: Sequence[str]) -> None:
    if lost:
        warn(
            f"{source} is read as fixed sensors, which leaves out its errors or changing positions "
            f"({listing(lost)}). {AS_RECORDS} Otherwise drop those columns."
        )
