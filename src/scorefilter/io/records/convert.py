"""A raw table to a DataFrame of records, with each column in its own type."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from scorefilter.errors import InputError
from scorefilter.io.records.roles import LABELS, Request, find_roles
from scorefilter.io.tables.cells import RawTable
from scorefilter.io.tables.columns import find_record_time, has_index
from scorefilter.io.tables.numbers import decimal_mark, to_numbers
from scorefilter.io.tables.options import Options, setting
from scorefilter.io.tables.spellings import one_spelling
from scorefilter.io.tables.times import (
    in_range,
    number_unit,
    question_order,
    question_serials,
    written_times,
)
from scorefilter.io.tables.vocabulary import first_entry, is_word
from scorefilter.times.frames import as_column, as_notes, with_notes
from scorefilter.times.stamps import Stamps

_WHOLE = re.compile(r"\s*[-+]?\d{1,18}\s*")


def convert(
    raw: RawTable, request: Request, options: Options, notes: Mapping[str, Any]
) -> tuple[pd.DataFrame, Stamps | None]:
    """Return the records and their times. `notes` are those of an earlier reading."""
    roles = find_roles(raw, request)
    parts = find_record_time(raw, [k for role, k in roles.items() if role != "time"], options)
    roles = {role: k for role, k in roles.items() if role != "time"}
    if parts and parts[0] in roles.values():
        raise InputError(f"{raw.source}: {raw.label(parts[0])} is not a time. Choose another.")
    numeric = {r: roles[r] for r in request.names if r in roles and r not in LABELS}
    stamps = raw.stamps or (written_times(raw, parts, options) if parts else None)
    counted = parts[:1] if stamps is None else ()
    options = _with_mark(raw, [*counted, *numeric.values()], options)
    columns: dict[str, Any] = {r: to_numbers(raw, [k], options)[:, 0] for r, k in numeric.items()}

    for time in counted:
        numbers = to_numbers(raw, [time], options, first_is_time=True)[:, 0]
        stamps = Stamps(numbers, unit=number_unit(raw, time))
        question_serials(raw, time, stamps, options)
    if stamps is not None:
        stamps = with_notes(in_range(stamps, raw.fault(parts[:1])), notes)
    if len(rows := _filled_rows(raw, parts, stamps, columns)) < len(raw.cells):
        raw, stamps = raw.take(rows), stamps and stamps[rows]
        columns = {role: column[rows] for role, column in columns.items()}
    if stamps is not None:
        question_order(raw, parts[0], stamps, np.arange(len(rows)), options)
        given = raw.cells.iloc[:, parts[0]]
        typed = len(parts) == 1 and given.dtype.kind in "Mm"
        columns = {"time": given.array if typed else as_column(stamps), **columns}

    places = {role: c for role, c in columns.items() if role not in ("value", "error")}
    for role in [role for role in LABELS if role in roles]:
        # One place has one reading of each field at a time, and so has one station.
        keys = places if role == "field" else {"time", "field"} & columns.keys()
        occasions = {key: columns[key] for key in keys}
        names = one_spelling(raw.source, raw.cells.iloc[:, roles[role]], occasions, role == "field")
        columns[role] = np.where(names == "", np.nan, names)
    _check(raw, roles, columns)
    order = (*places, "field", "value", "error", "station")
    columns = {role: columns[role] for role in order if role in columns}
    columns |= _other_columns(raw, roles, parts, [*columns], options)
    frame = pd.DataFrame(columns, index=pd.RangeIndex(len(rows)))
    if stamps is not None:
        frame.attrs["time"] = as_notes(stamps, frame["time"])
    return frame, stamps


def _with_mark(raw: RawTable, indices: Sequence[int], options: Options) -> Options:
    """Settle the decimal mark for all columns, since any of them may be what reveals it."""
    written = (raw.column(k) for k in indices if raw.cells.dtypes.iloc[k].kind == "O")
    marks = (decimal_mark(column) for column in written)
    return replace(options, decimal=options.decimal or next(filter(None, marks), None))


def _filled_rows(
    raw: RawTable, parts: Sequence[int], stamps: Stamps | None, numbers: Mapping[str, np.ndarray]
) -> np.ndarray:
    """Return the rows that have a time, if there are times. The others must have no value."""
    if stamps is None:
        return np.arange(len(raw.cells))
    timeless = pd.isna(stamps.values)
    for column in [numbers["value"]] if "value" in numbers else numbers.values():
        for row in np.flatnonzero(timeless & ~np.isnan(column))[:1]:
            raise raw.error(row, parts[0], "the time is missing. Fill it in, or delete the row.")
    return np.flatnonzero(~timeless)


def _check(raw: RawTable, roles: Mapping[str, int], columns: Mapping[str, Any]) -> None:
    valued = ~np.isnan(columns["value"]) if "value" in columns else True
    if "error" in columns:
        for row in np.flatnonzero((columns["error"] < 0) & valued)[:1]:
            code = setting("missing", f"{columns['error'][row]:g}")
            problem = f"is not a standard deviation. Correct it, or if it is a code, set {code}."
            raise raw.fault([roles["error"]])(row, problem)
    if "field" in columns and not (blank := pd.isna(columns["field"])).all():
        for row in np.flatnonzero(blank & valued)[:1]:
            raise raw.error(row, roles["field"], "the field is missing. Fill it in.")


def _other_columns(
    raw: RawTable, roles: Mapping[str, int], parts: Sequence[int], used: list[str], options: Options
) -> dict[str, Any]:
    renamed = {index: role for role, index in roles.items()}
    skipped = {*parts, *(roles[role] for role in used if role in roles)}
    if has_index(raw) and not is_word(first_entry(raw.column(0)[:100])):
        skipped.add(0)
    others: dict[str, Any] = {}
    for index in sorted(set(range(raw.width)) - skipped):
        name = renamed.get(index) or raw.name(index)
        # The table's own `value` gives way to the column that was chosen in its place.
        while name.casefold() in used or name in others:
            name = f"other_{name}"
        others[name] = _other(raw, index, options)
    return others


def _other(raw: RawTable, index: int, options: Options) -> Any:
    """Return numbers where a column holds nothing else. Any such column may be a position."""
    given = raw.cells.iloc[:, index]
    if given.dtype.kind in "fiu" and options.missing and not np.isinf(given).any():
        numbers = to_numbers(raw, [index], options)[:, 0]
        return given.mask(np.isnan(numbers)).array
    if given.dtype.kind != "O":
        return given.array
    try:
        codes, distinct = pd.factorize(given, use_na_sentinel=False)
    except TypeError:  # cells such as lists
        return given.array
    cells = np.asarray(distinct, object)
    try:
        few = replace(raw, cells=pd.DataFrame({0: cells}), names=(raw.name(index),))
        numbers = to_numbers(few, [0], options)[:, 0]
    except InputError:
        if raw.lines is None:
            return given.array
        words = [(cell.strip() or np.nan) if isinstance(cell, str) else cell for cell in cells]
        return np.array(words, object)[codes]
    if not np.isnan(numbers).any() and all(_WHOLE.fullmatch(str(cell)) for cell in cells):
        return np.array([int(cell) for cell in cells], np.int64)[codes]
    return numbers[codes]
