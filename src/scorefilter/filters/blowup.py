"""Finding forecast samples that have blown up."""

import torch
from torch import Tensor

from scorefilter.errors import FilterError
from scorefilter.numerics.chunks import by_rows

# A sample has blown up when it lies this many ensemble widths from the rest.
FAR = 100.0
MAX_MAGNITUDE = 1e100


def survivors(x: Tensor, before: Tensor, time: float) -> Tensor | None:
    """Return which forecasts (samples,) are sound, or None if all are.

    Shapes: the forecasts `x`, and the samples `before` the step, are (samples, dim).
    """
    extent = before.amax(0) - before.amin(0)
    # Most steps end here, because the ensemble has not grown much in any variable.
    if bool((x.amax(0) - x.amin(0) <= FAR * extent).all()) and x[0].abs().max() < MAX_MAGNITUDE:
        return None
    finite = by_rows(lambda part: part.abs().amax(1), x) < MAX_MAGNITUDE
    sound = finite
    if finite.any():
        bulk = x[finite.nonzero()[:256, 0]]
        centre = bulk.median(0).values
        width = (bulk - centre).abs().kthvalue(-(-3 * len(bulk) // 4), 0).values
        # A variable on which most samples agree exactly gives no scale to judge by.
        limit = torch.where(width > 0, FAR * (width + extent), torch.inf)
        sound = finite & by_rows(lambda part: ((part - centre).abs_() <= limit).all(1), x)
    count = int(sound.sum())
    if count < len(x) / 2:
        raise FilterError(
            f"{len(x) - count} of {len(x)} forecast samples blew up before time {time:g}. "
            "Use a narrower prior, less noise or shorter steps (more substeps)."
        )
    return None if count == len(x) else sound
