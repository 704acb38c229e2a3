"""A raw table to a checked Table."""

import numpy as np
import pandas as pd

from scorefilter.errors import InputError, warn
from scorefilter.io.tables.cells import RawTable, listing
from scorefilter.io.tables.columns import check_count, find_time, find_zone, has_index, locate
from scorefilter.io.tables.logs import log_columns, sensor_names, widen
from scorefilter.io.tables.numbers import to_numbers
from scorefilter.io.tables.omissions import AS_RECORDS, is_like_records, question_columns
from scorefilter.io.tables.options import Options, setting
from scorefilter.io.tables.times import (
    in_range,
    number_unit,
    question_order,
    question_serials,
    written_times,
)
from scorefilter.io.tables.vocabulary import is_datum, is_word
from scorefilter.run.table import Table
from scorefilter.times.names import time_rank
from scorefilter.times.stamps import Stamps


def select(raw: RawTable, options: Options) -> Table:
    """Return the chosen columns as numbers, with their times."""
    if raw.lines is not None and not len(raw.cells):
        raise InputError(f"{raw.source} has no rows of numbers under its header. Check the export.")
    if 0 in raw.cells.shape:
        raise InputError(f"{raw.source} has no values. Give at least one row and one column.")
    if (log := log_columns(raw, options)) is not None:
        parts, sensor, value = log
        labels = sensor_names(raw, parts, sensor, options)
        table = widen(raw, labels, sensor, *_timed(raw, parts, [value], options), options)
        question_columns(raw, {*parts, sensor, value}, labels)
        return table
    chosen = locate(raw, options.columns) if options.columns else []
    parts = _yearly(raw, find_time(raw, chosen, options), options)
    time = parts[0] if parts else None
    if len(set(chosen)) < len(chosen):
        raise InputError(f"columns names a column of {raw.source} twice. Name each one once.")
    indices = [index for index in chosen if index != time]
    if not chosen:
        skipped = {*parts, find_zone(raw, parts)}
        if has_index(raw) and raw.timed is not False:
            skipped.add(0)
        indices = [index for index in range(raw.levels, raw.width) if index not in skipped]
        indices = _without_remarks(raw, indices, options.expected)
    try:
        check_count(raw, indices, time, options)
    except InputError as error:
        raise InputError(f"{error} {AS_RECORDS}") if is_like_records(raw) else error from None
    if not chosen and options.expected and is_like_records(raw) and len(indices) > 1:
        warn(
            f"{raw.source} looks like records, but each of {listing([*map(raw.name, indices)])} is "
            f"read as a sensor. {AS_RECORDS} Otherwise name the sensors in columns."
        )
    if not chosen:
        question_columns(raw, {*parts, *indices}, np.zeros(len(raw.cells)))
    names = None if raw.names is None else tuple(raw.names[i] or str(i + 1) for i in indices)
    axes = raw.axes if indices == list(raw.numbered) else None

    if time is None:
        values = to_numbers(raw, indices, options)
        like_log = names is None and not chosen and raw.width == 3 and indices == [0, 2]
        if like_log and (np.diff(values[:, 0]) >= 0).all():
            warn(f"{raw.source} is read as two sensors. If it is a log, head it time,sensor,value.")
        values = _with_blank_rows(raw, values, options)
        return Table(values, None, names, raw.source, axes)
    rows, stamps, values = _timed(raw, parts, indices, options)
    if chosen and is_like_records(raw):
        times = pd.factorize(stamps.values)[0]
        question_columns(raw.take(rows), {*parts, *indices}, times, errors=False)
    _question_repeats(raw, rows, stamps.values, values, {*parts, *indices})
    places = rows.argsort().argsort() if (np.diff(rows) < 0).any() else None
    return Table(values, stamps.values, names, raw.source, axes, stamps, places)


def _yearly(raw: RawTable, parts: tuple[int, ...], options: Options) -> tuple[int, ...]:
    """Return the year alone if each row has its own, and the month and day are no part of it."""
    if len(parts) < 3 or time_rank(raw.name(parts[0])) is None or len(raw.cells) < 2:
        return parts
    years, *others = raw.cells.iloc[:, list(parts)].nunique()
    quantities = raw.width == len(parts) or options.expected == raw.width - 1
    return parts[:1] if years == len(raw.cells) and (quantities or max(others) == 1) else parts


def _timed(
    raw: RawTable, parts: tuple[int, ...], indices: list[int], options: Options
) -> tuple[np.ndarray, Stamps, np.ndarray]:
    """Return the rows that have a time, in the order of time, with their times and values."""
    time, stamps = parts[0], raw.stamps or written_times(raw, parts, options)
    if stamps is None:
        # Read together, because either may be what reveals the decimal mark.
        both = to_numbers(raw, [time, *indices], options, first_is_time=True)
        stamps, values = Stamps(both[:, 0], unit=number_unit(raw, time)), both[:, 1:]
        question_serials(raw, time, stamps, options)
    else:
        values = to_numbers(raw, indices, options)
    stamps = in_range(stamps, raw.fault([time]))
    timeless = pd.isna(stamps.values)
    faulty = timeless & ~np.isnan(values).all(axis=1)
    if faulty.any() or timeless.all():
        raise raw.error(
            faulty.argmax(), time, "the time is missing. Fill it in, or delete the row."
        )
    rows = np.flatnonzero(~timeless)
    if disorder := question_order(raw, time, stamps, rows, options):
        warn(f"{disorder} The rows were sorted by time.")
    rows = rows[np.argsort(stamps.values[rows], kind="stable")]
    return rows, stamps[rows], values[rows]


def _question_repeats(
    raw: RawTable, rows: np.ndarray, times: np.ndarray, values: np.ndarray, used: set[int]
) -> None:
    """Warn where rows with one time may come from different stations, or be copies."""
    at = np.flatnonzero(times[1:] == times[:-1])
    first, second = rows[at], rows[at + 1]
    for index in sorted(set(range(min(raw.width, 100))) - used) if at.size else ():
        labels = raw.column(index).astype(str)
        if is_word(labels[first[0]]) and (labels[first] != labels[second]).all():
            warn(
                f"{raw.source} has rows with one time that differ in {raw.label(index)}, and all "
                "are read as the same sensors. If they are not, give each its own column."
            )
            return
    a, b = values[at], values[at + 1]
    copies = np.isclose(a, b, 0, 0, equal_nan=True).all(1) & ~np.isnan(a).all(1)
    for k in np.flatnonzero(copies)[:1]:
        warn(
            f"{raw.source}, {raw.place(second[k])} repeats {raw.place(first[k])} exactly, and "
            "both are read. Delete it if it is a copy."
        )


def _without_remarks(raw: RawTable, indices: list[int], expected: int | None) -> list[int]:
    """Leave out columns of words alone, if exactly the columns that the model needs remain."""
    if expected is None or len(indices) <= expected:
        return indices

    def is_remarks(column: np.ndarray) -> bool:
        entries = column[~pd.isna(column)]
        return not any(map(is_datum, entries)) and any(map(is_word, entries))

    # Remarks stand at the edges, and a look at each of a million columns would be slow.
    remarks = {i for i in {*indices[:100], *indices[-100:]} if is_remarks(raw.column(i))}
    rest = [index for index in indices if index not in remarks]
    return rest if len(rest) == expected else indices


def _with_blank_rows(raw: RawTable, values: np.ndarray, options: Options) -> np.ndarray:
    """Without times, the reading of a blank row shifts every later observation by a step."""
    if raw.lines is None or options.blank_rows == "skip" or not raw.blanks:
        return values
    if options.blank_rows is None:
        raise InputError(
            f"{raw.source}, {raw.unit} {raw.blanks[0]}: with no time column, a blank row may "
            "be a missing observation or only spacing. Write NA in it, delete it, "
            f"or set {setting('blank_rows')}."
        )
    return np.insert(values, np.searchsorted(raw.lines, raw.blanks), np.nan, axis=0)
