"""The files of a run's results. Each is whole or absent."""

import csv
import errno
import io
import json
import math
import os
import re
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends import H5NetCDFStore

from scorefilter.io.text import inert
from scorefilter.numerics.memory import mapping_of, release
from scorefilter.run.recording import FORMAT_VERSION
from scorefilter.storage.atomic import replacing
from scorefilter.verification.departures import MAX_STATION_ROWS, feedback_statistics
from scorefilter.verification.feedback import feedback

MAX_CSV_VARIABLES, MAX_CSV_READINGS = 1000, 100_000
# An array that is mapped from a file is copied this many bytes at a time.
SLAB_BYTES = 2**24


def write_results(results: xr.Dataset, path: Path) -> None:
    """Write netCDF. Arrays that are mapped from files never come into memory whole."""
    mapped = {
        str(name): a for name, a in results.data_vars.items() if mapping_of(a.data) is not None
    }
    # HDF5 does not recover from a failed write, so it works in memory or where there is room.
    small = io.BytesIO()
    # Given a buffer, `to_netcdf` of xarray before 2025.8 writes netCDF 3, and then closes it.
    with h5netcdf.File(small, "w") as file:
        _following_cf(results.drop_vars(mapped)).dump_to_store(H5NetCDFStore(file))
    with replacing(path) as partial:
        partial.write_bytes(small.getbuffer())
        if not mapped:
            return
        if shutil.disk_usage(path.parent).free < sum(a.nbytes for a in mapped.values()) + 2**20:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(path))
        with h5netcdf.File(partial, "a") as file:
            for name, array in mapped.items():
                new = {str(d): n for d, n in array.sizes.items() if d not in file.dimensions}
                file.dimensions.update(new)
                target = file.create_variable(name, array.dims, "f8", fillvalue=np.nan)
                target.attrs.update(array.attrs)
                if beside := [str(c) for c in array.coords if c not in array.dims]:
                    target.attrs["coordinates"] = " ".join(beside)
                _copy(array.data, target)


def _following_cf(results: xr.Dataset) -> xr.Dataset:
    """Return the results with their coordinates set to be stored as the CF conventions ask."""
    results = results.copy()
    for name in results.coords:
        coordinate = results.variables[name]
        if coordinate.dims == (name,):
            coordinate.encoding["_FillValue"] = None
        times = coordinate.values
        times = times[~np.isnat(times)] if times.dtype.kind in "Mm" else times
        if times.dtype.kind in "Mm" and (times.astype(f"{times.dtype.kind}8[us]") != times).any():
            # cftime knows no finer unit, so nanoseconds become fractions of it.
            since = f" since {times.min().astype('M8[s]')}" if times.dtype.kind == "M" else ""
            coordinate.encoding |= {"units": f"microseconds{since}", "dtype": "float64"}
    return results


def _copy(source: np.ndarray, target: Any) -> None:
    rows = max(1, SLAB_BYTES // source[0, 0].nbytes)
    for repeat in range(len(source)):
        for start in range(0, source.shape[1], rows):
            slab = repeat, slice(start, min(start + rows, source.shape[1]))
            target[slab] = source[slab]
            release(source)


def write_estimates(results: xr.Dataset, path: Path) -> None:
    """Write each finished step's means and standard deviations, unless there are too many."""
    if results.sizes["variable"] > MAX_CSV_VARIABLES:
        return
    names = [str(name) for name in results["variable"].values]
    times = _times(results["time"].values)
    # Smoothed columns come last, so that the others have the same places with and without them.
    kinds = [(f"{k}mean", f"{k}std") for k in ("", "smoothed_") if f"{k}mean" in results]
    pairs = [[results[part].values for part in kind] for kind in kinds]
    with replacing(path) as partial, open(partial, "w", newline="", encoding="utf-8") as file:
        header = [inert(f"{name}_{part}") for kind in kinds for name in names for part in kind]
        csv.writer(file, lineterminator="\n").writerow(["repeat", "time", *header])
        for repeat, index in np.argwhere(results["seconds"].notnull().values):
            row = np.ravel(
                [np.stack([a[repeat, index] for a in pair], 1) for pair in pairs]
            ).tolist()
            file.write(f"{repeat},{times[index]},{','.join(map(repr, row))}\n")


def write_feedback(results: xr.Dataset, path: Path) -> None:
    """Write a row for each observation, unless they are those of very many fixed sensors."""
    if "record" not in results.dims and results["observations"].size > MAX_CSV_READINGS:
        return
    write_records(feedback(results), path)


def write_stations(results: xr.Dataset, path: Path) -> None:
    """Write the statistics of each station's feedback, unless there are very many sensors."""
    if results.sizes.get("sensor", 0) <= MAX_STATION_ROWS:
        write_records(feedback_statistics(results, "station").reset_index(), path)


def write_records(table: pd.DataFrame, path: Path) -> None:
    """Write a table as CSV, in which a spreadsheet finds no formula."""
    columns = [_cells(column) for _, column in table.items()]
    with replacing(path) as partial, open(partial, "w", newline="", encoding="utf-8") as file:
        file.write(",".join(map(_cell, table)) + "\n")
        file.writelines(",".join(row) + "\n" for row in zip(*columns, strict=True))


def _cells(column: pd.Series) -> Iterable[str]:
    """Return a column as `to_csv` writes it, but with less work for each number."""
    if column.dtype == np.float64:
        return (repr(x) if x == x else "" for x in column.tolist())
    codes, distinct = pd.factorize(column)
    texts = pd.Series(distinct).astype(str)
    plain = column.dtype.kind in "iufMm"
    # A blank has the code -1, which picks the last.
    return np.array([*(texts if plain else map(_cell, texts)), ""], object)[codes]


def _cell(text: str) -> str:
    text = inert(text)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,"\r\n]', text) else text


def _times(times: np.ndarray) -> list[str]:
    if times.dtype.kind != "M":
        return [repr(time).removesuffix(".0") for time in times.tolist()]
    units: tuple[Any, ...] = ("D", "s", "ms", "us", "ns")
    unit = next(unit for unit in units if (times.astype(f"M8[{unit}]") == times).all())
    return np.datetime_as_string(times, unit).tolist()


def write_summary(numbers: dict[str, float | None], path: Path) -> dict[str, Any]:
    """Write flat numbers as strict JSON, in which only null can stand for infinity. Return them."""
    finite = {k: v if v is not None and math.isfinite(v) else None for k, v in numbers.items()}
    summary = finite | {"format_version": FORMAT_VERSION}
    with replacing(path) as partial:
        partial.write_text(json.dumps(summary, indent=2) + "\n")
    return summary
