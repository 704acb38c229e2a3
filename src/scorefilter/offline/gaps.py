"""Cells that have a value in only some members, as where an aquifer or a tidal flat falls dry.

Such a cell stays in the state, so that a filter's memory still fits in the next cycle. Every member
is given one and the same value there, no observation reads it, and nothing is written to it.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import xarray as xr

from scorefilter.errors import InputError, warn
from scorefilter.geometry.fields import Fields
from scorefilter.offline.members import Member
from scorefilter.offline.outline import Gap, Outline, Trace, cells_of, values_of
from scorefilter.offline.writing import Analysed


def around_gaps(
    first: Member, traces: Sequence[Trace], geometry: Fields, make: Callable[[xr.Dataset], Fields]
) -> tuple[Fields, Outline]:
    """Return the fields of all cells that any member uses, and an outline that spares the gaps.

    Args:
        make: Makes the fields of a Dataset.
    """
    idle, widened = {}, {}
    with first.opened() as data:
        for field in geometry.parts:
            name, shape = field.name, field.wet.shape
            if not any(name in trace.gaps for trace in traces):
                continue
            usual = Gap(np.packbits(field.wet), np.packbits(field.wet & False))
            gaps = [trace.gaps.get(name, usual) for trace in traces]
            used = cells_of(reduce(np.bitwise_or, (gap.present | gap.dry for gap in gaps)), shape)
            whole = cells_of(reduce(np.bitwise_and, (gap.present for gap in gaps)), shape)
            if not whole.any():
                raise InputError(f"No cell of {name} has a value in every member. Leave it out.")
            warn(
                f"{name} is dry or missing in {np.count_nonzero(used & ~whole):,} cells of some "
                "members. Those cells are left as they are in all, and records that read them are "
                "outside."
            )
            stand_in = float(values_of(data[name].variable)[whole].mean(dtype=float))
            idle[name] = np.packbits(used & ~whole), stand_in
            widened[name] = data[name].copy(data=np.where(used, stand_in, np.nan))
        geometry = make(data.assign(widened))
    return geometry, replace(Outline.of(first, geometry), idle=idle)


def idle_variables(geometry: Fields, outline: Outline) -> np.ndarray | None:
    """Return (dim,) which variables of the state are left alone, or None if none is."""
    if not outline.idle:
        return None
    idle = np.zeros(geometry.dim, bool)
    for field, rows in zip(geometry.parts, geometry.slices, strict=True):
        if field.name in outline.idle:
            idle[rows] = cells_of(outline.idle[field.name][0], field.wet.shape)[field.wet]
    return idle


def without_idle(outline: Outline, analysed: Analysed) -> list[np.ndarray]:
    """Return an analysed member with NaN, which is never written, in the cells to leave alone."""
    return [
        np.where(cells_of(outline.idle[name][0], values.shape), np.nan, values)
        if name in outline.idle
        else values
        for name, values in zip(outline.sizes, analysed(), strict=True)
    ]
