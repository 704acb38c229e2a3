"""The Gaussian part of a score model, in standardised coordinates."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from scorefilter.filters.score.schedule import alpha, beta
from scorefilter.geometry import ring

# Correlations are kept within blocks of neighbouring variables, so that cost is linear in dim.
MAX_BLOCK = 50


@dataclass(frozen=True)
class Gaussian:
    """N(0, C), with C block diagonal and held as each block's eigenvectors and eigenvalues.

    Shapes: `vectors` is (blocks, block, block), and `values` is (blocks, 1, block).
    """

    vectors: Tensor
    values: Tensor

    @classmethod
    def identity(cls, like: Tensor) -> "Gaussian":
        """Return N(0, I) for samples shaped like `like`."""
        ones = like.new_ones(like.shape[1], 1, 1)
        return cls(ones, ones)

    @classmethod
    def fit(cls, u: Tensor, radius: float | None = None) -> "Gaussian":
        """Fit the correlation of standardised samples (samples, dim).

        Unless there are far more samples than variables, it is tapered with `radius` or, without
        one, shrunk towards the identity by the share of it that is sampling noise.
        """
        samples, dim = u.shape
        block = math.ceil(dim / math.ceil(dim / MAX_BLOCK))
        parts = ring.to_blocks(u, block)
        correlation = parts.mT @ parts / (samples - 1)
        index = torch.arange(block, device=u.device)
        apart = index != index[:, None]
        if radius is not None:
            correlation *= ring.taper(ring.distance(index, index[:, None], dim), radius)
        elif samples < 20 * block:
            squared = correlation.square() * apart
            noise = ((1 - squared) ** 2 * apart).sum((1, 2), keepdim=True) / samples
            share = noise / squared.sum((1, 2), keepdim=True).clamp(min=1e-300)
            correlation *= 1 - share.clamp(max=1) * apart
        values, vectors = torch.linalg.eigh(correlation)
        return cls(vectors, values.clamp(min=0)[:, None])

    def rotate(self, z: Tensor) -> Tensor:
        """Turn (samples, dim) into eigen-coordinates (blocks, samples, block)."""
        return torch.bmm(ring.to_blocks(z, self.values.shape[-1]), self.vectors)

    def unrotate(self, w: Tensor, dim: int) -> Tensor:
        """Undo `rotate`."""
        return ring.from_blocks(torch.bmm(w, self.vectors.mT), dim)

    def score(self, z: Tensor, tau: Tensor | float) -> Tensor:
        """Return −(α²C + β²I)⁻¹ z. Shapes: z (samples, dim), and tau a number or (samples, 1)."""
        negated = self.values * -(alpha(tau) ** 2) - beta(tau) ** 2  # type: ignore[type-var,operator]
        return self.unrotate(self.rotate(z) / negated, z.shape[1])

    def denoising(self, tau: float) -> tuple[Tensor, Tensor]:
        """Return the gain and variance of Z₀ | Z_τ ~ N(gain·Z_τ, variance) in eigen-coordinates."""
        share = self.values / (alpha(tau) ** 2 * self.values + beta(tau) ** 2)
        return alpha(tau) * share, beta(tau) ** 2 * share
