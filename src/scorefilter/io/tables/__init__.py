"""Read users' tables."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from scorefilter.errors import InputError
from scorefilter.problem import Table


def read_table(
    source: Any,
    *,
    columns: Sequence[str] | None = None,
    time_column: str | None = None,
    expected: int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    sheet: str | int | None = None,
) -> Table:
    """Return a CSV file, a DataFrame or an array as a Table."""
    import pandas as pd

    if isinstance(source, str | Path):
        frame, name = pd.read_csv(source, float_precision="round_trip"), str(source)
    elif isinstance(source, pd.DataFrame):
        frame, name = source.copy(), "the table"
    elif isinstance(source, Table):
        return source
    else:
        values = np.asarray(source, dtype=float)
        return Table(values.reshape(len(values), -1))
    key = time_column or next((c for c in frame if c in ("time", "t", "year")), None)
    times = None if key is None else frame.pop(key).to_numpy(float)
    frame = frame if columns is None else frame[list(columns)]
    if expected not in (None, frame.shape[1]):
        raise InputError(f"{name} has {frame.shape[1]} columns, but the model needs {expected}.")
    return Table(frame.to_numpy(float), times, tuple(frame), name)
