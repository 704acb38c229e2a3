"""The analysed members: as copies of their files, or as a Dataset."""

import glob
import os
import shutil
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from string import digits
from typing import Any

import numpy as np
import xarray as xr

from scorefilter.errors import InputError, warn
from scorefilter.geometry.cf import MEMBER
from scorefilter.geometry.fields import Fields
from scorefilter.netcdf.files import NETCDF, is_netcdf
from scorefilter.netcdf.values import (
    FILLS,
    PACKING,
    SCALING,
    STALE,
    VALIDITY,
    unpacked,
    valid_range,
    valid_values,
)
from scorefilter.numerics.names import natural
from scorefilter.offline.members import Member
from scorefilter.offline.outline import values_of

# Gives one member's fields, each in its own shape, with NaN in masked cells.
Analysed = Callable[[], list[np.ndarray]]
# A file is copied in pieces that stay in the cache.
COPIED_BYTES = 2**19


def targets(members: Sequence[Member], root: Path | None, output: Path) -> dict[Path, Path]:
    """Return where each file's analysis goes, after checking that no forecast is there."""
    if root is None:
        raise InputError("output is for members that are files. Leave it out for a Dataset.")
    files = [member.source for member in members if isinstance(member.source, Path)]
    found, inputs = {f: output / f.relative_to(root) for f in files}, {f.resolve() for f in files}
    for target in found.values():
        if target in found or target.resolve() in inputs:
            raise InputError(
                f"output={output} would replace the forecast {target}, which a repeated analysis "
                "needs. Choose another folder."
            )
        if target.is_dir():
            raise InputError(
                f"{target} is a folder, where a member would go. Choose another output."
            )
    return found


def name_leftovers(targets: Mapping[Path, Path], output: Path) -> None:
    """Warn of files in `output` that are named like the members, and were not written now."""
    names = [target.relative_to(output).parts for target in targets.values()]
    pattern = os.path.join(*map(_wildcard, zip(*names, strict=False)))
    found = {output / name for name in glob.glob(pattern, root_dir=output)}
    left = found - {*targets.values(), *targets, output / "feedback.csv"}
    if files := sorted((str(path) for path in left if is_netcdf(path)), key=natural):
        warn(
            f"This analysis wrote {len(targets)} members, and not {', '.join(files)!s:.400}. "
            "Remove what an earlier cycle left there, or the next forecast may start from it."
        )


def _wildcard(names: Sequence[str]) -> str:
    """Return a pattern for these names, and for others that differ where they do."""
    if len(set(names)) == 1:
        return glob.escape(names[0])
    start, end = (
        os.path.commonprefix([name[::way] for name in names]).rstrip(digits)[::way]  # noqa: RUF071
        for way in (1, -1)
    )
    return f"{glob.escape(start)}*{glob.escape(end)}"


def rewrite(
    source: Path,
    copy: Path,
    names: Sequence[str],
    rows: Sequence[tuple[Member, Analysed]],
    wait: bool,
) -> dict[str, int]:
    """Copy a file, and replace the fields of the members in it, each at its latest time.

    Args:
        copy: It is not touched until the first member's fields are made, which may be read from it.
        wait: Return only when the copy is on the disk. Otherwise the caller must `flush` it.

    Returns:
        For each field, how many values were beyond what the file can hold, and were clipped.
    """
    import netCDF4

    clipped = dict.fromkeys(names, 0)
    try:
        for k, (member, analysed) in enumerate(rows):
            fields = analysed()
            if not k:
                _copy_over(source, copy)
            own = member.at
            with NETCDF, netCDF4.Dataset(copy, "r+") as file:
                file.set_auto_maskandscale(False)
                for name, values in zip(names, fields, strict=True):
                    variable = file[name]
                    at = tuple(
                        own[dim] % size if dim in own else slice(None)
                        for dim, size in zip(variable.dimensions, variable.shape, strict=True)
                    )
                    stored, count = _packed(values, variable.__dict__, np.dtype(variable.dtype))
                    if (masked := np.isnan(values)).any():
                        stored = np.where(masked, variable[at], stored)
                    stale = STALE.intersection(variable.ncattrs())
                    if stale and not np.array_equal(variable[at], stored, equal_nan=True):
                        for key in stale:
                            variable.delncattr(key)
                    variable[at] = stored
                    clipped[name] += count
    except RuntimeError as error:
        raise InputError(
            f"The copy of {source} cannot be written ({error}). Check that the disk has room."
        ) from error
    flush(copy, wait)
    return clipped


def _copy_over(source: Path, copy: Path) -> None:
    """Copy a file. To overwrite an old one is faster than to have the system find new pages."""
    if not copy.exists():
        shutil.copyfile(source, copy)
        return
    with open(source, "rb") as old, open(copy, "r+b") as new:
        shutil.copyfileobj(old, new, COPIED_BYTES)
        new.truncate()


def flush(path: Path, wait: bool = True) -> None:
    """Write a file out to the disk, or if not to `wait`, only ask the system to begin."""
    with open(path, "r+b") as file:
        if wait:
            os.fsync(file.fileno())
        elif sys.platform == "linux":
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _packed(values: np.ndarray, attrs: Mapping[str, Any], kind: np.dtype) -> tuple[np.ndarray, int]:
    """Return values as a variable stores them, and how many had to be clipped for that.

    None becomes a fill value or leaves the valid range, which would mask its cell.
    """
    unsigned = kind.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true"
    own = np.dtype(f"u{kind.itemsize}") if unsigned else kind.newbyteorder("=")
    scale, offset = float(attrs.get("scale_factor", 1)), float(attrs.get("add_offset", 0))
    if (scale, offset) != (1, 0):
        values = (values.astype(float) - offset) / scale

    def stored(number: Any) -> float:
        number = np.asarray(number)
        if number.dtype.kind == "f" and own.kind != "f":  # As in `valid_values`, it is unpacked.
            return float(number - offset) / scale
        return float(number.astype(own) if unsigned or own.kind == "f" else number)

    info: Any = np.finfo(own) if own.kind == "f" else np.iinfo(own)
    low, high = (
        float(widest) if end is None or isinstance(end, str) else stored(end)
        for end, widest in zip(valid_range(attrs), (info.min, info.max), strict=True)
    )
    fills = (attrs[key] for key in FILLS if key in attrs)
    codes = {
        float(c) for fill in fills for c in np.ravel(fill).astype(float).astype(kind).astype(own)
    }
    if own.kind != "f":
        if "_FillValue" not in attrs and own.itemsize > 1:
            codes |= {info.max if own.kind == "u" else info.min + 1}
        low, high = np.ceil(max(low, info.min)), np.floor(min(high, info.max))
        values = np.where(np.isnan(values), (low + high) // 2, values).round()
        while low in codes or high in codes:
            low, high = low + (low in codes), high - (high in codes)
    count = 0
    if np.fmin.reduce(values, None) < low or np.fmax.reduce(values, None) > high:
        count = int(np.count_nonzero((values < low) | (values > high)))
        values = values.clip(low, high)
    values = values.astype(own, copy=False)
    for code in filter(np.isfinite, codes):
        if (hit := values == code).any():
            beside = np.nextafter(own.type(code), np.inf) if own.kind == "f" else code + 1
            values = np.where(hit, own.type(beside), values) if code < high else values
    return values.view(kind.newbyteorder("=")), count


def dataset(
    members: Sequence[Member], geometry: Fields, analysed: Sequence[Analysed]
) -> xr.Dataset:
    """Return the members' own Dataset with its fields replaced, or for files the fields alone."""
    given, stacks = members[0].source, dict[str, Any]()
    for k, member in enumerate(analysed):
        for name, values in zip(geometry.names, member(), strict=True):
            if not k:
                stacks[name] = np.empty((len(members), *values.shape), values.dtype)
            stacks[name][k] = values
            # What was not analysed, such as land or a dry cell, keeps the member's own value.
            if np.isnan(values).any():
                own = values_of(members[k].read([name])[name])
                stacks[name][k] = np.where(np.isnan(values), own, values)
    found: dict[str, Any] = {}
    for field in geometry.parts:
        like = field.template
        stack = stacks[field.name].reshape(-1, *like.shape)
        new = xr.Variable((MEMBER, *like.dims), stack, like.attrs, like.encoding)
        if not isinstance(given, xr.Dataset):
            found[field.name] = xr.DataArray(_loosened(new), like.coords)
        elif MEMBER in (old := unpacked(given.variables[field.name])).dims:
            values = valid_values(old)
            result = old.copy(data=values.astype(old.dtype if old.dtype.kind == "f" else float))
            for one, analysis in zip(members, new, strict=True):
                result[{dim: k for dim, k in one.at.items() if dim in old.dims}] = analysis
            if not np.array_equal(result.values, values, equal_nan=True):
                found[field.name] = _loosened(result)
    return given.assign(found) if isinstance(given, xr.Dataset) else xr.Dataset(found)


def _loosened(variable: xr.Variable) -> xr.Variable:
    """Return an analysed variable without what suited only the forecast's values.

    Saved with the forecast's packing, a value beyond its range would wrap round. Saved with its
    valid range, it would be read as missing.
    """
    encoding, attrs = variable.encoding, variable.attrs
    dropped = {*STALE, *VALIDITY}
    whole = np.dtype(encoding.get("dtype", float)).kind != "f"
    if whole or SCALING & encoding.keys():
        dropped |= {"dtype", *PACKING}
    elif np.array_equal(valid_values(variable), variable.values, equal_nan=True):
        dropped = set(STALE)
    attrs, encoding = (
        {k: v for k, v in own.items() if k not in dropped} for own in (attrs, encoding)
    )
    return xr.Variable(variable.dims, variable.data, attrs, encoding)
