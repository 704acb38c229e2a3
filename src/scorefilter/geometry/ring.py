"""Distances and localisation on a periodic row of variables."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor


def distance(a: Tensor, b: Tensor, dim: int) -> Tensor:
    """Return the distance between positions on a ring of `dim` sites."""
    gap = (a - b).abs() % dim
    return torch.minimum(gap, dim - gap)


def taper(gap: Tensor, radius: float) -> Tensor:
    """Return the Gaspari–Cohn weight: 1 at distance 0, 0.21 at `radius`, 0 from twice that."""
    r = gap.double() / radius
    near = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    far = 4 - 2 / (3 * r.clamp(min=1)) + r * (-5 + r * (5 / 3 + r * (5 / 8 + r * (r / 12 - 0.5))))
    return torch.where(r <= 1, near, torch.where(r < 2, far, 0)).clamp(min=0)


@dataclass(frozen=True)
class Windows:
    """The ring cut into blocks of `block` variables, each with the sensors near it.

    Shapes: `sensors` (blocks, window) indexes the sensors, and `root_weight` (blocks, window) is
    the square root of their taper. Short windows are padded with sensors of weight zero.
    """

    block: int
    sensors: Tensor
    root_weight: Tensor

    @classmethod
    def build(cls, dim: int, sites: Tensor, radius: float) -> "Windows":
        """Find the windows for sensors at `sites`, at a cost linear in `dim`."""
        # The taper barely changes over a quarter of its radius, so such variables share a solve.
        block = max(1, min(8, round(radius / 4)))
        starts = torch.arange(math.ceil(dim / block), device=sites.device) * block
        centres = starts.double() + (block - 1) / 2
        ordered, order = sites.sort(stable=True)
        unrolled = torch.cat([ordered - dim, ordered, ordered + dim]).double()
        first = torch.searchsorted(unrolled, centres - 2 * radius, right=True)
        last = torch.searchsorted(unrolled, centres + 2 * radius)
        window = max(1, min(len(sites), int((last - first).max())))
        sensors = order[(first[:, None] + torch.arange(window, device=sites.device)) % len(sites)]
        weight = taper(distance(sites[sensors], centres[:, None], dim), radius)
        return cls(block, sensors, weight.sqrt())


def to_blocks(x: Tensor, block: int) -> Tensor:
    """Cut (samples, dim) into (blocks, samples, block), padding the last block with zeros."""
    if x.shape[1] % block:
        x = torch.nn.functional.pad(x, (0, -x.shape[1] % block))
    return x.reshape(len(x), -1, block).transpose(0, 1)


def from_blocks(blocks: Tensor, dim: int) -> Tensor:
    """Undo `to_blocks`."""
    return blocks.transpose(0, 1).flatten(1)[:, :dim]
