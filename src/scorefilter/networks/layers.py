"""The networks behind the score models.

Each maps features (samples, dim, inputs) and conditions (samples, extras) to
(samples, dim, outputs). Weights are drawn by `reset` alone, never from the global random state.
"""

import math

import torch
from torch import Generator, Tensor, nn
from torch.nn import functional as F

# Below this, handing a matrix to oneDNN costs more than it saves.
MIN_ONEDNN_PRODUCTS = 2_000_000


class Layer(nn.Module):
    """An affine map of (samples, inputs), or a convolution of (samples, inputs, 1, sites)."""

    def __init__(self, inputs: int, outputs: int, kernel: int = 1) -> None:
        super().__init__()
        weight = torch.zeros(outputs, 1, kernel, inputs, dtype=torch.float32, device="cpu")
        # Channels last is the layout that oneDNN convolves fastest.
        self.weight = nn.Parameter(weight.permute(0, 3, 1, 2))
        self.bias = nn.Parameter(weight.new_zeros(outputs))

    def forward(self, x: Tensor, activate: bool = False) -> Tensor:
        """Return the layer's output, passed through SiLU if `activate`."""
        if x.ndim == 4:
            x = F.conv2d(x, self.weight, self.bias)
        elif x.shape[0] * self.weight.numel() < MIN_ONEDNN_PRODUCTS or not _suits_onednn(x):
            x = F.linear(x, self.weight.flatten(1), self.bias)
        elif torch.is_grad_enabled():
            x = F.linear(x.to_mkldnn(), self.weight.flatten(1), self.bias).to_dense()
        else:
            # The fused kernel that torch.compile would emit, without the wait to compile it.
            fused, then = torch.ops.mkldnn._linear_pointwise, "swish" if activate else "none"
            return fused(x, self.weight.flatten(1), self.bias, then, [], "")
        return F.silu(x) if activate else x


def _suits_onednn(x: Tensor) -> bool:
    """Return whether oneDNN can multiply x. On AMD processors it is twice as fast as the BLAS."""
    usable = torch.backends.mkldnn.is_available() and torch.backends.mkldnn.enabled
    plain = x.is_cpu and x.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
    return bool(usable and plain)


class ScoreNetwork(nn.Module):
    """Hidden layers with SiLU, and a last layer that starts at zero."""

    reach = 0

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

    def through(self, x: Tensor) -> Tensor:
        *hidden, last = self.layers
        for layer in hidden:
            x = layer.forward(x, activate=True)
        return last.forward(x)

    @property
    def dtype(self) -> torch.dtype:
        """The weights' number type."""
        return next(iter(self.layers)).bias.dtype  # type: ignore[return-value]
