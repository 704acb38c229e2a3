"""The caller's answers to what a table leaves open."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

from scorefilter.errors import InputError

_DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}
_DATE_ORDERS = {order: order for order in ("dmy", "mdy", "ymd")}
_BLANK_ROWS = {meaning: meaning for meaning in ("skip", "missing")}


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `read_table`, each in one spelling."""

    columns: tuple[str, ...] | None
    time_column: str | None
    expected: int | None
    encoding: str | None
    decimal: str | None
    date_order: str | None
    sheet: str | None
    blank_rows: str | None

    @classmethod
    def checked(
        cls,
        columns: Sequence[str] | None,
        time_column: str | None,
        expected: int | None,
        encoding: str | None,
        decimal: str | None,
        date_order: str | None,
        sheet: str | int | None,
        blank_rows: str | None,
    ) -> Self:
        """Return the options as strings, because YAML turns a name such as 2024 into a number."""
        if isinstance(columns, str | int):
            columns = [columns]
        if columns is not None and len(columns) == 0:
            raise InputError("columns is empty. Name at least one column, or leave it unset.")
        return cls(
            None if columns is None else tuple(map(str, columns)),
            _text(time_column),
            expected,
            _text(encoding),
            _choice("decimal", decimal, _DECIMALS),
            _choice("date_order", date_order, _DATE_ORDERS),
            _text(sheet),
            _choice("blank_rows", blank_rows, _BLANK_ROWS),
        )


def setting(key: str, *values: str) -> str:
    """Return how to set an option, in words that suit Python and the command line."""
    choices = " or ".join(f"{key}={value}" for value in values)
    return f"{choices} (read.{key} on the command line)"


def _text(value: object) -> str | None:
    return None if value is None else str(value)


def _choice(key: str, value: str | None, choices: Mapping[str, str]) -> str | None:
    if value is None:
        return None
    if str(value).lower() not in choices:
        words = filter(str.isalpha, choices)
        raise InputError(f"{key} cannot be {value!r}. Set {setting(key, *words)}.")
    return choices[value.lower()]
