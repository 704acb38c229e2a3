"""The entry point, which sends each source to its reader."""

import bz2
import gzip
import lzma
import os
import re
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from scorefilter.errors import InputError
from scorefilter.io.tables import limits
from scorefilter.io.tables.cells import RawTable, parsing
from scorefilter.io.tables.labelled import Labelled, from_xarray, read_netcdf
from scorefilter.io.tables.objects import from_array, from_object
from scorefilter.io.tables.options import Options
from scorefilter.io.tables.selection import select
from scorefilter.io.tables.text import Preview, read_text
from scorefilter.io.tables.workbook import read_workbook
from scorefilter.netcdf.files import SIGNATURES
from scorefilter.run.table import Table

_ZIP = b"PK\x03\x04"
_COMPRESSED = {b"\x1f\x8b": gzip, b"\xfd7zXZ": lzma, rb"BZh\d1AY": bz2}
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as plain xlsx or CSV",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it first",
    b"PAR1\x15": "a Parquet file. Save it as CSV, or pass a DataFrame",
    b"%PDF-": "a PDF file. Save the table as CSV",
    b"MATLAB 5.0": "a MATLAB file. Save the table as CSV",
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
    table = select(read_raw(source, options), options)
    if isinstance(source, Table) and table.rows is None:
        same = source.rows is not None and len(source.rows) == len(table.values)
        unordered = source.from_log and columns is None
        return replace(table, rows=source.rows if same else None, from_log=unordered)
    return table


def read_raw(
    source: Any,
    options: Options,
    labelled: Labelled = from_xarray,
    preview: Preview | None = None,
    special: Callable[[Path, str], RawTable | None] = lambda path, name: None,
) -> RawTable:
    """Return the unconverted cells of a file or of an object in memory.

    Args:
        labelled: What makes the cells of an xarray object or a netCDF file.
        preview: Lets a long text be read quickly. It is shown the first and last rows, and
            returns the columns that may be read as numbers at once.
        special: Is offered each file first, with its name, and reads a format of its own.
    """
    if isinstance(source, xr.DataArray | xr.Dataset):
        return labelled(source, f"the {type(source).__name__}", options)
    if not isinstance(source, str | os.PathLike):
        return from_object(source)
    name = os.fsdecode(source)
    try:
        with _unpacked(Path(os.path.expanduser(name)), name) as path:
            return special(path, name) or _read_file(path, name, options, labelled, preview)
    except OSError as error:
        raise InputError(
            f"{name} cannot be read ({error.strerror}). Check its path and permissions."
        ) from error


@contextmanager
def _unpacked(path: Path, name: str) -> Iterator[Path]:
    """Yield a file, or a temporary copy of its contents if it is compressed."""
    if not (packed := _packed_file(path, name, _start(path, name))):
        yield path
        return
    with tempfile.NamedTemporaryFile() as copy:
        with parsing(name, "a compressed file"), packed:
            while copy.write(packed.read(2**20)):
                limits.check_size(name, copy.tell(), limits.TEXT_BYTES, "bytes when unpacked")
        copy.flush()
        yield Path(copy.name)


def _start(path: Path, name: str) -> bytes:
    if not path.exists():
        raise InputError(f"{path.absolute()} does not exist. Check the path.")
    if not path.is_file():
        kind = "a directory" if path.is_dir() else "a pipe or a device"
        raise InputError(f"{name} is {kind}. Give the path of a saved file.")
    with path.open("rb") as file:
        start = file.read(16)
    if not start:
        raise InputError(f"{name} is empty. Export the table again.")
    return start


def _read_file(
    path: Path, name: str, options: Options, labelled: Labelled, preview: Preview | None
) -> RawTable:
    """Go by the first bytes, since extensions are often wrong or absent."""
    start = _start(path, name)
    if start.startswith(_ZIP):
        return read_workbook(path, name, options)
    if start.startswith(b"\x93NUMPY"):
        # Mapping lets the shape be checked before any data is loaded. Pickles could run code.
        with parsing(name, "an array of numbers"):
            return from_array(np.load(path, mmap_mode="r", allow_pickle=False), name)
    if start.startswith(SIGNATURES):
        return read_netcdf(path, name, options, labelled)
    for signature, advice in _UNSUPPORTED.items():
        if start.startswith(signature):
            raise InputError(f"{name} is {advice}.")
    return read_text(path, name, options, preview)


def _packed_file(path: Path, name: str, start: bytes) -> Any:
    """Open what a compressed file holds, or the only file in a zip archive. Else return None."""
    if not start.startswith(_ZIP):
        return next(
            (m.open(path) for mark, m in _COMPRESSED.items() if re.match(mark, start)), None
        )
    with parsing(name, "a zip archive or a workbook"), zipfile.ZipFile(path) as archive:
        members = [m for m in archive.namelist() if not re.search(r"/$|^__MACOSX/", m)]
        alone = len(members) == 1 and not members[0].endswith(".xml")
        return archive.open(members[0]) if alone else None
