"""Arrays, pandas objects and Tables to raw tables."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from scorefilter.errors import InputError
from scorefilter.io.tables import limits
from scorefilter.io.tables.cells import RawTable, parsing
from scorefilter.io.tables.labelled import from_xarray, timed_cells
from scorefilter.io.tables.options import Options
from scorefilter.run.problem import Table


def from_object(data: Any, options: Options) -> RawTable:
    """Return the cells of anything in memory that holds a table."""
    if isinstance(data, Table):
        return _from_table(data)
    if isinstance(data, xr.DataArray | xr.Dataset):
        return from_xarray(data, f"the {type(data).__name__}", options)
    if isinstance(data, Mapping):
        with parsing("the dictionary", "columns of equal length"):
            data = pd.DataFrame({name: _without_torch(column) for name, column in data.items()})
    if (
        isinstance(data, list | tuple)
        and data
        and all(isinstance(r, Mapping | pd.Series) for r in data)
    ):
        data = pd.DataFrame([dict(row) for row in data])
    if isinstance(data, pd.Series):
        return _from_frame(data.to_frame(), "the Series", named=data.name is not None)
    if isinstance(data, pd.DataFrame):
        named = not data.columns.equals(pd.RangeIndex(data.shape[1]))
        return _from_frame(data, "the DataFrame", named)
    return _from_array(data, "the array")


def read_npy(path: Path, source: str) -> RawTable:
    """Return the array in a .npy file. Pickled objects are refused, since they can run code."""
    with parsing(source, "an array of numbers"):
        # Mapping reads only the header, so the shape is checked before any data is loaded.
        return _from_array(np.load(path, mmap_mode="r", allow_pickle=False), source)


def _from_array(data: Any, source: str) -> RawTable:
    if getattr(getattr(data, "dtype", None), "names", None) and data.ndim == 1:
        _check_shape((len(data), len(data.dtype.names)), source)
        return _from_frame(pd.DataFrame(data), source, named=True)
    return RawTable(source, _matrix(data, source))


def _matrix(data: Any, source: str) -> np.ndarray:
    if hasattr(data, "shape"):
        _check_shape(tuple(data.shape), source)
    if isinstance(data, list | tuple):
        data = [_without_torch(row) for row in data]
    try:
        array = np.asanyarray(_without_torch(data))
    except (ValueError, TypeError, RuntimeError):
        raise InputError(
            f"{source} has rows of unequal length, or entries that are not numbers. "
            "Give every row the same columns, with NaN for a missing value."
        ) from None
    if array.ndim == 0:
        raise InputError(
            f"A {type(data).__name__} is not a table. Give a path, an array or a DataFrame."
        )
    _check_shape(array.shape, source)
    if np.ma.isMaskedArray(array):
        array = np.ma.filled(array.astype(float if array.dtype.kind in "fiub" else object), np.nan)
    return np.asarray(array[:, None] if array.ndim == 1 else array)


def _without_torch(data: Any) -> Any:
    """Return a tensor as an array, and a masked row with NaN, which stacking would unmask."""
    if hasattr(data, "detach"):
        data = data.detach().cpu()
        return (data if data.is_complex() else data.double()).numpy()
    if np.ma.isMaskedArray(data) and data.dtype.kind in "fiub":
        return np.ma.filled(data.astype(float), np.nan)
    return data


def _check_shape(shape: tuple[int, ...], source: str) -> None:
    if len(shape) > 2:
        raise InputError(f"{source} has shape {shape}. Reshape it to (times, quantities).")
    limits.check_size(source, math.prod(shape), limits.ARRAY_VALUES, "values")
    limits.check_size(source, math.prod(shape[1:]), limits.ARRAY_COLUMNS, "columns")


def _from_frame(frame: pd.DataFrame, source: str, named: bool) -> RawTable:
    _check_shape(frame.shape, source)
    names = flat_names(frame.columns)
    index = frame.index
    if index.names == [None] and index.equals(pd.RangeIndex(len(frame))):
        return RawTable(source, frame, tuple(names) if named else None)
    labels = index.set_names([None] * index.nlevels).to_frame(index=False)
    cells = pd.concat([labels, frame.reset_index(drop=True)], axis=1, ignore_index=True)
    levels = ["" if name is None else str(name) for name in index.names]
    if not named and index.nlevels == 1 and index.dtype.kind in "Mm":
        return RawTable(source, cells, time=0)
    timed = index.nlevels == 1 and index.dtype.kind == "m"
    return RawTable(
        source, cells, (*levels, *names), time=0 if timed else None, levels=index.nlevels
    )


def flat_names(index: pd.Index) -> list[str]:
    """Return one name a label. Levels of a MultiIndex that tell no labels apart are left out."""
    if index.nlevels == 1:
        return [str(name).strip() for name in index]
    labels = [[str(part).strip() for part in label if part != ""] or [""] for label in index]
    # A label of one part, such as ("time", ""), stands outside the levels.
    full = [label for label in labels if len(label) == index.nlevels]
    levels = [k for k in range(index.nlevels) if len({label[k] for label in full}) > 1] or [-1]
    kept = ([p[k] for k in levels] if len(p) == index.nlevels else p for p in labels)
    return [first + f" ({', '.join(rest)})" * bool(rest) for first, *rest in kept]


def _from_table(table: Table) -> RawTable:
    values = _matrix(table.values, table.source)
    rows, width = values.shape
    if table.names is not None and len(table.names) != width:
        raise InputError(
            f"{table.source} has {len(table.names)} names for {width} columns. Give one for each."
        )
    times = None if table.times is None else np.asarray(_without_torch(table.times))
    if times is not None and times.shape != (rows,):
        raise InputError(
            f"{table.source} has times of shape {times.shape} for {rows} rows. Give one for each."
        )
    raw = timed_cells(table.source, values, table.names, times)
    whole = table.axes is not None and math.prod(table.axes.shape) == width
    stamps = table.when if table.stamps is not None and table.when is table.stamps else None
    return replace(raw, stamps=stamps, axes=table.axes if whole else None)
