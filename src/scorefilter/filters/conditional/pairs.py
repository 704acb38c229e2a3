"""Pairs of forecast samples and simulated observations, with what the EnKF explains taken out."""

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from scorefilter.models.likelihood import Likelihood
from scorefilter.numerics.moments import standardise
from scorefilter.numerics.random import normal

# Directions with a smaller share of the variance than this hold rounding error alone.
MIN_EIGENVALUE = 1e-10


@dataclass(frozen=True)
class Frame:
    """Coordinates u = C^−½ (r/scale), in which residuals r have unit variance.

    Directions with no variance map to zero both ways, so what is known exactly stays so.

    Shapes: `scale` is (dim,). C^½ and C^−½ are (dim, dim), or None where C is taken to be I.
    """

    scale: Tensor
    root: Tensor | None = None
    inverse_root: Tensor | None = None

    @classmethod
    def fit(cls, residuals: Tensor, decorrelate: bool) -> "Frame":
        """Return the frame of residuals (samples, dim)."""
        u, _, scale = standardise(residuals)
        if not decorrelate:
            return cls(scale)
        values, vectors = torch.linalg.eigh(u.T @ u / (len(u) - 1))
        live = values > MIN_EIGENVALUE
        root = values.clamp(min=MIN_EIGENVALUE).sqrt()
        # Symmetric roots change smoothly with time, so that u means the same from step to step.
        return cls(scale, vectors * (live * root) @ vectors.T, vectors * (live / root) @ vectors.T)

    def inward(self, r: Tensor) -> Tensor:
        """Return u, given r."""
        u = r * torch.where(self.scale > 0, 1 / self.scale, 0)
        return u if self.inverse_root is None else u @ self.inverse_root

    def outward(self, u: Tensor) -> Tensor:
        """Return r, given u."""
        u = u.to(self.scale)
        return (u if self.root is None else u @ self.root) * self.scale


@dataclass(frozen=True)
class Pairs:
    """Draws (xⱼ, yⱼ) of the joint law, written as xⱼ = m + K(yⱼ − ȳ) + rⱼ.

    Tensors with samples + 1 rows have the real observation in the last.

    Attributes:
        forecast: (samples, dim) the xⱼ.
        analysis: (samples, dim) the EnKF's, m + K(y − ȳ) + rⱼ.
        increments: (samples + 1, dim) K(yⱼ − ȳ).
        u: (samples, dim) the rⱼ in `frame`.
        predicted: (samples, m) g(xⱼ) − ȳ.
        innovations: (samples + 1, m) yⱼ − ȳ.
    """

    likelihood: Likelihood
    forecast: Tensor
    analysis: Tensor
    increments: Tensor
    frame: Frame
    u: Tensor
    predicted: Tensor
    innovations: Tensor

    @classmethod
    def of(
        cls,
        forecast: Tensor,
        analysis: Tensor,
        likelihood: Likelihood,
        perturbations: Tensor,
        decorrelate: bool,
        generator: Generator,
    ) -> "Pairs":
        """Read the pairs off an EnKF analysis in which sample j saw y + colour(perturbationsⱼ)."""
        anomalies, residuals = _centred(forecast), _centred(analysis)
        increments = torch.cat([anomalies - residuals, (analysis - forecast).mean(0)[None]])
        misfit = likelihood.ensemble_residual(forecast)
        predicted = misfit.mean(0) - misfit
        simulated = predicted - likelihood.noise.colour(perturbations)
        innovations = torch.cat([simulated, misfit.mean(0)[None]])
        frame = Frame.fit(residuals, decorrelate)
        u = frame.inward(residuals)
        if decorrelate or not frame.scale.all():
            # Noise stands in where there is no variance, or predicting zero would pass for skill.
            noise = normal((len(u), u.shape[1]), generator)
            u += noise - frame.inward(frame.outward(noise))
        return cls(likelihood, forecast, analysis, increments, frame, u, predicted, innovations)


def _centred(x: Tensor) -> Tensor:
    shifted = x - x[0]
    return shifted.sub_(shifted.mean(0))
