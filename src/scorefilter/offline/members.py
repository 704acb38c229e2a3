"""Finding the members, and opening their files."""

import glob
import math
import os
import re
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from scorefilter.errors import InputError
from scorefilter.geometry.cf import MEMBER, with_positions
from scorefilter.geometry.template import is_netcdf
from scorefilter.numerics.names import natural
from scorefilter.times.variables import is_time

# The netCDF library must not be called from two threads at once.
NETCDF = threading.RLock()


@dataclass(frozen=True)
class Member:
    """A file or a Dataset, or one `row` of either along `member`."""

    name: str
    source: Path | xr.Dataset
    row: int = 0

    @contextmanager
    def opened(self) -> Iterator[xr.Dataset]:
        """Yield all its variables at its last time, as they are stored."""
        with opened(self.source) as data:
            at = last_times(data) | ({MEMBER: self.row} if MEMBER in data.dims else {})
            yield with_positions(data.isel(at))

    def read(self, names: Iterable[Any], times: Iterable[Any]) -> dict[Any, xr.Variable]:
        """Return those of some variables that it has, at the end of the dimensions `times`.

        This is many times quicker than `opened`, which counts with many small members.
        """
        at = dict.fromkeys(times, -1) | {MEMBER: self.row}
        if isinstance(self.source, xr.Dataset):
            own = self.source.variables
            return {n: own[n].isel(at, missing_dims="ignore").compute() for n in names if n in own}
        import netCDF4

        found = {}
        with _reading(self.source), netCDF4.Dataset(self.source) as file:
            if file.disk_format == "NETCDF3" and self.source.stat().st_size < _least_size(file):
                raise InputError(f"{self.source} is cut short. Let the model finish writing it.")
            file.set_auto_maskandscale(False)
            for name in filter(file.variables.__contains__, names):
                variable = file.variables[name]
                values = variable[tuple(at.get(d, slice(None)) for d in variable.dimensions)]
                dims = [dim for dim in variable.dimensions if dim not in at][: np.ndim(values)]
                found[name] = xr.Variable(
                    dims, values, variable.__dict__, {"dtype": variable.dtype}
                )
        return found


def last_times(data: xr.Dataset) -> dict[Any, int]:
    """Return the last index along each dimension of time."""
    return {dim: data.sizes[dim] - 1 for dim in data.dims if is_time(dim, data[dim])}


@contextmanager
def opened(source: Path | xr.Dataset) -> Iterator[xr.Dataset]:
    """Yield a Dataset, or a file's variables as they are stored."""
    if isinstance(source, xr.Dataset):
        yield source
        return
    raw: dict[str, Any] = {"mask_and_scale": False, "decode_times": False, "cache": False}
    raw |= {"decode_timedelta": False, "engine": xr.backends.NetCDF4BackendEntrypoint}
    with _reading(source), xr.open_dataset(source, **raw) as data:
        if empty := [dim for dim, last in last_times(data).items() if last < 0]:
            raise InputError(f"{source} has no {empty[0]} yet. Let the model finish writing it.")
        yield data


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with NETCDF:
            yield
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, IndexError) as error:
        raise InputError(f"{path} cannot be read ({error!s:.100}). Write it again.") from error


def _least_size(file: Any) -> int:
    """Return the bytes that a classic file needs. The library reads zeros beyond a shorter one."""
    count = 8 if file.data_model.endswith("DATA") else 4
    offset = 4 if file.data_model.endswith("CLASSIC") else 8

    def counted(value: Any) -> int:
        size = len(value) if isinstance(value, str) else np.asarray(value).nbytes
        return count + -(-size // 4) * 4

    def attributes(owner: Any) -> int:
        return 4 + count + sum(counted(k) + 4 + counted(v) for k, v in owner.__dict__.items())

    size = 12 + 3 * count + attributes(file) + sum(counted(d) + count for d in file.dimensions)
    for name, v in file.variables.items():
        size += counted(name) + count * (2 + v.ndim) + attributes(v) + 4 + offset
        size += math.prod(v.shape) * v.dtype.itemsize
    return size


def find(members: Any) -> tuple[list[Member], Path | None]:
    """Return the members, and for files the folder below which their paths differ."""
    root = None
    if isinstance(members, xr.DataArray):
        members = members.to_dataset(name=members.name or "values")
    if isinstance(members, xr.Dataset):
        found = _rows("the Dataset", members)
    else:
        paths, root = _paths(members)
        for path in paths:
            if not is_netcdf(path):
                raise InputError(f"{path} does not exist, or is not a netCDF file. Check members.")
        found = [Member(str(path), path) for path in paths]
        found = found if len(paths) > 1 else _rows(str(paths[0]), paths[0])
    if len(found) < 2:
        raise InputError(
            "An analysis needs at least 2 members: a file for each, or a dimension named member."
        )
    return found, root


def _rows(name: str, source: Path | xr.Dataset) -> list[Member]:
    with opened(source) as data:
        labels = data[MEMBER].values.tolist() if MEMBER in data.dims else []
    return [Member(f"member {label} of {name}", source, k) for k, label in enumerate(labels)]


def _paths(members: Any) -> tuple[list[Path], Path]:
    if isinstance(members, str | os.PathLike):
        pattern = Path(members).expanduser()
        if not pattern.is_file():
            names = sorted(glob.glob(str(pattern), recursive=True), key=natural)
            if not names:
                raise InputError(f"No file matches members={members}. Check the path.")
            fixed = takewhile(lambda part: not re.search(r"[*?[]", part), pattern.parts[:-1])
            return [Path(os.path.abspath(name)) for name in names], Path(
                os.path.abspath(Path(*fixed))
            )
        members = [members]
    given = list(members) if isinstance(members, Iterable) else []
    if not given or not all(isinstance(path, str | os.PathLike) for path in given):
        raise InputError(
            "members must be a Dataset along member, a list of netCDF files, or a pattern such as "
            f"'forecast/*/restart.nc', not {members!r:.60}."
        )
    paths = [Path(os.path.abspath(Path(path).expanduser())) for path in given]
    if twice := [path for k, path in enumerate(paths) if path in paths[:k]]:
        raise InputError(f"members lists {twice[0]} twice. Give each member once.")
    return paths, Path(os.path.commonpath([path.parent for path in paths]))
