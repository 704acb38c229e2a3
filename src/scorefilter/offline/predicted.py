"""The values that the user's own operators predict, in the order of the members and records."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from scorefilter.errors import InputError
from scorefilter.geometry.cf import MEMBER
from scorefilter.io.tables import read_table
from scorefilter.netcdf.datasets import opened
from scorefilter.netcdf.files import is_netcdf
from scorefilter.netcdf.values import valid_values
from scorefilter.numerics.names import natural
from scorefilter.offline.members import Member


def predicted_values(
    given: Any, members: Sequence[Member], frame: pd.DataFrame, source: Any
) -> np.ndarray:
    """Return (members, records). Labels are matched, and what has none is taken in order.

    Args:
        frame, source: The records as they were read, and as they were given.
    """
    if is_netcdf(given) or isinstance(given, xr.Dataset):
        with opened(given) as data:
            arrays = [a for a in data.data_vars.values() if a.ndim == 2 and MEMBER in a.dims]
            given = arrays[0].compute() if len(arrays) == 1 else given
    if isinstance(given, str | os.PathLike):
        given = read_table(given, expected=len(frame)).values
    elif isinstance(given, pd.DataFrame):
        given = given.set_index(MEMBER) if MEMBER in given else given
        given = given.T if given.columns.name == MEMBER else given
        # pandas numbers the rows of any table, which says nothing unless they have been moved.
        named = given.index.name == MEMBER or not given.index.equals(pd.RangeIndex(len(given)))
        coords = {MEMBER: given.index.to_numpy()} if named else {}
        given = xr.DataArray(
            given.to_numpy(), {"record": given.columns.to_numpy()} | coords, (MEMBER, "record")
        )
    labelled = isinstance(given, xr.DataArray) and MEMBER in given.dims
    given = given.transpose(MEMBER, ...) if labelled else given
    try:
        numbers = valid_values(given) if labelled else given
        values: np.ndarray = np.ma.filled(np.ma.array(numbers, dtype=float), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"predicted must hold numbers, not {given!r:.60}.") from None
    if values.shape != (len(members), len(frame)):
        raise InputError(
            f"predicted must have a row for each member and a column for each record, which is "
            f"({len(members)}, {len(frame)}), but has the shape {values.shape}."
        )
    if labelled and MEMBER in given.coords:
        values = values[_member_order(given[MEMBER].values, members)]
    if labelled and given.dims[1] in given.coords:
        own = source.index if isinstance(source, pd.DataFrame) else frame.index
        orders = (_order(given[given.dims[1]].values, n) for n in (frame.get("station", ()), own))
        values = values[:, next(filter(None, orders), slice(None))]
    return values


def _member_order(labels: np.ndarray, members: Sequence[Member]) -> list[int]:
    own = [c.values.item() for m in members for c in m.read([MEMBER]).values() if c.size == 1]
    if len({*own}) == len(members):
        if order := _order(labels, own):
            return order
        raise InputError(
            f"predicted is for the members {labels.tolist()!s:.60}, but the members are "
            f"{own!s:.60}. Label both alike, or give predicted as a plain array in their order."
        )
    # Members without labels are counted, or are files in natural order.
    return _order(labels, sorted(labels.astype(str), key=natural)) or [*range(len(members))]


def _order(labels: Any, wanted: Any) -> list[int]:
    """Return the place of each wanted label, or nothing unless they are the same set."""
    places = {label: k for k, label in enumerate(np.asarray(labels).astype(str))}
    order = [places.get(label, -1) for label in np.asarray(wanted).astype(str)]
    return order if sorted(order) == [*range(len(labels))] else []
