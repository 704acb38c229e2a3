"""The errors and the warning that users may catch."""

import inspect
import warnings
from typing import Any


class InputError(ValueError):
    """A model, setting or file is wrong. The message is one line: the cause, then the fix."""

    def __str__(self) -> str:
        # An array that the message quotes may print on several lines.
        return " ".join(line.strip() for line in super().__str__().splitlines())


class FilterError(RuntimeError):
    """A filter cannot go on, because its estimate is no longer finite.

    Attributes:
        results: The dataset of the steps that finished, where `assimilate` raised the error.
    """

    results: Any = None


class DomainError(InputError, FilterError):
    """A field has a value that its transform cannot take, before a run or in the course of one."""


class WorkerError(FilterError):
    """An executor has failed, which says nothing about the model or its parameters."""


class FilterWarning(UserWarning):
    """The run goes on, but its estimate should not be trusted without a look."""


def warn(message: str) -> None:
    """Issue a `FilterWarning` that points at the user's own line, however deep it arises."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("scorefilter", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FilterWarning, stacklevel=level)
