"""The networks behind the score models.

Each maps features (samples, dim, inputs) and conditions (samples, extras) to
(samples, dim, outputs). Weights are drawn by `reset` alone, never from the global random state.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Generator, Tensor, nn
from torch.nn import functional as F

from scorefilter.errors import InputError
from scorefilter.numerics import checks
from scorefilter.numerics.chunks import rows_per_chunk

# Beyond this many variables on a ring, a dense layer has too many weights to learn from one
# forecast, while a convolution gets a training example from every site.
MAX_DENSE_RING = 256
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

    def _through(self, x: Tensor) -> Tensor:
        *hidden, last = self.layers
        for layer in hidden:
            x = layer.forward(x, activate=True)
        return last.forward(x)

    @property
    def dtype(self) -> torch.dtype:
        """The weights' number type."""
        return next(iter(self.layers)).bias.dtype  # type: ignore[return-value]


class Dense(ScoreNetwork):
    """A multilayer perceptron on all variables at once."""

    def __init__(self, dim: int, inputs: int, extras: int, outputs: int, width: int, depth: int):
        sizes = [dim * inputs + extras, *[width] * depth, dim * outputs]
        super().__init__([Layer(a, b) for a, b in pairwise(sizes)])

    def forward(self, features: Tensor, conditions: Tensor) -> Tensor:
        dtype = self.dtype
        x = torch.cat([features.flatten(1).to(dtype), conditions.to(dtype)], 1)
        return self._through(x).reshape(*features.shape[:2], -1)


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
        return torch.cat([self._through(part)[:, :, 0].mT for part in parts])


@dataclass(frozen=True)
class Network:
    """Which network a learned filter builds. What is unset is chosen for the filter and model.

    Args:
        kind: "dense", "conv" (for a model on a ring) or "auto".
        width: Units or channels of each hidden layer.
        depth: Number of hidden layers.
        kernel: Sites that a convolution spans; odd.
    """

    kind: str = "auto"
    width: int | None = None
    depth: int | None = None
    kernel: int = 5

    def __post_init__(self) -> None:
        checks.choice("network.kind", self.kind, ("auto", "dense", "conv"))
        for name, value in (("width", self.width), ("network.depth", self.depth)):
            if value is not None:
                checks.whole(name, value)
        if checks.whole("network.kernel", self.kernel) % 2 == 0:
            raise InputError(f"network.kernel must be odd, not {self.kernel}.")

    def convolves(self, ring: bool, preferred: bool) -> bool:
        """Return whether the network is convolutional, as `preferred` on a ring if "auto"."""
        if self.kind == "conv" and not ring:
            raise InputError("network=conv needs a model on a ring. Use network=dense.")
        return self.kind == "conv" or (self.kind == "auto" and ring and preferred)
