"""The folder in which a program forecasts one member: what goes in, and what comes out."""

import os
import shutil
from pathlib import Path

import numpy as np
import xarray as xr

from scorefilter.geometry.fields import Fields
from scorefilter.models.simulators.failures import Failure
from scorefilter.models.simulators.program import LOG
from scorefilter.netcdf.values import STALE

INPUT, OUTPUT = "input.nc", "output.nc"
# The classic format, which every netCDF library reads, is written up to this size.
MAX_CLASSIC_BYTES = 2**31 - 2**20


def fill(folder: Path, template: Path | None, member: xr.Dataset) -> None:
    """Make the folder, with the template's contents and the member as `input.nc`."""
    folder.mkdir()
    if template is not None:
        # An output that a trial by hand left in the template must not pass for a forecast.
        _copy(template, folder, template, (INPUT, OUTPUT, LOG))
    for field in member.data_vars.values():
        field.attrs = {key: value for key, value in field.attrs.items() if key not in STALE}
    if member.nbytes < MAX_CLASSIC_BYTES:
        try:
            member.to_netcdf(folder / INPUT, format="NETCDF3_64BIT", engine="scipy")
            return
        except (ValueError, TypeError, KeyError):  # A coordinate or an attribute needs netCDF-4.
            (folder / INPUT).unlink(missing_ok=True)
    member.to_netcdf(folder / INPUT, engine="h5netcdf")


def _copy(source: Path, target: Path, template: Path, but: tuple[str, ...] = ()) -> None:
    """Copy a folder's contents. A link stays one, so that large inputs need not be copied."""
    for path in source.iterdir():
        copy = target / path.name
        if path.name in but:
            continue
        if path.is_symlink():
            found = path.resolve()
            inside = found.is_relative_to(template)
            copy.symlink_to(os.path.relpath(found, source) if inside else found)
        elif path.is_dir():
            copy.mkdir()
            _copy(path, copy, template)
        else:
            shutil.copy2(path, copy)


def read_output(folder: Path, fields: Fields) -> np.ndarray | Failure:
    """Return the state (dim,) that a program left on ending well, or why that is no forecast."""
    began = "ended with exit status 0, but"
    # Listing the folder makes NFS forget that the file was not there.
    if OUTPUT not in os.listdir(folder):
        return Failure(f"{began} left no {OUTPUT}.")
    try:
        packed = fields.packed(folder / OUTPUT)
    except Exception as error:  # A file that was cut short can fail in any way.
        return Failure(f"{began} its {OUTPUT} cannot be used: {error!s:.400}")
    if packed.size != fields.dim:
        sizes = {dim: n for dim, n in packed.sizes.items() if dim != "variable"}
        return Failure(f"{began} its {OUTPUT} has states along {sizes}. Write the last one alone.")
    x = packed.values.ravel()
    for name, rows in zip(fields.names, fields.slices, strict=True):
        if bad := np.count_nonzero(~np.isfinite(x[rows])):
            return Failure(f"{began} {name} is missing or infinite in {bad} cells of its {OUTPUT}.")
    return x
