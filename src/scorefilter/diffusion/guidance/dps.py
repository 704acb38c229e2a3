"""Diffusion posterior sampling (Chung et al. 2023, arXiv 2209.14687)."""

from dataclasses import dataclass

from torch import Tensor

from scorefilter.diffusion.denoisers import Denoiser
from scorefilter.diffusion.guidance.base import Guidance, LogLikelihood, gradient
from scorefilter.numerics import checks


@dataclass(frozen=True)
class DPSGuidance(Guidance):
    """The term s ∇ log p(y | x̂(z, τ)), which is differentiated through the denoiser.

    It takes x̂ for Z₀, and so ignores the doubt about Z₀. At s = 1 the samples are too near to the
    observation, and too near to each other.

    Args:
        scale: s. It is a constant, where the authors divide by the size of the residual.
    """

    scale: float = 1.0

    def __post_init__(self) -> None:
        checks.number("guidance.scale", self.scale, 0, strict=True)

    def score(
        self, denoiser: Denoiser, log_likelihood: LogLikelihood, z: Tensor, tau: Tensor
    ) -> Tensor:
        return self.scale * gradient(lambda z: log_likelihood(denoiser(z, tau)), z)
