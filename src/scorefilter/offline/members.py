"""Finding the members, and opening their files."""

import glob
import os
import re
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from scorefilter.errors import InputError
from scorefilter.geometry.template import at_one_time
from scorefilter.netcdf.datasets import opened
from scorefilter.netcdf.files import is_netcdf, stored
from scorefilter.numerics.names import natural
from scorefilter.times.clocks import clocks_of, latest
from scorefilter.times.variables import MEMBER, time_dims


@dataclass(frozen=True)
class Member:
    """A file or a Dataset, or one `row` of either along `member`.

    Attributes:
        times, clocks: Its dimensions of time, and the variables that give its times.
    """

    name: str
    source: Path | xr.Dataset
    row: int
    times: Sequence[Hashable]
    clocks: Sequence[Hashable]

    @cached_property
    def at(self) -> dict[Hashable, int]:
        """Where its latest state is, along `member` and each dimension of time."""
        own: dict[Hashable, int] = {MEMBER: self.row}
        clocks = self._read(self.clocks, own) if self.times and self.clocks else {}
        return own | latest(self.times, clocks)

    @contextmanager
    def opened(self) -> Iterator[xr.Dataset]:
        """Yield all its variables at its latest time."""
        with opened(self.source) as data:
            data = at_one_time(data, self.at, self.name)
            yield data.isel({MEMBER: self.row}, missing_dims="ignore")

    def read(self, names: Iterable[Hashable]) -> dict[Any, xr.Variable]:
        """Return those of some variables that it has, at its latest time and as they are stored.

        This is many times quicker than `opened`, which counts with many small members.
        """
        return self._read(names, self.at)

    def _read(self, names: Iterable[Hashable], at: dict[Hashable, int]) -> dict[Any, xr.Variable]:
        if isinstance(self.source, xr.Dataset):
            own = self.source.variables
            return {n: own[n].isel(at, missing_dims="ignore").compute() for n in names if n in own}
        found = {}
        with stored(self.source) as file:
            for name in filter(file.variables.__contains__, names):
                variable = file.variables[name]
                if empty := [d.name for d in variable.get_dims() if d.name in at and not d.size]:
                    raise InputError(
                        f"{self.name} has no {empty[0]} yet. Let the model finish writing it."
                    )
                values = variable[tuple(at.get(d, slice(None)) for d in variable.dimensions)]
                dims = [dim for dim in variable.dimensions if dim not in at][: np.ndim(values)]
                found[name] = xr.Variable(
                    dims, values, variable.__dict__, {"dtype": variable.dtype}
                )
        return found


def find(members: Any) -> tuple[list[Member], Path | None]:
    """Return the members, and for files the folder below which their paths differ."""
    root = None
    sources: list[Path | xr.Dataset]
    if isinstance(members, xr.DataArray):
        members = members.to_dataset(name=members.name or "values")
    if isinstance(members, xr.Dataset):
        sources = [members]
    else:
        paths, root = _paths(members)
        sources = [*paths]
        for path in paths:
            if not is_netcdf(path):
                raise InputError(f"{path} does not exist, or is not a netCDF file. Check members.")
    with opened(sources[0]) as data:
        timing = time_dims(data), clocks_of(data)
        labels = data[MEMBER].values.tolist() if MEMBER in data.dims else []
    if len(sources) > 1:
        found = [Member(str(path), path, 0, *timing) for path in sources]
    else:
        name = "the Dataset" if root is None else sources[0]
        names = (f"member {label} of {name}" for label in labels)
        found = [Member(own, sources[0], row, *timing) for row, own in enumerate(names)]
    if len(found) < 2:
        raise InputError(
            "An analysis needs at least 2 members: a file for each, or a dimension named member."
        )
    return found, root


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
