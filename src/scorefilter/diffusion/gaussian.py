"""A Gaussian distribution in blocks, for which the denoiser and the score have closed forms."""

from dataclasses import dataclass

import torch
from torch import Tensor

from scorefilter.numerics.blocks import Blocks, Overlapping

# Correlations are kept within blocks of neighbouring variables, so that cost is linear in dim.
MAX_BLOCK = 50
TINY = 1e-150
# Beside a greater precision than this, a decomposition loses the others to rounding.
SHARP = 1e8


@dataclass(frozen=True)
class Gaussian:
    """N(0, C), with C held as the eigenvectors and eigenvalues of each of its blocks.

    Attributes:
        vectors: (blocks, block, block).
        values: (blocks, 1, block).
        blocks: Which variables each block has. Overlapping blocks are parts of one C without seams.
    """

    vectors: Tensor
    values: Tensor
    blocks: Blocks | Overlapping

    @classmethod
    def identity(cls, like: Tensor) -> "Gaussian":
        """Return N(0, I) for samples shaped like `like`."""
        ones = like.new_ones(like.shape[1], 1, 1)
        return cls(ones, ones, Blocks(1))

    def apply(self, spectrum: Tensor, z: Tensor) -> Tensor:
        """Return f(C) z, where `spectrum` (blocks, 1 or samples, block) is f of the eigenvalues."""
        rotated = torch.bmm(self.blocks.cut(z), self.vectors)
        return self.blocks.join(torch.bmm(spectrum * rotated, self.vectors.mT), z.shape[1])

    def precision(self, alpha: Tensor, beta: Tensor) -> Tensor:
        """Return the spectrum of (α²C + β²I)⁻¹, the precision of Z_τ."""
        return (alpha**2 * self.values + beta**2).clamp(min=TINY).reciprocal()

    def gain(self, alpha: Tensor, beta: Tensor) -> Tensor:
        """Return the spectrum of G = αC (α²C + β²I)⁻¹, for which E[Z₀ | Z_τ = z] = G z."""
        return alpha * self.values * self.precision(alpha, beta)

    def variance(self, alpha: Tensor, beta: Tensor) -> Tensor:
        """Return the spectrum of V = (C⁻¹ + α²/β² I)⁻¹, the covariance of Z₀ given Z_τ."""
        return beta**2 * self.values * self.precision(alpha, beta)

    def given(self, curvature: Tensor) -> "Gaussian":
        """Return N(0, (C⁻¹ + Λ)⁻¹), where the diagonal of Λ is `curvature`, (1, dim)."""
        precision = (self.vectors.mT * self.blocks.cut(curvature)) @ self.vectors
        precision.diagonal(dim1=1, dim2=2).add_(1 / self.values[:, 0].clamp(min=1 / SHARP))
        values, vectors = torch.linalg.eigh(precision)
        return Gaussian(self.vectors @ vectors, 1 / values[:, None], self.blocks)
