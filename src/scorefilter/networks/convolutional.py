"""The score filter's convolutional network."""

from itertools import pairwise

import torch
from torch import Tensor

from scorefilter.networks.layers import Layer, ScoreNetwork
from scorefilter.numerics.chunks import rows_per_chunk


class Conv(ScoreNetwork):
    """Periodic convolutions, whose weights serve every site of a ring of any size.

    Attributes:
        reach: How many sites to each side an output depends on.
    """

    def __init__(self, inputs: int, extras: int, outputs: int, width: int, depth: int, kernel: int):
        sizes = [inputs + extras, *[width] * depth]
        hidden = [Layer(a, b, kernel) for a, b in pairwise(sizes)]
        super().__init__([*hidden, Layer(width, outputs)])
        self.reach = depth * (kernel // 2)

    def forward(self, features: Tensor, conditions: Tensor) -> Tensor:
        features, sites = features.to(self.dtype), features.shape[1]
        index = torch.arange(-self.reach, sites + self.reach, device=features.device)
        features = features[:, index % sites]
        shared = conditions.to(self.dtype)[:, None].expand(-1, features.shape[1], -1)
        x = torch.cat([features, shared], 2)[:, None].permute(0, 3, 1, 2)
        # The hidden layers are wider than the input, so their pieces must be shorter.
        parts = x.split(rows_per_chunk(4 * sites, x.device))
        return torch.cat([self.through(part)[:, :, 0].mT for part in parts])
