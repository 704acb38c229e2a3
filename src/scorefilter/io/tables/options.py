"""The caller's answers to what a table leaves open."""

import json
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np

from scorefilter.errors import InputError

_DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}
_DATE_ORDERS = {order: order for order in ("dmy", "mdy", "ymd")}
_BLANK_ROWS = {meaning: meaning for meaning in ("skip", "missing")}


class ReadOptions(TypedDict, total=False):
    """The arguments of `read_table` that `assimilate` passes on for each of its tables."""

    time_column: str | None
    missing: float | str | Sequence[float | str] | None
    encoding: str | None
    decimal: str | None
    date_order: str | None
    sheet: str | int | None
    blank_rows: str | None


class NoTimeColumn(InputError):
    """A table lacks the column that `time_column` names."""


@dataclass
class Options:
    """The keyword arguments of `read_table`, each in one spelling."""

    columns: Any
    time_column: Any
    expected: int | None
    missing: Any
    encoding: Any
    decimal: str | None
    date_order: str | None
    sheet: Any
    blank_rows: str | None

    def __post_init__(self) -> None:
        # Names become strings, because YAML turns a name such as 2024 into a number.
        if self.columns is not None:
            self.columns = _texts(self.columns)
            if not self.columns:
                raise InputError("columns is empty. Name at least one column, or leave it unset.")
        self.missing = () if self.missing is None else _texts(self.missing)
        for key in ("time_column", "encoding", "sheet"):
            setattr(self, key, None if getattr(self, key) is None else str(getattr(self, key)))
        self.decimal = _choice("decimal", self.decimal, _DECIMALS)
        self.date_order = _choice("date_order", self.date_order, _DATE_ORDERS)
        self.blank_rows = _choice("blank_rows", self.blank_rows, _BLANK_ROWS)


def setting(key: str, *values: str) -> str:
    """Return how to set an option, as it is typed in Python and in a shell."""
    python = " or ".join(f"{key}={_quoted(value)}" for value in values)
    shell = " or ".join(shlex.quote(f"read.{key}={_for_hydra(value)}") for value in values)
    return f"{python} ({shell} on the command line)"


def choosing(names: Sequence[str]) -> str:
    """Return how to choose these columns, as it is typed in Python and in a shell."""
    if len(names) > 8:
        return "the option columns, a list of their names"
    shell = shlex.quote(f"columns=[{','.join(map(_for_hydra, names))}]")
    return f"columns=[{', '.join(map(_quoted, names))}] ({shell} on the command line)"


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=not text.isprintable())


def _for_hydra(text: str) -> str:
    plain = re.fullmatch(r"(?!(null|true|false|inf|nan)$)[a-z_][\w-]*", text, re.ASCII | re.I)
    return text if plain else _quoted(text)


def _texts(values: Any) -> tuple[str, ...]:
    return tuple(map(str, [values] if np.isscalar(values) else values))


def _choice(key: str, value: str | None, choices: Mapping[str, str]) -> str | None:
    if value is None:
        return None
    if str(value).lower() not in choices:
        words = filter(str.isalpha, choices)
        raise InputError(f"{key} cannot be {value!r}. Set {setting(key, *words)}.")
    return choices[value.lower()]
