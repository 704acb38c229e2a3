"""Residual networks with gates, which learn products of their inputs quickly.

What a Kalman gain leaves out is, to leading order, quadratic in the innovation.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from scorefilter.networks.layers import Layer, ScoreNetwork

BLOCK_KERNEL = 3


class Gated(ScoreNetwork):
    """A first layer, `depth` blocks h ← h + ½ W(silu(a)·b) with (a, b) affine in h, and a last."""

    def __init__(self, first: Layer, outputs: int, depth: int, kernel: int) -> None:
        width = len(first.bias)
        gates = (width + 1) // 2
        layers = [first]
        for _ in range(depth):
            layers += [Layer(width, 2 * gates, kernel), Layer(gates, width)]
        super().__init__([*layers, Layer(width, outputs)])

    def through(self, x: Tensor) -> Tensor:
        first, *blocks, last = self.layers
        h = first(x)
        for gate, mix in zip(blocks[::2], blocks[1::2], strict=True):
            # Without this bound, the output would be a polynomial of degree 2^depth.
            a, b = gate(h * h.square().mean(1, keepdim=True).add(1).rsqrt()).chunk(2, 1)
            if h.ndim == 4:
                h = h[..., BLOCK_KERNEL // 2 : -(BLOCK_KERNEL // 2)]
                a = a.contiguous(memory_format=torch.channels_last)
            h = h.add(mix(F.silu(a) * b), alpha=0.5)
        return last(h)


class GatedDense(Gated):
    """Maps (samples, inputs) to (outputs, samples, dim)."""

    def __init__(self, dim: int, inputs: int, outputs: int, width: int, depth: int) -> None:
        super().__init__(Layer(inputs, width), outputs * dim, depth, 1)
        self.dim = dim

    def forward(self, context: Tensor) -> Tensor:
        return self.through(context.to(self.dtype)).unflatten(1, (-1, self.dim)).transpose(0, 1)


class GatedConv(Gated):
    """Maps (samples, reach + sites + reach, inputs) to (outputs, samples, sites)."""

    def __init__(self, inputs: int, outputs: int, width: int, depth: int, kernel: int) -> None:
        super().__init__(Layer(inputs, width, kernel), outputs, depth, BLOCK_KERNEL)
        self.reach = kernel // 2 + depth * (BLOCK_KERNEL // 2)

    def forward(self, context: Tensor) -> Tensor:
        x = context.to(self.dtype)[:, None].permute(0, 3, 1, 2)
        return self.through(x)[:, :, 0].transpose(0, 1)
