"""The entry point, which sends each source to its reader."""

import bz2
import gzip
import lzma
import os
import re
import tempfile
import zipfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from scorefilter.errors import InputError
from scorefilter.io.tables import limits
from scorefilter.io.tables.cells import RawTable, parsing
from scorefilter.io.tables.labelled import from_xarray
from scorefilter.io.tables.objects import from_object, read_npy
from scorefilter.io.tables.options import Options
from scorefilter.io.tables.selection import select
from scorefilter.io.tables.text import read_text
from scorefilter.io.tables.workbook import read_workbook
from scorefilter.run.problem import Table

_COMPRESSED: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as plain xlsx or CSV",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it first",
    b"PAR1\x15": "a Parquet file. Save it as CSV, or pass a DataFrame",
    b"%PDF-": "a PDF file. Save the table as CSV",
    b"MATLAB 5.0": "a MATLAB file. Save the table as CSV",
    b"CDF\x05": "in the CDF-5 format. Convert it to netCDF 4",
}


def read_table(
    source: Any,
    *,
    columns: Sequence[str] | None = None,
    time_column: str | None = None,
    expected: int | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    sheet: str | int | None = None,
    blank_rows: str | None = None,
) -> Table:
    """Return a file or an array-like as a Table, with one row a time.

    Args:
        source: The path of a text table, or of an xlsx, .npy or netCDF file, which may be
            compressed; or a Table, array, list, dictionary, tensor, DataFrame, Series,
            DataArray or Dataset.
        columns: The columns to keep, in this order: names in any letter case, or numbers from 1.
        time_column: The column of times, where neither its name nor its dates reveal it.
        expected: The number of columns that the model needs. Without a header, one more column
            than this means that the first holds times, provided that it increases.
        missing: A code, or a list of codes, that stands for a missing value, such as -999.
        encoding: The encoding of a text file that has no byte-order mark.
        decimal: The decimal mark, "point" or "comma" ("." and "," work too).
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2024.
        sheet: The name of a workbook's sheet, or its number from 1.
        blank_rows: "skip" or "missing": what blank rows mean in a file without times.

    Raises:
        InputError: The source is wrong, ambiguous or too large.
    """
    options = Options(
        columns, time_column, expected, missing, encoding, decimal, date_order, sheet, blank_rows
    )
    if isinstance(source, str | os.PathLike):
        return select(_read_file(os.fsdecode(source), options), options)
    table = select(from_object(source, options), options)
    if isinstance(source, Table) and table.rows is None:
        same = source.rows is not None and len(source.rows) == len(table.values)
        unordered = source.from_log and columns is None
        return replace(table, rows=source.rows if same else None, from_log=unordered)
    return table


def _read_file(name: str, options: Options) -> RawTable:
    path = Path(os.path.expanduser(name))
    try:
        if path.is_dir():
            raise InputError(f"{path} is a directory. Give the path of a file.")
        if not path.exists():
            raise InputError(f"{path.absolute()} does not exist. Check the path.")
        if not path.is_file():
            raise InputError(f"{name} is not a regular file. Save the table to a file first.")
        return _read_by_signature(path, name, options)
    except OSError as error:
        raise InputError(
            f"{name} cannot be read ({error.strerror}). Check its path and permissions."
        ) from error


def _read_by_signature(path: Path, name: str, options: Options, depth: int = 0) -> RawTable:
    """Go by the first bytes, since extensions are often wrong or absent."""
    with path.open("rb") as file:
        start = file.read(16)
    if not start:
        raise InputError(f"{name} is empty. Export the table again.")
    opener = next((f for mark, f in _COMPRESSED.items() if start.startswith(mark)), None)
    zipped = start.startswith(b"PK\x03\x04")
    if depth < 2 and (opener or zipped):
        with tempfile.TemporaryDirectory() as folder:
            if _unpack(path, name, opener, Path(folder, "table")):
                return _read_by_signature(Path(folder, "table"), name, options, depth + 1)
    if zipped:
        return read_workbook(path, name, options)
    if start.startswith(b"\x93NUMPY"):
        return read_npy(path, name)
    if start.startswith((b"CDF\x01", b"CDF\x02")):
        return _read_netcdf(path, name, "scipy", options)
    if start.startswith(b"\x89HDF"):
        return _read_netcdf(path, name, "h5netcdf", options)
    for signature, advice in _UNSUPPORTED.items():
        if start.startswith(signature):
            raise InputError(f"{name} is {advice}.")
    return read_text(path, name, options)


def _unpack(path: Path, name: str, opener: Any, target: Path) -> bool:
    """Write out a compressed file, or the only file in a zip archive. Return whether it was one."""
    with parsing(name, "a compressed file"), ExitStack() as stack:
        if opener is None:
            archive = stack.enter_context(zipfile.ZipFile(path))
            members = [m for m in archive.namelist() if not re.search(r"/$|^__MACOSX/", m)]
            if len(members) != 1 or members[0].endswith(".xml"):
                return False
            opener, path = archive.open, Path(members[0])
        with opener(str(path)) as packed, target.open("wb") as file:
            while chunk := packed.read(2**20):
                size = file.tell() + len(chunk)
                limits.check_size(name, size, limits.TEXT_BYTES, "bytes or more when unpacked")
                file.write(chunk)
    return True


def _read_netcdf(path: Path, source: str, engine: str, options: Options) -> RawTable:
    with parsing(source, "netCDF"):
        if engine == "h5netcdf":
            import h5py

            # Opening loads the coordinates, and a tiny HDF5 file may declare any length for them.
            with h5py.File(path, "r") as file:
                sizes = [item.size for item in file.values() if getattr(item, "ndim", None) == 1]
            limits.check_size(source, max(sizes, default=0), limits.ARRAY_VALUES, "values")
        with xr.open_dataset(path, engine=engine, decode_times=False) as dataset:
            return from_xarray(dataset, source, options)
