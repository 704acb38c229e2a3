"""The first steps of a run, which its scores leave out while the filter forgets its prior."""

import math
from typing import Any

import xarray as xr

from scorefilter.errors import InputError
from scorefilter.numerics import checks


def steps_left_out(burn_in: Any, steps: int) -> int:
    """Return how many of a run's `steps` a burn-in takes. A share below 1 is rounded down."""
    size = checks.number("burn_in", burn_in, 0)
    if size < 1:
        # In floating point, 0.29 × 100 falls just short of 29.
        return math.floor(size * steps * (1 + 1e-15))
    if not size.is_integer():
        raise InputError(
            f"burn_in must be a whole number of steps, or a share below 1, not {burn_in!r}."
        )
    if size >= steps:
        raise InputError(
            f"burn_in={size:.0f} leaves none of the run's {steps} steps to score. Give fewer "
            "steps of burn-in, or a share such as 0.25."
        )
    return int(size)


def after_burn_in(results: xr.Dataset, burn_in: Any) -> xr.Dataset:
    """Return the results without the first steps of each repeat."""
    first = steps_left_out(burn_in, results.sizes.get("time", 1))
    return results.isel(time=slice(first, None)) if first else results
