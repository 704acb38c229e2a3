"""Finding the members, and opening their files."""

import glob
import os
import re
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
from scorefilter.netcdf.datasets import opened
from scorefilter.netcdf.files import is_netcdf, stored
from scorefilter.numerics.names import natural
from scorefilter.times.variables import is_time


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
        found = {}
        with stored(self.source) as file:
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
