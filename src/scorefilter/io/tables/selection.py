"""A raw table to a checked Table."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from scorefilter.errors import InputError, warn
from scorefilter.io.tables.cells import RawTable
from scorefilter.io.tables.columns import check_count, find_time, has_index, locate
from scorefilter.io.tables.logs import log_columns, widen
from scorefilter.io.tables.numbers import to_numbers
from scorefilter.io.tables.options import Options, setting
from scorefilter.io.tables.times import in_order, written_times
from scorefilter.io.tables.vocabulary import is_datum, is_word, time_unit
from scorefilter.run.problem import Table
from scorefilter.run.stamps import Stamps


def select(raw: RawTable, options: Options) -> Table:
    """Return the chosen columns as numbers, with their times."""
    if 0 in raw.cells.shape:
        raise InputError(f"{raw.source} has no values. Give at least one row and one column.")
    if (log := log_columns(raw, options)) is not None:
        return widen(
            _timed(raw, log.time, log.clock, [log.value], options), raw, log.sensor, options
        )
    chosen = locate(raw, options.columns) if options.columns else []
    time, clock = find_time(raw, chosen, options)
    indices = _quantities(raw, chosen, time, clock)
    if not chosen:
        indices = _without_remarks(raw, indices, options.expected)
    check_count(raw, indices, time, options)
    names = None if raw.names is None else tuple(raw.names[i] or str(i + 1) for i in indices)
    axes = raw.axes if indices == list(range(raw.time is not None, raw.width)) else None

    if time is None:
        values = _with_blank_rows(raw, to_numbers(raw, indices, options), options)
        return Table(values, None, names, raw.source, axes)
    table = _timed(raw, time, clock, indices, options)
    assert table.rows is not None
    _question_repeats(raw, table, {time, clock, *indices})
    moved = (np.diff(table.rows) < 0).any()
    rows = table.rows.argsort().argsort() if moved else None
    return replace(table, names=names, axes=axes, rows=rows)


def _timed(
    raw: RawTable, time: int, clock: int | None, indices: list[int], options: Options
) -> Table:
    """Return some columns in the order of time, with the raw row that each row came from."""
    stamps = raw.stamps or written_times(raw, time, clock, options)
    if stamps is None:
        # Read together, because either may be what reveals the decimal mark.
        both = to_numbers(raw, [time, *indices], options, first_is_time=True)
        stamps, values = Stamps(both[:, 0], unit=time_unit(raw.label(time))), both[:, 1:]
    else:
        values = to_numbers(raw, indices, options)
    rows = in_order(raw, time, stamps, _timed_rows(raw, time, stamps.values, values), options)
    stamps = stamps[rows]
    return Table(values[rows], stamps.values, source=raw.source, stamps=stamps, rows=rows)


def _question_repeats(raw: RawTable, table: Table, used: set[int | None]) -> None:
    """Warn where rows with one time may come from different stations, or be copies."""
    assert table.times is not None and table.rows is not None
    at = np.flatnonzero(table.times[1:] == table.times[:-1])
    first, second = table.rows[at], table.rows[at + 1]
    for index in sorted(set(range(min(raw.width, 100))) - used) if at.size else ():
        labels = raw.column(index).astype(str)
        if is_word(labels[first[0]]) and (labels[first] != labels[second]).all():
            warn(
                f"{raw.source} has rows with one time that differ in {raw.label(index)}, and all "
                "are read as the same sensors. If they are not, give each its own column."
            )
            return
    a, b = table.values[at], table.values[at + 1]
    if (copies := ((a == b) | np.isnan(a) & np.isnan(b)).all(1) & ~np.isnan(a).all(1)).any():
        row = copies.argmax()
        warn(
            f"{raw.source}, {raw.place(second[row])} repeats {raw.place(first[row])} exactly, and "
            "both are read. Delete it if it is a copy."
        )


def _quantities(raw: RawTable, chosen: list[int], time: int | None, clock: int | None) -> list[int]:
    if not chosen:
        skipped = {time, clock, 0 if has_index(raw) and not raw.timeless else None}
        return [index for index in range(raw.levels, raw.width) if index not in skipped]
    index, count = Counter(chosen).most_common(1)[0]
    if count > 1:
        raise InputError(
            f"columns names '{raw.label(index)}' of {raw.source} twice. Name each column once."
        )
    return [index for index in chosen if index != time]


def _without_remarks(raw: RawTable, indices: list[int], expected: int | None) -> list[int]:
    """Leave out columns of words alone, if exactly the columns that the model needs remain."""
    if expected is None or len(indices) <= expected:
        return indices

    def is_remarks(column: np.ndarray) -> bool:
        entries = column[~pd.isna(column)]
        return not any(map(is_datum, entries)) and any(map(is_word, entries))

    # Remarks stand at the edges, and a look at each of a million columns would be slow.
    remarks = {i for i in {*indices[:100], *indices[-100:]} if is_remarks(raw.column(i))}
    if len(indices) - len(remarks) != expected:
        return indices
    return [index for index in indices if index not in remarks]


def _timed_rows(raw: RawTable, time: int, times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the rows that have a time. The others must be blank."""
    timeless = pd.isna(times)
    faulty = timeless & ~np.isnan(values).all(axis=1)
    if faulty.any() or timeless.all():
        raise raw.error(
            int(faulty.argmax()), time, "the time is missing. Fill it in, or delete the row."
        )
    return np.flatnonzero(~timeless)


def _with_blank_rows(raw: RawTable, values: np.ndarray, options: Options) -> np.ndarray:
    """Without times, the reading of a blank row shifts every later observation by a step."""
    if raw.lines is None or options.blank_rows == "skip" or not raw.blanks:
        return values
    if options.blank_rows is None:
        raise InputError(
            f"{raw.source}, {raw.unit} {raw.blanks[0]}: with no time column, a blank row may "
            "be a missing observation or only spacing. Write NA in it, delete it, "
            f"or set {setting('blank_rows', 'missing', 'skip')}."
        )
    return np.insert(values, np.searchsorted(raw.lines, raw.blanks), np.nan, axis=0)
