"""What every network is made of.

Weights are drawn by `reset` alone, never from the global random state.
"""

import math

import torch
from torch import Generator, Tensor, nn
from torch.nn import functional as F

from scorefilter.geometry.canvas import Canvas

# Below this, handing a matrix to oneDNN costs more than it saves.
MIN_ONEDNN_PRODUCTS = 2_000_000


class Layer(nn.Module):
    """An affine map of (samples, inputs), or a convolution of what `channels_first` returns."""

    def __init__(self, inputs: int, outputs: int, kernel: int = 1, axes: int = 1) -> None:
        super().__init__()
        self.dilation = 1
        span = (1, kernel) if axes == 1 else (kernel,) * axes
        weight = torch.zeros(outputs, *span, inputs, dtype=torch.float32, device="cpu")
        # Channels last is the layout that oneDNN convolves fastest.
        self.weight = nn.Parameter(weight.movedim(-1, 1))
        self.bias = nn.Parameter(weight.new_zeros(outputs))

    def forward(self, x: Tensor, activate: bool = False, fast: bool = True) -> Tensor:
        """Return the layer's output, passed through SiLU if `activate`.

        The `fast` matrix product, which is oneDNN's, has no second derivative.
        """
        large = x.shape[0] * self.weight.numel() >= MIN_ONEDNN_PRODUCTS
        if x.ndim > 2:
            x = (F.conv2d if x.ndim == 4 else F.conv3d)(
                x, self.weight, self.bias, 1, 0, self.dilation
            )
        elif not (fast and large and _suits_onednn(x)):
            x = F.linear(x, self.weight.flatten(1), self.bias)
        elif torch.is_grad_enabled():
            x = F.linear(x.to_mkldnn(), self.weight.flatten(1), self.bias).to_dense()
        else:
            # The fused kernel that torch.compile would emit, without the wait to compile it.
            fused, then = torch.ops.mkldnn._linear_pointwise, "swish" if activate else "none"
            return fused(x, self.weight.flatten(1), self.bias, then, [], "")
        return F.silu(x) if activate else x


def channels_first(x: Tensor) -> Tensor:
    """View (samples, *shape, channels) as a convolution takes it, where a line is one row."""
    return (x[:, None] if x.ndim == 3 else x).movedim(-1, 1)


def channels_last(x: Tensor, axes: int) -> Tensor:
    """Undo `channels_first`."""
    return (x[:, :, 0] if axes == 1 else x).movedim(1, -1)


def padded(x: Tensor, grid: Canvas, reach: int) -> Tensor:
    """Extend (samples, *shape, channels) by `reach` cells, wrapping round or repeating a wall."""
    for axis, size in enumerate(grid.shape):
        index = torch.arange(-reach, size + reach, device=x.device)
        x = x.index_select(
            axis + 1, index % size if grid.periodic[axis] else index.clamp(0, size - 1)
        )
    return x


def _suits_onednn(x: Tensor) -> bool:
    """Return whether oneDNN can multiply x. On AMD processors it is twice as fast as the BLAS."""
    usable = torch.backends.mkldnn.is_available() and torch.backends.mkldnn.enabled
    plain = x.is_cpu and x.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
    return bool(usable and plain)


class ScoreNetwork(nn.Module):
    """Hidden layers with SiLU, and a last layer that starts at zero.

    Attributes:
        reach: How many cells to each side an output of a convolution depends on.
        random: Whether it may draw from the global generator while it trains, as dropout does.
        orthogonal: Whether its optimiser is Muon, and not Adam.
        learning_rate: The rate that suits it, unless the user gives one.
        anneals: Whether the rate falls to zero over each fit.
        preconditioned: Whether, as a whole score, it is given z and gives the score in units of
            the spread of z.
    """

    reach = 0
    random = False
    orthogonal = False
    learning_rate = 3e-4
    anneals = False
    preconditioned = False

    def __init__(self, layers: list[Layer]) -> None:
        super().__init__()
        self.layers = nn.ModuleList(layers)

    @torch.no_grad()
    def reset(self, generator: Generator) -> None:
        """Draw new weights. The output is then zero everywhere."""
        for layer in self.layers:
            assert isinstance(layer, Layer)
            bound = 0.0 if layer is self.layers[-1] else 1 / math.sqrt(layer.weight[0].numel())
            layer.weight.uniform_(-1, 1, generator=generator).mul_(math.sqrt(3) * bound)
            layer.bias.uniform_(-1, 1, generator=generator).mul_(bound)

    def tensors(self) -> list[Tensor]:
        """Return all that is learned: the parameters, and then any buffers."""
        return [*self.parameters(), *self.buffers()]

    def load(self, tensors: list[Tensor]) -> None:
        """Take the values of stored `tensors`."""
        for own, stored in zip(self.tensors(), tensors, strict=True):
            own.data.copy_(stored)

    def through(self, x: Tensor) -> Tensor:
        """Apply the layers in turn."""
        *hidden, last = self.layers
        # A loss may train the derivative by the input, as the sliced one does.
        fast = not x.requires_grad
        for layer in hidden:
            x = layer.forward(x, activate=True, fast=fast)
        return last.forward(x, fast=fast)

    @property
    def dtype(self) -> torch.dtype:
        """The weights' number type."""
        return next(iter(self.layers)).bias.dtype  # type: ignore[return-value]
