"""A sheet of an xlsx workbook to rows of cells."""

import datetime
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from scorefilter.errors import InputError
from scorefilter.io.tables import limits
from scorefilter.io.tables.cells import RawTable, listing, parsing
from scorefilter.io.tables.layout import Row, arrange
from scorefilter.io.tables.options import Options, setting
from scorefilter.run.naming import fold

_EXCEL_ROWS = 1_048_576
_FORMULA = object()  # stands in for a result, which openpyxl gives only on a second reading


def read_workbook(path: Path, source: str, options: Options) -> RawTable:
    """Return the table on the chosen sheet, or on the only one that has numbers."""
    with parsing(source, "an xlsx workbook"):
        _check_archive(path, source)
        with _open(path, results=False) as book:
            sheet = _choose_sheet(book, source, options.sheet)
            title, rows = sheet.title, _values(sheet, source)
        formulas = {
            (number, index)
            for number, cells in enumerate(rows)
            for index, cell in enumerate(cells)
            if cell is _FORMULA
        }
        if formulas:
            with _open(path, results=True) as book:
                _fill_in_results(rows, formulas, book[title], source)

    width = max(map(len, rows), default=0)
    limits.check_size(source, width * sum(map(bool, rows)), limits.WORKBOOK_CELLS, "cells")
    table: list[Row] = []
    comments: list[Row] = []
    for number, cells in enumerate(rows, 1):
        padded = cells + [""] * (width - len(cells)) if cells else []
        if cells and str(cells[0]).startswith("# "):
            comments.append((number, [cells[0][2:], *padded[1:]]))
        else:
            table.append((number, padded))
    return arrange(table, comments, source, "row", options)


def _check_archive(path: Path, source: str) -> None:
    # zipfile never unpacks more than an entry declares, so this sum bounds the work.
    with zipfile.ZipFile(path) as archive:
        size = sum(entry.file_size for entry in archive.infolist())
        limits.check_size(source, size, limits.WORKBOOK_BYTES, "bytes when unpacked")
        if "[Content_Types].xml" not in archive.namelist():
            raise InputError(
                f"{source} is a zip archive, but not an xlsx workbook. "
                "Unpack it, or save the table as xlsx, CSV or .npy."
            )


@contextmanager
def _open(path: Path, results: bool) -> Iterator[Any]:
    import openpyxl

    # Given a path, openpyxl would insist on the extension.
    with path.open("rb") as file, warnings.catch_warnings():
        # Its warnings are about styles and extensions, which do not affect values.
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(file, read_only=True, data_only=results, keep_links=False)
        with closing(book):
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # programs declare them too small, or far too large
            yield book


def _choose_sheet(book: Any, source: str, wanted: str | None) -> Any:
    sheets = book.worksheets
    if wanted is not None:
        for sheet in sheets:
            if fold(sheet.title) == fold(wanted):
                return sheet
        if wanted.isdecimal() and 1 <= int(wanted) <= len(sheets):
            return sheets[int(wanted) - 1]
        titles = listing([sheet.title for sheet in sheets])
        raise InputError(f"{source} has no sheet {wanted!r}. Choose from {titles}.")
    used = [sheet for sheet in sheets if sheet.sheet_state == "visible" and _has_digits(sheet)]
    if len(used) > 1:
        raise InputError(
            f"{source} has numbers on several sheets ({listing([sheet.title for sheet in used])}). "
            f"Choose one with {setting('sheet', used[0].title)}."
        )
    return (used or sheets)[0]


def _has_digits(sheet: Any) -> bool:
    """Return whether some cell near the top starts like a number, unlike a page of notes."""
    rows = sheet.iter_rows(max_row=1000, values_only=True)
    return any(str(cell).lstrip("=+-")[:1].isdigit() for row in rows for cell in row if cell)


def _values(sheet: Any, source: str) -> list[list[Any]]:
    rows, count = [], 0
    for number, row in enumerate(sheet.iter_rows(), 1):
        count += len(row)
        limits.check_size(source, count, limits.WORKBOOK_CELLS, "cells or more")
        limits.check_size(source, number, _EXCEL_ROWS, "rows or more")
        cells = [_FORMULA if cell.data_type == "f" else _plain(cell.value) for cell in row]
        while cells and cells[-1] == "":
            cells.pop()
        rows.append(cells)
    return rows


def _fill_in_results(
    rows: list[list[Any]], formulas: set[tuple[int, int]], sheet: Any, source: str
) -> None:
    for number, row in enumerate(sheet.iter_rows()):
        for index, cell in enumerate(row):
            if (number, index) not in formulas:
                continue
            # A formula that was never calculated would otherwise pass for a missing value.
            if cell.value is None and cell.data_type == "n":
                raise InputError(
                    f"{source}, row {number + 1}, column {index + 1}: the formula has no stored "
                    "result. Open the workbook in a spreadsheet program, and save it again."
                )
            rows[number][index] = _plain(cell.value)


def _plain(value: Any) -> Any:
    """Return a number or a duration as it is, and anything else as a CSV file would hold it."""
    if value is None:
        return ""
    return value if type(value) in (int, float, datetime.timedelta) else str(value)
