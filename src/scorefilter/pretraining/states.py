"""The states that a denoiser is trained on: an archive, or a model's free run."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from scorefilter.errors import InputError
from scorefilter.geometry.base import Geometry
from scorefilter.geometry.fields import Fields
from scorefilter.models.model import Model
from scorefilter.netcdf.datasets import opened
from scorefilter.netcdf.files import is_netcdf
from scorefilter.netcdf.values import valid_values
from scorefilter.numerics.memory import total_memory
from scorefilter.numerics.random import normal, stream
from scorefilter.times.stamps import unit_of
from scorefilter.times.variables import time_dims

# A free run has up to this many members, each kept for so many intervals after so many unkept.
RUNS, LENGTH, SPIN_UP = 64, 200, 200
# It has fewer members, down to four, if it would exceed this many values.
MAX_VALUES = 2**23


@dataclass(frozen=True)
class States:
    """Consecutive states (runs, times, dim).

    Attributes:
        interval: The time between two, and its unit. It is NaN if they are not evenly spaced.
    """

    values: Tensor
    geometry: Geometry | None
    interval: tuple[float | None, str | None]


def states_of(source: Any, geometry: Geometry | None, seed: int) -> States:
    """Return the states of a model's free run, of labelled data, or of an array along time."""
    if geometry is not None and not isinstance(geometry, Geometry):
        raise InputError(f"geometry must be a Grid, Points or Fields, not {geometry!r:.60}.")
    if isinstance(source, Model):
        return States(_free_run(source, seed), geometry or source.geometry, _dt(source))
    interval: tuple[float | None, str | None] = (None, None)
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name=source.name or "state")
    if isinstance(source, xr.Dataset) or is_netcdf(source):
        with opened(source) as data:
            values, geometry, interval = _labelled(data, geometry)
    else:
        values = _array(source)
    if geometry is not None and geometry.dim != values.shape[2]:
        raise InputError(
            f"Each state of the archive has {values.shape[2]} values, but {geometry} has "
            f"{geometry.dim}. Give an archive with time first, and then that geometry's variables."
        )
    if len(bad := np.argwhere(~np.isfinite(values))):
        raise InputError(
            f"State {bad[0, 1] + 1} of the archive lacks a value in a cell that is not masked. "
            "Leave that time out, or give a geometry of Fields whose mask covers the cell."
        )
    return States(torch.from_numpy(values), geometry, interval)


def _dt(model: Model) -> tuple[float, str | None]:
    return float(model.dt), model.time_unit


def _array(source: Any) -> np.ndarray:
    try:
        named = isinstance(source, str | os.PathLike)
        values = np.array(np.load(Path(source).expanduser()) if named else source, float)
        return values.reshape(1, len(values), -1)
    except (OSError, TypeError, ValueError):
        raise InputError(
            "states must be an array or a Dataset along time, a .npy or netCDF file of one, or a "
            f"Model, and {source!s:.60} cannot be read as any of these."
        ) from None


def _labelled(
    data: xr.Dataset, geometry: Geometry | None
) -> tuple[np.ndarray, Geometry, tuple[float | None, str | None]]:
    times = time_dims(data)
    if len(times) != 1:
        raise InputError(
            f"The archive must have one dimension of time among {', '.join(map(str, data.dims))}. "
            "Name it time."
        )
    if data.nbytes > total_memory() / 6:
        raise InputError(
            f"The archive of {data.nbytes / 1e9:,.1f} GB does not fit in memory beside its copies. "
            "Keep fewer times or variables."
        )
    (time,) = times
    data = data.sortby(time) if time in data.coords else data
    geometry = geometry or Fields(data.isel({time: 0}))
    if isinstance(geometry, Fields):
        packed = geometry.packed(data)
        values = packed.transpose(..., time, packed.dims[-1]).values
    else:
        fields = [own.transpose(time, ...) for own in data.data_vars.values() if time in own.dims]
        values = np.hstack([valid_values(own).reshape(len(own), -1) for own in fields])
    values = np.asarray(values, float).reshape(-1, *values.shape[-2:])
    return values, geometry, _spacing(data[time]) if time in data.coords else (None, None)


def _spacing(times: xr.DataArray) -> tuple[float | None, str | None]:
    gaps, unit = np.diff(times.values), None
    if gaps.dtype.kind in "mO":
        gaps, unit = gaps.astype("m8[us]") / np.timedelta64(1, "s"), "second"
    elif "units" in times.attrs:
        unit = unit_of(str(times.attrs["units"]).partition(" ")[0])
    even = len(gaps) and np.allclose(gaps, gaps.mean(), rtol=1e-2)
    return (float(gaps.mean()) if even else np.nan), unit


@torch.no_grad()
def _free_run(model: Model, seed: int) -> Tensor:
    """Return (runs, times, dim). It has a random stream of its own, and so repeats no truth."""
    if model.dynamics.free:
        raise InputError("A denoiser cannot learn estimated parameters. Train it without them.")
    generator, start = stream(seed, 0, "climate"), model.scenario.start
    runs = max(4, min(RUNS, MAX_VALUES // (LENGTH * model.dim)))
    x = model.draw_prior(runs, generator)
    if start is not None:
        x = torch.cat([start(generator) for _ in range(runs)])
    kept = []
    for step in range(SPIN_UP + LENGTH):
        span = step * model.dt, (step + 1) * model.dt
        x = model.dynamics.advance(x, *span, lambda z, n: normal((len(z), n), generator))
        if not x.isfinite().all():
            raise InputError(
                f"The model's free run blew up in interval {step + 1}. Give it more substeps, or "
                "give an archive of its states."
            )
        kept += [x] * (step >= SPIN_UP)
    return torch.stack(kept, 1)
