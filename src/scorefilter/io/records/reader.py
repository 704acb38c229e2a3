"""The entry points, which send each source through the readers of tables."""

import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from scorefilter.errors import InputError
from scorefilter.geometry.base import Geometry
from scorefilter.io.records.convert import convert, is_measured
from scorefilter.io.records.ioda import read_ioda
from scorefilter.io.records.obs_seq import read_obs_seq
from scorefilter.io.records.points import from_points
from scorefilter.io.records.roles import LABELS, NotRecords, Request, find_roles
from scorefilter.io.records.units import Declared, converted, with_notes
from scorefilter.io.tables.cells import RawTable
from scorefilter.io.tables.options import Options
from scorefilter.io.tables.reader import read_raw
from scorefilter.io.tables.vocabulary import POSITIONS
from scorefilter.numerics.names import fold
from scorefilter.times.stamps import Stamps


@dataclass(frozen=True)
class RecordTable:
    """Records in the order of their source.

    Attributes:
        frame: What `read_records` returns, with a RangeIndex.
        stamps: The time of each row, if there is one.
        source: What to call the table in messages.
        declared: What it says of its units.
    """

    frame: pd.DataFrame
    stamps: Stamps | None
    source: str
    declared: Declared

    def in_units_of(self, geometry: Geometry, values: bool = True) -> pd.DataFrame:
        """Return the frame with its positions, and its `values` too, in a geometry's units."""
        return converted(self.frame, self.declared, geometry, self.source, values)


def read_records(
    source: Any,
    *,
    columns: Mapping[str, str] | None = None,
    time_column: str | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    sheet: str | int | None = None,
    blank_rows: str | None = None,
    fields: Mapping[str | int, str | None] | None = None,
) -> pd.DataFrame:
    """Return a DataFrame with one row an observation, in the order of the source.

    Its columns are `time`, the position, `field`, `value`, `error` (a standard deviation) and
    `station`, as far as the source has them, and then all its others.

    Args:
        source: Anything with named columns that `read_table` takes, CF point data, an IODA
            file, or DART's obs_seq.
        columns: The source's own names for columns, as in `{"value": "WTMP"}`.
        time_column: The column of times, where neither its name nor its dates reveal it.
        missing: A code, or a list of codes, that stands for a missing number, such as -999.
        encoding: The encoding of a text file that has no byte-order mark.
        decimal: The decimal mark, "point" or "comma".
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2024.
        sheet: The name of a workbook's sheet, or its number from 1.
        blank_rows: Has no effect, since blank rows among records are always skipped.
        fields: The field that each of the source's own names stands for, as in
            `{"ARGO_TEMPERATURE": "temp"}`. None drops those records. A number means a `kind`.

    Raises:
        InputError: The source is wrong, ambiguous or too large.
    """
    table = load_records(
        source,
        columns=columns,
        time_column=time_column,
        missing=missing,
        encoding=encoding,
        decimal=decimal,
        date_order=date_order,
        sheet=sheet,
        blank_rows=blank_rows,
        fields=fields,
    )
    assert table is not None
    table.frame.attrs |= table.declared.notes(table.frame)
    return table.frame


def load_records(
    source: Any,
    *,
    columns: Mapping[str, str] | None = None,
    positions: Sequence[Sequence[str]] = (),
    required: bool = True,
    needs_value: bool = True,
    fields: Any = None,
    **read_options: Any,
) -> RecordTable | None:
    """Return the records of a source, with their times.

    Args:
        positions: For each axis, the names that its column may go by. The column must hold
            numbers, and takes the first name. Unset: `lat`, `lon`, `depth`, `z`, `y` and `x`.
        required: If False, return None for a source that lacks `value` or a position.
        needs_value: If False, accept a schedule of times and positions that has no values.
    """
    if not required and not (_has_names(source) and isinstance(columns or {}, Mapping)):
        return None
    if not isinstance(columns or {}, Mapping):
        raise InputError(
            f"For records, columns says which column is which, as in "
            f'columns={{"value": "WTMP"}}, and cannot be {columns!r:.60}.'
        )
    renames = {str(role): str(own) for role, own in (columns or {}).items()}
    request = Request(renames, positions or POSITIONS, required, needs_value)
    # A header in a comment is recognised by the first name in `columns`.
    options = Options(**read_options, columns=[request.renamed.get("value", "value")])
    notes = source.attrs.get("time") if isinstance(source, pd.DataFrame) else None
    notes = notes if isinstance(notes, dict) and "time" in source.columns else {}
    named = request.renamed.get("time") or options.time_column or ("time" if notes else None)
    options = replace(options, time_column=named)

    try:
        raw = _read(source, request, options)
    except NotRecords:
        if required:
            raise
        return None
    if raw.unit == "record":  # its variables have their roles already
        request = replace(request, columns={})
        options = replace(
            options, time_column="time" if raw.stamps or (named and raw.timed is None) else None
        )
    units = source.attrs.get("units") if isinstance(source, pd.DataFrame) else None
    noted = isinstance(units, dict) and units.keys() == {"columns", "fields"}
    raw = with_notes(raw, units) if noted and units else raw
    frame, stamps, origins = convert(raw, request, options, notes)
    table = RecordTable(frame, stamps, raw.source, Declared.of(raw, frame, origins, noted))
    return table if fields is None else _renamed(table, fields)


def _renamed(table: RecordTable, fields: Any) -> RecordTable:
    """Return the records with their fields renamed, and without those that become None."""
    frame = table.frame
    if not isinstance(fields, Mapping) or "field" not in frame:
        raise InputError(
            f"fields renames what the column field of {table.source} holds. Give it that column, "
            'and a dictionary such as {"ARGO_TEMPERATURE": "temp"}.'
        )
    wanted = {fold(own): name for own, name in fields.items()}
    names = frame["field"].to_numpy(object, copy=True)
    kept = np.ones(len(frame), bool)
    for column in (name for name in ("field", "kind") if name in frame):
        codes, labels = pd.factorize(frame[column])
        for code, label in enumerate(map(fold, labels)):
            if label in wanted:
                names[codes == code] = str(wanted[label])
                kept[codes == code] = wanted[label] is not None
    frame = frame.assign(field=names)[kept].reset_index(drop=True)
    declared = replace(table.declared, values=table.declared.values[kept])
    return RecordTable(frame, table.stamps and table.stamps[kept], table.source, declared)


def _has_names(source: Any) -> bool:
    if isinstance(source, list | tuple):
        return bool(source) and isinstance(source[0], Mapping | pd.Series)
    named = str | os.PathLike | Mapping | pd.DataFrame | pd.Series | xr.DataArray
    return isinstance(source, named) or bool(getattr(getattr(source, "dtype", None), "names", None))


def _read(source: Any, request: Request, options: Options) -> RawTable:
    def preview(sample: RawTable) -> list[int]:
        roles = {k: role for role, k in find_roles(sample, request).items()}
        # Any other column without decimals may hold identifiers, such as 01001.
        return [
            k
            for k in range(sample.width)
            if (roles[k] not in LABELS if k in roles else is_measured(sample, k))
        ]

    def special(path: Path, name: str) -> RawTable | None:
        data = read_ioda(path, name)
        return (
            read_obs_seq(path, name) if data is None else from_points(request, data, name, options)
        )

    empty = isinstance(source, list | tuple | dict | pd.DataFrame) and not [*source]
    if empty and request.required:  # No records, and so no columns either.
        source = pd.DataFrame(columns=[*{"value", "error", *request.columns.values()}])
    if isinstance(source, dict):
        if not request.required:
            find_roles(RawTable("the dictionary", pd.DataFrame(), tuple(map(str, source))), request)
        if source and not any(map(pd.api.types.is_list_like, source.values())):
            source = [source]  # one record
    # A file that turns out to be a plain table is read again, and warns then.
    holding = not request.required and isinstance(source, str | os.PathLike)
    with (
        warnings.catch_warnings(record=True, action="always") if holding else nullcontext() as held
    ):
        raw = read_raw(source, options, partial(from_points, request), preview, special)
    find_roles(raw, replace(request, columns={}) if raw.unit == "record" else request)
    for warning in held or ():
        warnings.warn(warning.message, stacklevel=2)
    return raw
