"""The form that every source takes before its columns are chosen and converted."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from scorefilter.errors import InputError
from scorefilter.netcdf.units import Measure
from scorefilter.run.axes import Axes
from scorefilter.times.stamps import Stamps

Fault = Callable[[int, str], InputError]  # a cell's flat position and its problem give the error


@dataclass(frozen=True)
class RawTable:
    """A rectangle of unconverted cells, which knows where each row came from."""

    source: str  # what to call the table in messages
    cells: pd.DataFrame  # in which each column keeps its own type
    names: tuple[str, ...] | None = None  # the header, where an index column is called ""
    units: Mapping[str, str] = field(default_factory=dict)  # what stands under each name
    lines: Sequence[int] | None = None  # each row's number in its file
    unit: str = "row"  # what the source calls a row
    separator: str | None = None
    blanks: Sequence[int] = ()  # lines that were left out, but may be missing observations
    timed: bool | None = None  # whether the source declares times, in column 0, or that it has none
    groups: Mapping[str, range] = field(default_factory=dict)  # the columns of each variable
    levels: int = 0  # how many of the first columns come from a pandas index
    stamps: Stamps | None = None  # the times, where the source says how to read them
    axes: Axes | None = None
    measures: Mapping[str, Measure] = field(default_factory=dict)  # what attributes say, by name
    field_units: Mapping[str, str] = field(default_factory=dict)  # of each field among records

    @property
    def width(self) -> int:
        return self.cells.shape[1]

    @property
    def numbered(self) -> range:
        """The columns that users count. Times that the source keeps apart are not among them."""
        return range(bool(self.timed), self.width)

    def column(self, index: int) -> np.ndarray:
        return np.asarray(self.cells.iloc[:, index])

    def take(self, rows: np.ndarray) -> "RawTable":
        """Return some rows, which messages still call by their first numbers."""
        lines: Any = rows + 1 if self.lines is None else np.asarray(self.lines)[rows]
        stamps = self.stamps and self.stamps[rows]
        return replace(self, cells=self.cells.iloc[rows], lines=lines, stamps=stamps)

    def name(self, index: int) -> str:
        """Return what an option must say to mean a column: its name, or its number from 1."""
        if self.names and self.names[index]:
            return self.names[index]
        return str(self.numbered.index(index) + 1) if index in self.numbered else "time"

    def label(self, index: int) -> str:
        return shorten(self.name(index))

    def place(self, row: int) -> str:
        return f"{self.unit} {row + 1 if self.lines is None else self.lines[row]}"

    def error(self, row: int, column: int, problem: str) -> InputError:
        where = f"{self.source}, {self.place(row)}, column {self.label(column)}"
        return InputError(f"{where}: {problem}")

    def fault(self, columns: Sequence[int]) -> Fault:
        """Return the maker of errors that quote a cell of these columns."""

        def error(position: int, problem: str) -> InputError:
            row, at = divmod(int(position), len(columns))
            cell = shorten(self.cells.iat[row, columns[at]])
            return self.error(row, columns[at], f"'{cell}' {problem}")

        return error


def shorten(value: object, length: int = 40) -> str:
    """Return a value as text that fits into a one-line message."""
    text = " ".join(str(value)[: 10 * length].split())
    text = "".join(letter if letter.isprintable() else "?" for letter in text)
    return text if len(text) <= length else text[: length - 3] + "..."


def listing(names: Sequence[object]) -> str:
    """Return the first few names, for a message."""
    return ", ".join(map(shorten, names[:8])) + (", ..." if len(names) > 8 else "")


@contextmanager
def parsing(source: str, kind: str) -> Iterator[None]:
    """Turn the many exceptions that libraries raise on a damaged file into an InputError."""
    try:
        yield
    except (InputError, MemoryError, ImportError, Warning):
        raise
    except Exception as error:
        raise InputError(
            f"{source} cannot be read as {kind} ({shorten(error, 120)}). "
            "It may be damaged or incomplete: save it again, or export it as CSV."
        ) from error
