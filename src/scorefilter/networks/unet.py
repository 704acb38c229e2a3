"""A small U-Net (Ronneberger, Fischer and Brox 2015), for a prior that is trained once."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from scorefilter.geometry.canvas import Canvas
from scorefilter.networks.layers import Layer, ScoreNetwork, channels_first, channels_last, padded

# The grid is halved up to this many times, while it keeps this many cells along its longest axis.
HALVINGS, COARSEST = 3, 8


class UNet(ScoreNetwork):
    """Gated residual blocks on a grid and on its halves, each of which is told the conditions.

    It maps (samples, *shape, inputs) and the conditions (samples, extras) to (samples, *shape,
    outputs). A block is h ← h + W(silu(a)·b), where (a, b) is a convolution of the normalised h.
    """

    orthogonal = True
    learning_rate = 3e-3

    def __init__(self, grid: Canvas, inputs: int, outputs: int, extras: int, width: int) -> None:
        axes = len(grid.shape)
        halvings = min(HALVINGS, max(0, int(math.log2(max(grid.shape) / COARSEST))))
        count = 2 * halvings + 2
        layers = [Layer(inputs, width, 3, axes), Layer(extras, 2 * width * count)]
        for _ in range(count):
            layers += [Layer(width, 2 * width, 3, axes), Layer(width, width, 1, axes)]
        super().__init__([*layers, Layer(width, outputs, 1, axes)])
        self.periodic, self.halvings = grid.periodic, halvings

    def forward(self, x: Tensor, conditions: Tensor) -> Tensor:
        first, embed, *blocks, last = self.layers
        axes = len(self.periodic)
        shifts = embed.forward(conditions, fast=False).chunk(len(blocks) // 2, 1)
        steps = zip(blocks[::2], blocks[1::2], shifts, strict=True)

        def block(h: Tensor) -> Tensor:
            gate, mix, shift = next(steps)
            normal = h * h.square().mean(-1, keepdim=True).add(1).rsqrt()
            shift = shift.reshape(len(h), *[1] * axes, -1)
            a, b = (self._convolved(gate, normal) + shift).chunk(2, -1)
            return h + channels_last(mix(channels_first(F.silu(a) * b)), axes)

        h, skipped = self._convolved(first, x), []
        for _ in range(self.halvings):
            skipped.append(h := block(h))
            h = self._resized(h, [math.ceil(size / 2) for size in h.shape[1:-1]], "area")
        h = block(block(h))
        for finer in reversed(skipped):
            h = block((finer + self._resized(h, [*finer.shape[1:-1]], "nearest")) / math.sqrt(2))
        return channels_last(last(channels_first(h)), axes)

    def _convolved(self, layer: torch.nn.Module, h: Tensor) -> Tensor:
        grid = Canvas(h.shape[-1], tuple(h.shape[1:-1]), self.periodic)
        return channels_last(layer(channels_first(padded(h, grid, 1))), len(self.periodic))

    def _resized(self, h: Tensor, shape: list[int], mode: str) -> Tensor:
        size = [1, *shape] if len(shape) == 1 else shape
        return channels_last(F.interpolate(channels_first(h), size, mode=mode), len(shape))
