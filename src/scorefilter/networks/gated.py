"""Residual networks with gates, which learn products of their inputs quickly.

What a Kalman gain leaves out is, to leading order, quadratic in the innovation.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from scorefilter.networks.layers import Layer, ScoreNetwork, channels_first, channels_last


class Gated(ScoreNetwork):
    """A first layer, `depth` blocks h ← h + ½ W(silu(a)·b) with (a, b) affine in h, and a last.

    With no axes it maps (samples, inputs) to (samples, outputs). With axes it convolves
    (samples, *shape, inputs), and returns `reach` fewer cells at each end of each axis.
    """

    def __init__(
        self, inputs: int, outputs: int, width: int, depth: int, axes: int = 0, kernel: int = 1
    ) -> None:
        gates, span = (width + 1) // 2, 3 if axes else 1
        dims, kernel = max(axes, 1), kernel if axes else 1
        layers = [Layer(inputs, width, kernel, dims)]
        for _ in range(depth):
            layers += [Layer(width, 2 * gates, span, dims), Layer(gates, width, 1, dims)]
        super().__init__([*layers, Layer(width, outputs, 1, dims)])
        self.axes, self.kernel = axes, kernel
        self.dilate(1)
        # A field gives many examples a step, and Muon needs a third of the steps to learn them.
        if axes:
            self.orthogonal = True
            self.learning_rate = 2e-3

    def dilate(self, gap: int) -> None:
        """Let the first half of the blocks take neighbours that are `gap` cells apart."""
        gates = self.layers[1:-1:2]
        self.gaps = [gap if k < len(gates) // 2 else 1 for k in range(len(gates))]
        for gate, own in zip(gates, self.gaps, strict=True):
            assert isinstance(gate, Layer)
            gate.dilation = own
        self.reach = self.kernel // 2 + sum(self.gaps) if self.axes else 0

    def forward(self, x: Tensor) -> Tensor:
        x = x.to(self.dtype)
        if not self.axes:
            return self.through(x.flatten(0, -2)).unflatten(0, x.shape[:-1])
        return channels_last(self.through(channels_first(x)), self.axes)

    def through(self, x: Tensor) -> Tensor:
        first, *blocks, last = self.layers
        h = first(x)
        for gate, mix, gap in zip(blocks[::2], blocks[1::2], self.gaps, strict=True):
            inner = (..., *[slice(gap, -gap)] * self.axes)
            # Without this bound, the output would be a polynomial of degree 2^depth.
            a, b = gate(h * h.square().mean(1, keepdim=True).add(1).rsqrt()).chunk(2, 1)
            # SiLU is slow on a strided tensor.
            a = a.movedim(1, -1).contiguous().movedim(-1, 1)
            h = torch.add(h[inner], mix(F.silu(a) * b), alpha=0.5)
        return last(h)
