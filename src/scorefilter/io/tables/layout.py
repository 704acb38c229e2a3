"""Find the header and the data among the rows of a text file or a sheet."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from scorefilter.errors import InputError
from scorefilter.io.tables.cells import RawTable, listing
from scorefilter.io.tables.numbers import without_codes
from scorefilter.io.tables.options import Options
from scorefilter.io.tables.vocabulary import is_datum, is_word
from scorefilter.numerics.names import fold, stem
from scorefilter.times.dates import is_date
from scorefilter.times.names import date_parts, time_rank

Row = tuple[int, list[Any]]  # a line's number, and its cells

_SAMPLE_ROWS = 50
_SAMPLE_COLUMNS = 1000
_BRACKETED = re.compile(r"\s*(?:[(\[].*[)\]])?\s*")


def arrange(
    rows: list[Row], comments: list[Row], source: str, unit: str, options: Options
) -> RawTable:
    """Return the table in some rows, without the titles, units and blank lines around it."""
    while rows and not rows[-1][1]:
        rows.pop()
    if not any(_filled(cells) for _, cells in rows):
        for _, words in comments[-1:]:
            if header := _commented_header(comments, math.inf, len(words), options):
                return _without_rows(header, source, unit)
        raise InputError(f"{source} has no rows of data. Export the table again.")
    if options.missing:  # a code such as MM may also head the months
        heads = {n for n, cells in rows[:_SAMPLE_ROWS] if date_parts(cells)}
        rows = [(n, cells if n in heads else without_codes(cells, options)) for n, cells in rows]
    width, numeric = _profile(rows)
    header, start = _find_header(rows, width, numeric, source, unit, options)
    body = rows[start:]
    if header is None and body:
        header = _commented_header(comments, body[0][0], width, options)
        _warn_of_numbered_header(body, source, unit)

    # Bare separators at the end are as often a spreadsheet's leftovers as missing observations.
    end = len(body)
    while end and not _filled(body[end - 1][1]):
        end -= 1
    if not end:  # Among records, that is a time without observations.
        return _without_rows(header, source, unit)
    blanks = [number for at, (number, cells) in enumerate(body) if at >= end or not cells]
    body = [row for row in body[:end] if row[1]]

    names = None if header is None else _names(header[1], body[0][1])
    cells = _rectangle(body, width if names is None else len(names), header, source, unit)
    # Margins are a sheet's unused columns, or come from a separator at the end of each line.
    used = [k for k, column in enumerate(cells.T) if (names and names[k]) or _filled(column)]
    keep = used if names else range(used[0], used[-1] + 1)
    kept = tuple(names[k] for k in keep) if names else None
    frame = pd.DataFrame(cells[:, keep], dtype=object, copy=False)
    below = next((row for number, row in rows[:start] if header and number > header[0]), [])
    units, lines = dict(zip(names or (), below, strict=False)), [number for number, _ in body]
    return RawTable(source, frame, kept, units, lines, unit, blanks=blanks)


def _without_rows(header: Row | None, source: str, unit: str) -> RawTable:
    names = tuple(_names(header[1], [])) if header else ()
    cells = pd.DataFrame(columns=range(len(names)), dtype=object)
    return RawTable(source, cells, names, lines=[], unit=unit)


def _is_empty(cell: object) -> bool:
    return isinstance(cell, str) and not cell.strip()


def _filled(cells: Iterable[Any]) -> bool:
    return not all(map(_is_empty, cells))


def _profile(rows: list[Row]) -> tuple[int, list[int]]:
    """Return the usual width of the last rows of data, and their columns of numbers or dates."""
    data = (cells for _, cells in reversed(rows) if any(map(is_datum, cells)))
    sample = list(islice(data, _SAMPLE_ROWS))
    if not sample:
        width = len(rows[-1][1])
        return width, list(range(min(width, _SAMPLE_COLUMNS)))
    if not is_word(sample[0][0]):  # then rows such as "Station,42" are titles
        sample = [cells for cells in sample if not is_word(cells[0])]
    width = Counter(map(len, sample)).most_common(1)[0][0]
    sample = [cells for cells in sample if len(cells) == width]
    columns = enumerate(islice(zip(*sample, strict=True), _SAMPLE_COLUMNS))
    return width, [k for k, column in columns if 2 * sum(map(is_word, column)) <= len(sample)]


def _find_header(
    rows: list[Row], width: int, numeric: list[int], source: str, unit: str, options: Options
) -> tuple[Row | None, int]:
    """Return the header, if any, and the position of the first row of data.

    A row that may be faulty data counts as data, so that it is reported and not dropped.
    """

    def under_numbers(cells: Sequence[Any]) -> list[Any]:
        return [cells[index] for index in numeric if index < len(cells)]

    def is_clean(cells: Sequence[Any]) -> bool:
        own = under_numbers(cells)
        return len(cells) >= width and _filled(own) and not any(map(is_word, own))

    def is_heading(cells: Sequence[Any]) -> bool:
        if sum(not _is_empty(cell) for cell in cells[:_SAMPLE_COLUMNS]) < 2 and width > 1:
            # One name is a title, unless the column before it is an index.
            return len(cells) == width == 2 and is_word(cells[1])
        own = under_numbers(cells)
        if any(map(is_datum, own)):  # sensors may be called 1, 2, 3, but not a date
            return len(cells) >= width and _names_time(cells, options) and not is_date(cells[-1])
        return any(map(is_word, own))

    first = next((at for at, (_, cells) in enumerate(rows) if is_clean(cells)), len(rows))
    if first + 1 < len(rows) and _is_indexed_header(rows[first][1], rows[first + 1][1]):
        return rows[first], first + 1
    headings = [at for at in range(first) if is_heading(rows[at][1])]
    if not headings:
        start = first
        while start and (any(map(is_datum, rows[start - 1][1])) or _is_gap(rows[start - 1][1])):
            start -= 1
        return None, start if any(_filled(cells) for _, cells in rows[:start]) else 0

    last = headings[-1]
    stack, known = [last], set(headings)
    if not _is_units(rows[last][1]):  # "Time,10" above a header describes the export
        known = {at for at in known if not any(map(is_datum, rows[at][1]))}
    while stack[-1] - 1 in known and len(rows[stack[-1] - 1][1]) == len(rows[last][1]):
        stack.append(stack[-1] - 1)
    # Units such as "yr mo dy" name a time too, but stand under the names.
    for at in [at for at in stack if date_parts(rows[at][1])][-1:] or stack:
        if _names_time(rows[at][1], options) and not _is_units(rows[at][1]):
            # The rows of words below have no time, so they are units and not observations.
            below = range(at + 1, last + 1)
            return rows[at], next((k for k in below if any(map(is_datum, rows[k][1]))), last + 1)
    start = last + 1
    if len(stack) > 1 and _is_units(rows[last][1]):
        stack.pop(0)
    for at in stack:
        if _names_choice(rows[at][1], options):
            return rows[at], start if at == stack[0] else at + 1
    number, cells = rows[stack[0]]
    if len(stack) > 1 and not any(map(_is_empty, rows[stack[1]][1])):
        raise InputError(
            f"{source}, {unit} {number}: '{listing(cells)}' may be the header, units or faulty "
            f"data, since the {unit} above is text too. Keep one header, and start notes with #."
        )
    return rows[stack[0]], start


def _is_gap(cells: Sequence[Any]) -> bool:
    return _filled(cells) and not any(map(is_word, cells))


def _is_units(cells: Sequence[Any]) -> bool:
    return all(_BRACKETED.fullmatch(str(cell)) for cell in cells)


def _names_time(cells: Sequence[Any], options: Options) -> bool:
    words = [cell for cell in (*cells[:_SAMPLE_COLUMNS], *cells[-1:]) if is_word(cell)]
    if options.time_column is not None:
        return any(fold(options.time_column) in (fold(word), stem(word)) for word in words)
    return any(time_rank(word) is not None for word in words) or bool(date_parts(words))


def _names_choice(cells: Sequence[Any], options: Options) -> bool:
    wanted = fold(options.columns[0]) if options.columns else None
    return wanted is not None and any(wanted in (fold(cell), stem(cell)) for cell in cells)


def _counts_from_zero(cells: Sequence[Any]) -> bool:
    return all(str(cell) == str(index) for index, cell in enumerate(cells))


def _is_indexed_header(cells: Sequence[Any], below: Sequence[Any]) -> bool:
    """Recognise ",0,1", which pandas writes above an index and unnamed columns."""
    if len(cells) < 2 or not below or not _is_empty(cells[0]) or not _counts_from_zero(cells[1:]):
        return False
    return len(cells) > 2 or str(below[0]) == "0" or is_date(below[0])


def _warn_of_numbered_header(body: list[Row], source: str, unit: str) -> None:
    if len(body) < 2 or not body[0][1] or not _counts_from_zero(body[0][1]):
        return
    if body[1][1] and all("." in str(cell) for cell in body[1][1]):
        warnings.warn(
            f"{source}, {unit} {body[0][0]}: '{listing(body[0][1])}' was read as data. "
            "If these are the column numbers that pandas writes, replace them with names.",
            stacklevel=2,
        )


def _commented_header(comments: list[Row], line: float, width: int, options: Options) -> Row | None:
    """Return a header such as "# time y", which numpy.savetxt writes as a comment."""
    fitting = {
        number: cells
        for number, cells in comments
        if number < line and len(cells) == width and not any(map(is_datum, cells))
    }
    for number, cells in reversed(fitting.items()):
        above = fitting.get(number - 1, ())  # the names, if these are their units
        if (_names_time(cells, options) or _names_choice(cells, options)) and not date_parts(above):
            return number, cells
    return None


def _names(header: Sequence[Any], first: Sequence[Any]) -> list[str]:
    names = [" ".join(str(cell).split()) for cell in header]
    while len(names) > len(first) and not names[-1]:
        names.pop()
    # Between spaces, a date and its clock make one cell under two names.
    split = len(names) == len(first) + 1 and [*map(fold, names[:2])] == ["date", "time"]
    if split and is_date(first[0]) and ":" in first[0]:
        return [" ".join(names[:2]), *names[2:]]
    return names


def _rectangle(
    body: list[Row], width: int, header: Row | None, source: str, unit: str
) -> np.ndarray:
    for number, cells in body:
        if len(cells) != width and _filled(cells if len(cells) < width else cells[width:]):
            other = "other rows have" if header is None else f"the header ({unit} {header[0]}) has"
            raise InputError(
                f"{source}, {unit} {number}: {len(cells)} cell{'s' * (len(cells) != 1)} "
                f"({listing(cells)}), but {other} {width}. Give every row the same columns, "
                "write NA for a missing value, and start notes with #."
            )
    even = [row if len(row) == width else (row + [""] * width)[:width] for _, row in body]
    return np.array(even, dtype=object)
