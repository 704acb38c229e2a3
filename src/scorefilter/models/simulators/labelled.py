"""Dynamics that are written on xarray Datasets."""

import functools
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from scorefilter.errors import InputError
from scorefilter.geometry.cf import MEMBER
from scorefilter.geometry.fields import Fields
from scorefilter.models.simulators.black_box import from_numpy


def from_xarray(
    function: Callable[..., xr.Dataset],
    batched: bool = True,
    executor: Executor | None = None,
    tolerate: float = 0,
) -> "OnDatasets":
    """Wrap a function from one Dataset to the next, as the dynamics of a `Model` on `Fields`.

    Args:
        function: Takes the fields along `member`, with NaN in masked cells, and then the arguments
            that `Model` describes. `noise` is a Dataset of the same fields, unless `noise_dim` is
            given. What it returns is matched to the fields by names and coordinates.
        batched: If false, it is called on one member at a time, with no dimension `member`.
        executor, tolerate: As for `from_numpy`.
    """
    from_numpy(function, batched, executor, tolerate)  # This checks the arguments.
    return OnDatasets(function, batched, executor, tolerate)


@dataclass(frozen=True)
class OnDatasets:
    """What `from_xarray` returns. The model gives it the geometry."""

    function: Callable[..., xr.Dataset]
    batched: bool
    executor: Executor | None
    tolerate: float

    def __call__(self, *arguments: Any, **keywords: Any) -> xr.Dataset:
        return self.function(*arguments, **keywords)

    def on(self, geometry: Any, noise_by_field: bool) -> Callable[..., Any]:
        """Return the same dynamics as a function of flat states."""
        if not isinstance(geometry, Fields):
            raise InputError("from_xarray needs a model with geometry=Fields(...). Give it one.")
        function = self.function

        @functools.wraps(function, updated=())
        def flat(x: np.ndarray, **given: Any) -> np.ndarray:
            for name, value in given.items():
                if name == "noise":
                    given[name] = geometry.unpack(value) if noise_by_field else value
                elif x.ndim == 2 and isinstance(value, np.ndarray) and value.shape == (len(x), 1):
                    given[name] = xr.DataArray(value[:, 0], dims=MEMBER)  # an estimated parameter
            result = function(geometry.unpack(x), **given)
            if not isinstance(result, xr.Dataset | xr.DataArray):
                raise InputError(
                    f"A function wrapped in from_xarray returned {type(result).__name__}. Return "
                    "a Dataset with every field."
                )
            # Arithmetic hands on the units of whichever field came first, so those mean nothing.
            moved = geometry.packed(result, convert=None)
            return moved.squeeze(
                [d for d, n in moved.sizes.items() if n == 1 and d not in (MEMBER, "variable")]
            ).values

        return from_numpy(flat, self.batched, self.executor, self.tolerate)
