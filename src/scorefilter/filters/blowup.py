"""Finding forecast samples that have blown up."""

from collections.abc import Callable

import torch
from torch import Tensor

from scorefilter.errors import FilterError
from scorefilter.numerics.chunks import by_rows

# A sample that lies this many ensemble widths from the rest is looked at.
FAR = 100.0
# It has blown up if one more forecast takes it this many times as far.
RUNAWAY = 10.0
# Beyond this many times that distance, the rest of the ensemble is lost in rounding.
MAX_JUMP = 1e14
MAX_MAGNITUDE = 1e100


def survivors(
    x: Tensor, before: Tensor, time: float, again: Callable[[Tensor], Tensor]
) -> Tensor | None:
    """Return which forecasts (samples,) are sound, or None if all are.

    Distance alone does not show a blow-up, since a model may make rare jumps. An unstable step
    runs away when it is repeated, by `again`, and a jump does not.

    Shapes: the forecasts `x`, and the samples `before` the step, are (samples, dim).
    """
    extent = before.amax(0) - before.amin(0)
    # Most steps end here, because the ensemble has not grown much in any variable.
    if bool((x.amax(0) - x.amin(0) <= FAR * extent).all()) and x[0].abs().max() < MAX_MAGNITUDE:
        return None
    sound = by_rows(lambda part: part.abs().amax(1), x) < MAX_MAGNITUDE
    if sound.any():
        bulk = x[sound.nonzero()[:256, 0]]
        centre = bulk.median(0).values
        width = (bulk - centre).abs().kthvalue(-(-3 * len(bulk) // 4), 0).values
        # A variable on which most samples agree exactly gives no scale to judge by.
        limit = torch.where(width > 0, FAR * (width + extent), torch.inf)
        reach = by_rows(lambda part: ((part - centre).abs_() / limit).amax(1), x)
        far = (sound & (reach > 1)).nonzero()[:, 0]
        if len(far):
            try:
                later = again(torch.cat([centre[None], x[far]]))
                gone = ((later[1:] - later[0]).abs() / limit).amax(1)
                sound[far] = (gone <= RUNAWAY * reach[far]) & (reach[far] < MAX_JUMP)
            except Exception:  # A simulator may refuse such a state in any way.
                sound[far] = False
    count = int(sound.sum())
    if count < len(x) / 2:
        raise FilterError(
            f"{len(x) - count} of {len(x)} forecast samples blew up before time {time:g}. "
            "Use a narrower prior, less noise or shorter steps (more substeps)."
        )
    return None if count == len(x) else sound
