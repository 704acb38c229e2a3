"""A state cut into blocks of equal length."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Blocks:
    """Runs of `size` variables, of which the last is padded with zeros.

    Attributes:
        order: (dim,) the order in which variables are taken, or None for their own.
    """

    size: int
    order: Tensor | None = None

    def cut(self, x: Tensor) -> Tensor:
        """Turn (samples, dim) into (blocks, samples, size)."""
        if self.order is not None:
            x = x[:, self.order]
        if x.shape[1] % self.size:
            x = torch.nn.functional.pad(x, (0, -x.shape[1] % self.size))
        return x.reshape(len(x), -1, self.size).transpose(0, 1)

    def join(self, blocks: Tensor, dim: int) -> Tensor:
        """Undo `cut`."""
        x = blocks.transpose(0, 1).flatten(1)[:, :dim]
        return x if self.order is None else torch.empty_like(x).index_copy_(1, self.order, x)
