"""One step's examples, on which the conditional filter's network is trained."""

import math

import torch
from torch import Generator, Tensor

from scorefilter.filters.conditional.layout import Layout
from scorefilter.geometry.canvas import Canvas
from scorefilter.training.replay import VALUES

# One step adds at most this share of the replay's values, which are in half precision.
SHARE = 1 / 32
# The side of a training patch on a grid of one, two or three axes.
PATCH = {1: 48, 2: 24, 3: 10}
MIN_EXAMPLES = 4
# A batch has this share of one step's residuals, within these bounds on their number. On a grid of
# several axes each costs more, and the upper bound falls to match.
BATCH_SHARE, MIN_BATCH, MAX_BATCH = 0.25, 1600, 20_000


def members_needed(layout: Layout, members: int) -> int:
    """Return how many of these members' contexts fill one step's share of the replay."""
    return min(members, max(MIN_EXAMPLES, math.ceil(VALUES * SHARE / (10 * layout.dim))))


def batch_size(layout: Layout, members: int, values: int) -> int:
    """Return the examples in a batch, if each has this many residuals."""
    most = MAX_BATCH / 9 ** (len(layout.shape) - 1)
    # More members than a few dozen add little that is new about one forecast.
    wanted = min(max(BATCH_SHARE * min(members, 40) * layout.dim, MIN_BATCH), most)
    return max(2, round(wanted / values))


def sampled(
    u: Tensor,
    context: Tensor,
    layout: Layout,
    grid: Canvas | None,
    reach: int,
    generator: Generator,
) -> list[Tensor]:
    """Return random residuals and their contexts, of which there are as many as the replay takes.

    The built-in network learns from patches with `reach` cells to spare, so that a step's training
    need not grow with the field. Shapes: u is (members, fields, *shape).
    """
    device, members = u.device, len(u)
    if layout.kind == "cells":
        u, context = u.movedim(1, -1).flatten(0, 1)[..., None], context.flatten(0, 1)[:, None]
    if grid is None or not reach:
        count = max(MIN_EXAMPLES, int(VALUES * SHARE / context[0].numel()))
        rows = torch.randperm(len(u), generator=generator, device=device)[:count]
        return [u[rows].half(), context[rows].half()]
    sides = [min(size, PATCH[len(grid.shape)]) for size in grid.shape]
    size = context.shape[-1] * math.prod(side + 2 * reach for side in sides)
    count = math.ceil(members * math.prod(grid.shape) / math.prod(sides))
    count = min(count, max(MIN_EXAMPLES, int(VALUES * SHARE / size)))
    rows = torch.randperm(max(count, members), generator=generator, device=device)[:count] % members
    wide: list[Tensor] = [rows.view(-1, *[1] * len(grid.shape))]
    inner = list(wide)
    for axis, (length, side) in enumerate(zip(grid.shape, sides, strict=True)):
        wraps = grid.periodic[axis]
        places = length if wraps else length - side + 1
        start = torch.randint(places, (count, 1), generator=generator, device=device)
        cells = start + torch.arange(-reach, side + reach, device=device)
        cells = cells % length if wraps else cells.clamp(0, length - 1)
        shape = [count, *(-1 if other == axis else 1 for other in range(len(grid.shape)))]
        wide.append(cells.view(shape))
        inner.append(cells[:, reach:-reach].reshape(shape))
    return [u.movedim(1, -1)[tuple(inner)].movedim(-1, 1).half(), context[tuple(wide)].half()]
