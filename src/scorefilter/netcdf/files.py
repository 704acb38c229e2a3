"""Opening a netCDF file of any format, and refusing one that is damaged or incomplete."""

import math
import mmap
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from scorefilter.errors import InputError

# The netCDF library must not be called from two threads at once.
NETCDF = threading.RLock()
SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
# The bytes of one value, by the number that a classic file gives its type.
_TYPE_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))


def is_netcdf(source: Any) -> bool:
    """Return whether `source` is the path of a netCDF file."""
    if not isinstance(source, str | os.PathLike) or not Path(source).expanduser().is_file():
        return False
    with Path(source).expanduser().open("rb") as file:
        return file.read(4) in SIGNATURES


@contextmanager
def stored(source: str | os.PathLike[str], name: str | None = None) -> Iterator[Any]:
    """Yield a file as a `netCDF4.Dataset` whose values come as they are stored.

    Args:
        name: What to call the file in messages; unset, its path.
    """
    import netCDF4

    name = name or str(source)
    if not is_netcdf(source):
        raise InputError(f"{name} does not exist, or is not a netCDF file. Check the path.")
    path = Path(source).expanduser().absolute()
    try:
        with NETCDF, path.open("rb") as raw, netCDF4.Dataset(path, memory=_image(raw)) as file:
            if file.disk_format == "NETCDF3" and path.stat().st_size < _classic_size(file, raw):
                raise InputError(
                    f"{name} cannot be read, because it is cut short. Let its program finish "
                    "writing it, or copy it again."
                )
            file.set_auto_maskandscale(False)
            yield file
    except (OSError, RuntimeError, UnicodeError) as error:
        remedy = "It may be damaged or cut short: write it again."
        if "undefined filter" in str(error):
            remedy = "Write it with zlib, or with no compression."
        raise InputError(f"{name} cannot be read ({error!s:.100}). {remedy}") from error


def _image(raw: BinaryIO) -> mmap.mmap | None:
    """Return a netCDF-4 file mapped into memory, or None to have it opened by its path.

    By its path, HDF5 would share the file with a user who has it open too, and then crashes the
    process on a variable of strings.
    """
    if raw.read(3) != b"CDF":
        with suppress(OSError):  # The file is larger than the address space that is left.
            return mmap.mmap(raw.fileno(), 0, access=mmap.ACCESS_READ)
    return None


def _classic_size(file: Any, raw: BinaryIO) -> float:
    """Return the bytes that a classic file needs. The library reads zeros beyond a shorter one."""
    try:
        starts = dict(zip(file.variables.values(), _starts(raw), strict=True))
    except EOFError:
        return math.inf
    growing = [v for v in starts if v.ndim and v.get_dims()[0].isunlimited()]
    sizes = {v: math.prod(v.shape[v in growing :]) * v.dtype.itemsize for v in starts}
    # A record holds a slice of each growing variable. A slice that is alone is not padded.
    record = sum(_padded(sizes[v]) if len(growing) > 1 else sizes[v] for v in growing)
    ends = (
        start + sizes[v] + (record * (v.shape[0] - 1) if v in growing else 0)
        for v, start in starts.items()
        if v.size
    )
    return max(ends, default=0)


def _starts(raw: BinaryIO) -> Iterator[int]:
    """Yield the byte at which each variable begins. Only the header of a classic file says so."""
    raw.seek(3)
    version = raw.read(1)[0]
    count = 8 if version == 5 else 4

    def number(size: int = count) -> int:
        if len(found := raw.read(size)) < size:
            raise EOFError
        return int.from_bytes(found)

    def skip(item_bytes: int) -> None:
        raw.seek(_padded(number() * item_bytes), os.SEEK_CUR)

    def entries() -> Iterator[None]:
        """Step through a list, past its tag and the name of each entry."""
        number(4)
        for _ in range(number()):
            skip(1)
            yield

    def skip_attributes() -> None:
        for _ in entries():
            skip(_TYPE_BYTES[number(4)])

    number()  # of records
    for _ in entries():
        number()  # a dimension's length
    skip_attributes()
    for _ in entries():
        skip(count)  # its dimensions
        skip_attributes()
        number(4 + count)  # its type and size
        yield number(4 if version == 1 else 8)


def _padded(size: int) -> int:
    return -(-size // 4) * 4
