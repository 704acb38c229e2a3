"""Cells to float64, exactly."""

import datetime
import math
import re
import unicodedata
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from scorefilter.errors import InputError
from scorefilter.io.tables.cells import RawTable, shorten
from scorefilter.io.tables.options import Options, setting
from scorefilter.io.tables.vocabulary import MISSING, is_datum, is_missing
from scorefilter.run.naming import fold

Fault = Callable[[int, str], InputError]  # a cell's flat position and its problem give the error


def _form(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[ed][-+]?\d+)?")


_FORMS = {".": _form(".", ","), ",": _form(",", ".")}
# Fortran writes the exponent of a double with a D.
_TO_PYTHON = {".": str.maketrans("d", "e", ", '’"), ",": str.maketrans(",d", ".e", ". '’")}
_MARK_NAMES = {".": "point", ",": "comma"}
_GROUPED = re.compile(r"\s*[-+]?[1-9]\d{0,2}(?:\.\d{3})?\s*")


def to_numbers(
    raw: RawTable, indices: Sequence[int], options: Options, first_is_time: bool = False
) -> np.ndarray:
    """Return some columns as (rows, len(indices)) finite numbers, with NaN where missing."""
    block = raw.block(indices)

    def fault(position: int, problem: str) -> InputError:
        row, column = divmod(position, len(indices))
        cell = shorten(block[row, column])
        return raw.error(row, indices[column], f"'{cell}' {problem}")

    if block.dtype.kind in "fiub":
        values = np.array(block, dtype=np.float64, order="C")
    elif block.dtype.kind in "OUST":
        cells = (block.astype(str) if block.dtype.kind == "S" else block).ravel().tolist()
        if words := {fold(code) for code in options.missing if not is_datum(code)}:
            cells = [
                "" if isinstance(cell, str) and fold(cell) in words else cell for cell in cells
            ]
        values = _parse(cells, raw.separator, options.decimal, fault).reshape(block.shape)
    else:
        raise fault(0, "is not a real number. Leave that column out.")
    readings = values[:, int(first_is_time) :]
    for code in pd.to_numeric(list(options.missing), errors="coerce"):
        # A file in single precision holds -999.9 only roughly.
        with np.errstate(over="ignore"):
            readings[(readings == code) | (readings == np.float32(code))] = np.nan
    if (infinite := np.isinf(values)).any():
        raise fault(
            int(infinite.argmax()), "is infinite. Correct it, or write NA for a missing value."
        )
    return values


def _parse(
    cells: list[Any], separator: str | None, decimal: str | None, fault: Fault
) -> np.ndarray:
    if decimal != "," and (plain := _parse_plain(cells)) is not None:
        if decimal is None and separator == ";":
            _question_points(cells, fault)
        return plain
    cells = [_tidy(cell) if isinstance(cell, str) else cell for cell in cells]
    mark = decimal or _decimal_mark(cells, fault)
    values = np.empty(len(cells))
    for position, cell in enumerate(cells):
        try:
            values[position] = _number(cell, mark)
        except (TypeError, ValueError, OverflowError):
            raise fault(position, _diagnosis(cell, mark)) from None
    return values


def _parse_plain(cells: list[Any]) -> np.ndarray | None:
    """Return the numbers quickly if all are text that Python reads, as in most files."""
    try:
        if "_" in "".join(cells):  # float() would take the label 2024_01 for a number
            return None
        return np.array([math.nan if cell in MISSING else float(cell) for cell in cells])
    except (TypeError, ValueError):
        return None


def _tidy(cell: str) -> str:
    if not cell.isascii() and not re.search("[²³¹⁰-⁹]", cell):  # NFKC turns 10² into 102
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    return cell.strip().lower()


def _number(cell: Any, mark: str) -> float:
    if not isinstance(cell, str):
        if cell is None or cell is pd.NA or cell is pd.NaT or cell is np.ma.masked:
            return math.nan
        if isinstance(cell, complex):
            raise TypeError
        return cell.total_seconds() if isinstance(cell, datetime.timedelta) else float(cell)
    if cell in MISSING:
        return math.nan
    if _FORMS[mark].fullmatch(cell):
        return float(cell.translate(_TO_PYTHON[mark]))
    if cell.lstrip("+-") in ("inf", "infinity", "∞"):
        return math.inf
    raise ValueError


def _diagnosis(cell: object, mark: str) -> str:
    if isinstance(cell, str) and any(form.fullmatch(cell) for form in _FORMS.values()):
        return (
            f"is not a number in a table with a decimal {_MARK_NAMES[mark]}. "
            f"Use one decimal mark throughout, or set {setting('decimal', 'point', 'comma')}."
        )
    if re.fullmatch(r"\([\d.,]+\)|[\d.,]+-", str(cell)):
        return "is not a number. If it is negative, write it with a leading minus sign."
    return (
        "is not a number. Correct it, write NA for a missing value, delete the row if it is a "
        "note, or leave the column out."
    )


def _decimal_mark(cells: list[Any], fault: Fault) -> str:
    """Return the mark of the first number that can be read in only one way."""
    doubtful = None
    for position, cell in enumerate(cells):
        if isinstance(cell, str) and ("," in cell or "." in cell):
            marks = [mark for mark, form in _FORMS.items() if form.fullmatch(cell)]
            if len(marks) == 1:
                return marks[0]
            if marks and doubtful is None and "," in cell:
                doubtful = position
    if doubtful is not None:
        raise fault(doubtful, _ambiguity("comma"))
    return "."


def _question_points(cells: list[str], fault: Fault) -> None:
    """Semicolons come from countries where 1.120 is a thousand and more."""
    if not all(_GROUPED.fullmatch(cell) or is_missing(cell) for cell in cells if "." in cell):
        return
    dotted = (at for at, cell in enumerate(cells) if "." in cell and not is_missing(cell))
    if (position := next(dotted, None)) is None:
        return
    # 963 beside 1.120 suggests thousands, whereas three decimals throughout are commonplace.
    if any(re.fullmatch(r"\s*[-+]?\d{3}\s*", cell) for cell in cells):
        raise fault(position, _ambiguity("point"))
    problem = (
        f"was read with a decimal point. To be sure, set {setting('decimal', 'point', 'comma')}."
    )
    warnings.warn(str(fault(position, problem)), stacklevel=2)


def _ambiguity(mark: str) -> str:
    return (
        f"is ambiguous: the {mark} may mark decimals or thousands. "
        f"Set the decimal mark with {setting('decimal', 'comma', 'point')}."
    )
