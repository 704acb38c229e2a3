"""What the terminal shows besides the progress bar: one-line errors, and the final table."""

import difflib
import errno
import re
import sysconfig
import traceback
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf.errors import OmegaConfBaseException

from scorefilter.errors import FilterError, InputError
from scorefilter.report.titles import MIXED, printable, with_units

SCORES = ("rmse", "spread", "crps", "fair_crps", "coverage")
# These take the place of the error where no job has a truth.
OBSERVED = ("forecast_rms", "withheld_rms")
COLUMNS = (*SCORES, "smoothed_rmse", "smoothed_spread", *OBSERVED, "log_likelihood", "seconds")
RESUME = (
    "run the same command with the same hydra.run.dir or hydra.sweep.dir to go on from the last "
    "checkpoint"
)


def unknown_key(key: str, known: Iterable[str]) -> str:
    """Return the error for a key that nothing reads."""
    close = difflib.get_close_matches(key, list(known), n=1, cutoff=0.75)
    return f"There is no key {key}. " + (f"Did you mean {close[0]}?" if close else "See --help.")


def disk_is_full(error: BaseException) -> bool:
    """Return whether a write failed for lack of space or quota."""
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def one_line(error: BaseException, again: str = RESUME) -> str:
    """Return the cause of any error as one line. `again` is how to go on after a full disk."""
    if isinstance(error, OSError) and disk_is_full(error):
        return f"The disk is full ({error.strerror}). Make room, then {again}."
    return " ".join(_describe(error).split())


def _describe(error: BaseException) -> str:
    text = str(error)
    if isinstance(error, InputError | FilterError):
        return text
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, MissingConfigException):
        if error.missing_cfg_file == "hydra/sweeper/optuna":
            return (
                "A search needs Hydra's Optuna sweeper, which is the extra `search`. In a "
                "checkout, run pip install -e '.[search]'."
            )
        if not error.options:
            return f"There is no {error.missing_cfg_file}.yaml. See --help for the choices."
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        return f"There is no {group} {name}. Choose from {', '.join(error.options)}."
    if isinstance(error, OverrideParseException):
        return f"{error.override} cannot be read. Write key=value, and quote an unusual value."
    if isinstance(error, OmegaConfBaseException):
        return f"{error.full_key or 'The config'}: {text.splitlines()[0]}."
    if isinstance(error, HydraException):
        if swept := re.match(r"Ambiguous value for argument '(.*)'", text):
            return f"{swept[1]} has several values. Add -m to sweep them, or write a list as [a,b]."
        cause = f": {_describe(error.__cause__)}" if error.__cause__ else ""
        return text.split("Config search path:")[0] + cause
    return f"{type(error).__name__}: {text}{_users_line(error)}"


def _users_line(error: BaseException) -> str:
    """Return the last place that the error passed in the user's own code, if any."""
    libraries = (sysconfig.get_path("stdlib"), str(Path(__file__).parents[1]), "<")
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if not frame.filename.startswith(libraries) and "site-packages" not in frame.filename:
            return f" ({frame.filename}, line {frame.lineno})"
    return ""


def by_field(
    label: str, summary: dict[str, Any], units: Mapping[str, str]
) -> list[tuple[str, dict[str, Any] | str]]:
    """Return a job's rows of the table, with the scores that have units on a row for each field."""
    whole = {key: value for key, value in summary.items() if key not in MIXED or not units}
    rows: list[tuple[str, dict[str, Any] | str]] = [(label, whole)]
    for field, own in units.items():
        scores = {name: summary.get(f"{name}_{field}") for name in (*MIXED, *OBSERVED)}
        rows.append((f"  {printable(with_units(field, own))}", scores))
    return rows


def table(rows: Sequence[tuple[str, dict[str, Any] | str]]) -> str:
    """Return one line for each labelled job: its summary, or a word on why it has none."""
    summaries = [row for _, row in rows if isinstance(row, dict)]
    columns = [name for name in COLUMNS if any(s.get(name) is not None for s in summaries)]
    columns = [name for name in columns if name not in OBSERVED or "rmse" not in columns]
    width = max(len(label) for label, _ in rows)

    def line(label: str, cells: Iterable[str]) -> str:
        padded = (cell.rjust(max(len(name), 9)) for name, cell in zip(columns, cells, strict=True))
        return "  ".join([label.ljust(width), *padded])

    lines = [line("", columns)] if columns else []
    for label, row in rows:
        if isinstance(row, str):
            lines.append(f"{label.ljust(width)}  {row}")
        else:
            lines.append(line(label, (_number(name, row.get(name)) for name in columns)))
    return "\n".join(lines)


def _number(name: str, value: float | None) -> str:
    if value is None:
        return "-"
    return format(value, {"seconds": ".1f", "log_likelihood": ".3f"}.get(name, ".4g"))
