"""A grid of cells to a checked Table."""

from collections import Counter

import numpy as np
import pandas as pd

from scorefilter.errors import InputError
from scorefilter.io.tables.cells import Grid
from scorefilter.io.tables.columns import check_count, find_time, has_index, locate
from scorefilter.io.tables.numbers import to_numbers
from scorefilter.io.tables.options import Options, setting
from scorefilter.io.tables.times import check_order, written_times
from scorefilter.io.tables.vocabulary import is_datum, is_word
from scorefilter.run.problem import Table


def select(grid: Grid, options: Options) -> Table:
    """Return the chosen columns as numbers, with their times."""
    if 0 in grid.cells.shape:
        raise InputError(f"{grid.source} has no values. Give at least one row and one column.")
    chosen = locate(grid, options.columns) if options.columns else []
    time, clock = find_time(grid, chosen, options)
    indices = _quantities(grid, chosen, time, clock)
    if not chosen:
        indices = _without_remarks(grid, indices, options.expected)
    check_count(grid, indices, time, options)
    names = None if grid.names is None else tuple(grid.names[i] or str(i + 1) for i in indices)

    if time is None:
        values = _with_blank_rows(grid, to_numbers(grid, indices, options), options)
        return Table(values, None, names, grid.source)
    times = written_times(grid, time, clock, options)
    if times is None:
        # Read together, because either may be what reveals the decimal mark.
        both = to_numbers(grid, [time, *indices], options)
        times, values = both[:, 0], both[:, 1:]
    else:
        values = to_numbers(grid, indices, options)
    rows = _timed_rows(grid, time, times, values)
    check_order(grid, time, times[rows], rows)
    return Table(values[rows], times[rows], names, grid.source)


def _quantities(grid: Grid, chosen: list[int], time: int | None, clock: int | None) -> list[int]:
    if not chosen:
        skipped = {time, clock, 0 if has_index(grid) and not grid.timeless else None}
        return [index for index in range(grid.width) if index not in skipped]
    index, count = Counter(chosen).most_common(1)[0]
    if count > 1:
        raise InputError(
            f"columns names '{grid.label(index)}' of {grid.source} twice. Name each column once."
        )
    return [index for index in chosen if index != time]


def _without_remarks(grid: Grid, indices: list[int], expected: int | None) -> list[int]:
    """Leave out columns of words alone, if exactly the columns that the model needs remain."""
    if expected is None or len(indices) <= expected:
        return indices

    def is_remarks(column: np.ndarray) -> bool:
        entries = column[~pd.isna(column)]
        return not any(map(is_datum, entries)) and any(map(is_word, entries))

    # Remarks stand at the edges, and a look at each of a million columns would be slow.
    remarks = {i for i in {*indices[:100], *indices[-100:]} if is_remarks(grid.column(i))}
    if len(indices) - len(remarks) != expected:
        return indices
    return [index for index in indices if index not in remarks]


def _timed_rows(grid: Grid, time: int, times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the rows that have a time. The others must be blank."""
    timeless = pd.isna(times)
    faulty = timeless & ~np.isnan(values).all(axis=1)
    if faulty.any() or timeless.all():
        raise grid.error(
            int(faulty.argmax()), time, "the time is missing. Fill it in, or delete the row."
        )
    return np.flatnonzero(~timeless)


def _with_blank_rows(grid: Grid, values: np.ndarray, options: Options) -> np.ndarray:
    """Without times, the reading of a blank row shifts every later observation by a step."""
    if grid.lines is None or options.blank_rows == "skip" or not grid.blanks:
        return values
    if options.blank_rows is None:
        raise InputError(
            f"{grid.source}, {grid.unit} {grid.blanks[0]}: with no time column, a blank row may "
            "be a missing observation or only spacing. Write NA in it, delete it, "
            f"or set {setting('blank_rows', 'missing', 'skip')}."
        )
    return np.insert(values, np.searchsorted(grid.lines, grid.blanks), np.nan, axis=0)
