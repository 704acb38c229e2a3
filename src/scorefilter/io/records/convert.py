"""A raw table to a DataFrame of records, with each column in its own type."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from scorefilter.errors import InputError
from scorefilter.io.records.roles import LABELS, Request, find_roles
from scorefilter.io.records.units import error_factor, unit_in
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
from scorefilter.io.tables.vocabulary import first_entry, header, is_missing, is_word, texts
from scorefilter.times.frames import as_column, as_notes, with_notes
from scorefilter.times.names import time_rank
from scorefilter.times.stamps import Stamps

_WHOLE = re.compile(r"\s*[-+]?(?:0|[1-9]\d{0,17})\s*")
# As a number, 01001 would lose its zero, and a long code its last digits.
_CODE = re.compile(r"\s*(?:0\d+|\d{16,})\s*")
_IDENTIFIER = re.compile(r"(.*_)?(id|code|name|no|number)")


def convert(
    raw: RawTable, request: Request, options: Options, notes: Mapping[str, Any]
) -> tuple[pd.DataFrame, Stamps | None, dict[str, int]]:
    """Return the records, their times, and where each column was, given any earlier `notes`."""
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
        typed &= stamps.offsets is None or isinstance(given.dtype, pd.DatetimeTZDtype)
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
    if {"value", "error"} <= columns.keys():
        columns["error"] *= error_factor(*(unit_in(raw, roles[r]) for r in ("error", "value")))
    others = _other_columns(raw, roles, parts, [*columns])
    columns |= {name: _other(raw, index, options) for name, index in others.items()}
    frame = pd.DataFrame(columns, index=pd.RangeIndex(len(rows)))
    if stamps is not None:
        frame.attrs["time"] = as_notes(stamps, frame["time"])
    return frame, stamps, numeric | others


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
    raw: RawTable, roles: Mapping[str, int], parts: Sequence[int], used: list[str]
) -> dict[str, int]:
    """Return the columns without a role, by the names that they are kept under."""
    renamed = {index: role for role, index in roles.items()}
    skipped = {*parts, *(roles[role] for role in used if role in roles)}
    if has_index(raw) and not is_word(first_entry(raw.column(0)[:100])):
        skipped.add(0)
    others: dict[str, int] = {}
    for index in sorted(set(range(raw.width)) - skipped):
        name = renamed.get(index) or raw.name(index)
        # The table's own `value` gives way to the column that was chosen in its place.
        while name.casefold() in used or name in others:
            name = f"other_{name}"
        others[name] = index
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
    whole = all(_WHOLE.fullmatch(str(cell)) for cell in cells)
    if whole or not _are_identifiers(cells, raw.name(index)):
        few = replace(raw, cells=pd.DataFrame({0: cells}), names=(raw.name(index),))
        with suppress(InputError):
            numbers = to_numbers(few, [0], options)[:, 0]
            if whole and not np.isnan(numbers).any():
                numbers = np.array([int(cell) for cell in cells], np.int64)
            return numbers[codes]
    if raw.lines is None:
        return given.array
    tidy = [(cell.strip() or np.nan) if isinstance(cell, str) else cell for cell in cells]
    return np.array(tidy, object)[codes]


def is_measured(sample: RawTable, index: int) -> bool:
    """Return whether a column without a role holds quantities, to judge by some of its rows."""
    name = sample.name(index)
    decimals = any("." in cell or "," in cell for cell in texts(sample.column(index)))
    return (decimals or time_rank(name) is not None) and not _IDENTIFIER.fullmatch(header(name))


def _are_identifiers(cells: np.ndarray, name: str) -> bool:
    """Return whether cells that may look like numbers would lose their meaning as such."""
    words = [cell for cell in cells if isinstance(cell, str) and not is_missing(cell)]
    if any(map(_CODE.fullmatch, words)):
        return True
    # Under such a name, 12E3 is not 12000, and 1.10 is not 1.1.
    named = _IDENTIFIER.fullmatch(header(name)) is not None
    return named and not all(_WHOLE.fullmatch(word.removesuffix(".0")) for word in words)
