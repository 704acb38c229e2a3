"""A network that is a whole score on a grid, with some weights for each cell."""

import torch
from torch import Generator, Tensor, nn
from torch.nn import functional as F

from scorefilter.geometry.canvas import Canvas
from scorefilter.networks.convolutional import flat_score
from scorefilter.networks.layers import Layer, ScoreNetwork, channels_first, channels_last, padded

TIME_WIDTH = 16
# A cell's own weights must follow each new forecast, so they learn this many times faster.
HASTE = 10


class Local(ScoreNetwork):
    """One convolution h of z, which is read out along a linear path and a nonlinear one:

        outᵢ = Σ_c g_c(τ) hᵢ_c (w_c + s(τ) eᵢ_c) + MLP(hᵢ + b(τ)).

    A convolution alone treats all cells alike, but a forecast's correlations differ from cell to
    cell. So each cell i has its own weights eᵢ. They fade with the signal s, as correlations do.
    """

    preconditioned = True

    def __init__(self, grid: Canvas, extras: int, width: int, depth: int, kernel: int) -> None:
        first = Layer(grid.channels, width, kernel, len(grid.shape))
        timing = [Layer(extras, TIME_WIDTH), Layer(TIME_WIDTH, 2 * width)]
        hidden = [Layer(width, width) for _ in range(depth - 1)]
        super().__init__([first, *timing, *hidden, Layer(width, grid.channels)])
        self.grid, self.reach = grid, kernel // 2
        cells = first.weight.new_zeros(*grid.shape, width, grid.channels).flatten(0, -3)
        self.own = nn.Parameter(cells)
        self.shared = nn.Parameter(cells[:1].clone())

    @torch.no_grad()
    def reset(self, generator: Generator) -> None:
        super().reset(generator)
        self.own.zero_()
        self.shared.zero_()

    def forward(self, features: Tensor, conditions: Tensor) -> Tensor:
        first, early, late, *hidden, last = self.layers
        grid, time = self.grid, conditions.to(self.dtype)
        fields = grid.spread(features[..., 0].to(self.dtype)).movedim(1, -1)
        h = first(channels_first(padded(fields, grid, self.reach)))
        h = channels_last(h, len(grid.shape)).flatten(1, -2)
        gate, bias = late(early(time, activate=True))[:, None].chunk(2, 2)

        weights = torch.cat([self.shared.expand_as(self.own), HASTE * self.own], 2)
        shared, own = ((h * (1 + gate)).transpose(0, 1) @ weights).transpose(0, 1).chunk(2, 2)
        # This is close to α²/(α² + β²), since the first condition is 4τ − 2.
        signal = torch.sigmoid(-2 * time[:, :1, None])

        x = F.silu(h + bias).flatten(0, 1)
        for layer in hidden:
            x = layer(x, activate=True, fast=False)
        out = shared + signal * own + last(x, fast=False).view_as(own)
        return flat_score(grid, out.unflatten(1, grid.shape), features.shape[1])
