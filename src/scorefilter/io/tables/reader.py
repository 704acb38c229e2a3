"""The entry point, which sends each source to its reader."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from scorefilter.errors import InputError
from scorefilter.io.tables.cells import Grid
from scorefilter.io.tables.labelled import read_netcdf
from scorefilter.io.tables.objects import from_object, read_npy
from scorefilter.io.tables.options import Options
from scorefilter.io.tables.selection import select
from scorefilter.io.tables.text import read_text
from scorefilter.io.tables.workbook import read_workbook
from scorefilter.run.problem import Table

_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as plain xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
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
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    sheet: str | int | None = None,
    blank_rows: str | None = None,
) -> Table:
    """Return a file or an array-like as a Table, with one row a time.

    Args:
        source: The path of a text table, or of an xlsx, .npy or netCDF file; or a Table, array,
            list, tensor, DataFrame, Series, DataArray or Dataset.
        columns: The columns to keep, in this order: names in any letter case, or numbers from 1.
        time_column: The column of times, where neither its name nor its dates reveal it.
        expected: The number of columns that the model needs. Without a header, one more column
            than this means that the first holds times, provided that it increases.
        encoding: The encoding of a text file that has no byte-order mark.
        decimal: The decimal mark, "point" or "comma" ("." and "," work too).
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2024.
        sheet: The name of a workbook's sheet, or its number from 1.
        blank_rows: "skip" or "missing": what blank rows mean in a file without times.

    Raises:
        InputError: The source is wrong, ambiguous or too large.
    """
    options = Options.checked(
        columns, time_column, expected, encoding, decimal, date_order, sheet, blank_rows
    )
    if isinstance(source, str | os.PathLike):
        return select(_read_file(os.fsdecode(source), options), options)
    return select(from_object(source, options), options)


def _read_file(name: str, options: Options) -> Grid:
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


def _read_by_signature(path: Path, name: str, options: Options) -> Grid:
    """Go by the first bytes, since extensions are often wrong or absent."""
    with path.open("rb") as file:
        start = file.read(16)
    if not start:
        raise InputError(f"{name} is empty. Export the table again.")
    if start.startswith(b"PK\x03\x04"):
        return read_workbook(path, name, options)
    if start.startswith(b"\x93NUMPY"):
        return read_npy(path, name)
    if start.startswith((b"CDF\x01", b"CDF\x02")):
        return read_netcdf(path, name, "scipy", options)
    if start.startswith(b"\x89HDF"):
        return read_netcdf(path, name, "h5netcdf", options)
    for signature, advice in _UNSUPPORTED.items():
        if start.startswith(signature):
            raise InputError(f"{name} is {advice}.")
    return read_text(path, name, options)
