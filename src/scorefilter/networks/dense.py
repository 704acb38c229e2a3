"""The score filter's dense network."""

from itertools import pairwise

import torch
from torch import Tensor

from scorefilter.networks.layers import Layer, ScoreNetwork


class Dense(ScoreNetwork):
    """A multilayer perceptron on all variables at once."""

    def __init__(self, dim: int, inputs: int, extras: int, outputs: int, width: int, depth: int):
        sizes = [dim * inputs + extras, *[width] * depth, dim * outputs]
        super().__init__([Layer(a, b) for a, b in pairwise(sizes)])

    def forward(self, features: Tensor, conditions: Tensor) -> Tensor:
        dtype = self.dtype
        x = torch.cat([features.flatten(1).to(dtype), conditions.to(dtype)], 1)
        return self.through(x).reshape(*features.shape[:2], -1)
