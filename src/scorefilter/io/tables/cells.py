"""The form that every source takes before its columns are chosen and converted."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from scorefilter.errors import InputError
from scorefilter.run.axes import Axes
from scorefilter.run.stamps import Stamps


@dataclass(frozen=True)
class RawTable:
    """A rectangle of unconverted cells, which knows where each row came from.

    Attributes:
        source: What to call the table in messages.
        cells: (rows, columns). A DataFrame lets each column keep its own type.
        names: The header, if there is one. An index column has the name "".
        lines: Each row's number in its file. Without them, rows count from 1.
        unit: What the source calls a row.
        separator: The field separator of a text file.
        blanks: The numbers of blank lines that were left out, but may be missing observations.
        time: The time column, where the source itself declares it.
        timeless: Whether the source declares that it has no time column.
        groups: The columns of each variable that spans several, by its folded name.
        levels: How many of the first columns come from a pandas index.
        stamps: The times, where the source itself says how to read them.
        axes: The layout of the columns beside the time.
    """

    source: str
    cells: np.ndarray | pd.DataFrame
    names: tuple[str, ...] | None = None
    lines: Sequence[int] | None = None
    unit: str = "row"
    separator: str | None = None
    blanks: Sequence[int] = ()
    time: int | None = None
    timeless: bool = False
    groups: Mapping[str, range] = field(default_factory=dict)
    levels: int = 0
    stamps: Stamps | None = None
    axes: Axes | None = None

    @property
    def width(self) -> int:
        return self.cells.shape[1]

    def column(self, index: int) -> np.ndarray:
        return np.asarray(self.typed(index))

    def typed(self, index: int) -> np.ndarray | pd.Series:
        """Return one column with any type that only pandas has, such as dates with a zone."""
        if isinstance(self.cells, np.ndarray):
            return self.cells[:, index]
        return self.cells.iloc[:, index]

    def block(self, indices: Sequence[int]) -> np.ndarray:
        """Return some columns, as (rows, len(indices))."""
        if isinstance(self.cells, np.ndarray):
            return self.cells[:, indices]
        return self.cells.iloc[:, list(indices)].to_numpy()

    def label(self, index: int) -> str:
        """Return a column's name, or else its number from 1."""
        if self.names and self.names[index]:
            return shorten(self.names[index])
        return "time" if index == self.time else str(index + 1 - (self.time is not None))

    def name(self, index: int) -> str:
        """Return what an option must say to mean this column."""
        return (self.names[index] if self.names else "") or self.label(index)

    def place(self, row: int) -> str:
        return f"{self.unit} {row + 1 if self.lines is None else self.lines[row]}"

    def error(self, row: int, column: int, problem: str) -> InputError:
        """Return the error for one cell."""
        return InputError(
            f"{self.source}, {self.place(row)}, column {self.label(column)}: {problem}"
        )


def shorten(value: object, length: int = 40) -> str:
    """Return a value as text that fits into a one-line message."""
    text = " ".join(str(value)[: 10 * length].split())
    text = "".join(letter if letter.isprintable() else "?" for letter in text)
    return text if len(text) <= length else text[: length - 3] + "..."


def listing(names: Sequence[object], separator: str = ", ") -> str:
    """Return the first few names, for a message."""
    return separator.join([*map(shorten, names[:8]), *(["..."] if len(names) > 8 else [])])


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
