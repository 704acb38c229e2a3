"""The prior score: a Gaussian part plus a learned residual."""

from dataclasses import dataclass

import torch
from torch import Tensor

from scorefilter.diffusion.gaussian import Gaussian
from scorefilter.diffusion.networks import ScoreNetwork
from scorefilter.diffusion.schedule import alpha, beta

TIME_FEATURES = 3


@dataclass(frozen=True)
class PriorScore:
    """S(z, τ) = −(α²C + β²I)⁻¹ z + (α/c)·net(z/c, τ), with c² = α² + β².

    An untrained network gives the Gaussian answer, and the weights mean the same from one
    filtering step to the next. If `raw`, the score is net(z, τ) alone, as in the paper.

    Shapes: z is (samples, dim), and tau is (samples, 1).
    """

    gaussian: Gaussian
    network: ScoreNetwork
    raw: bool = False

    def learned(self, z: Tensor, tau: Tensor) -> Tensor:
        """Return the network's term."""
        c = torch.ones_like(tau) if self.raw else (alpha(tau) ** 2 + beta(tau) ** 2).sqrt()
        time = torch.cat([4 * tau - 2, (tau + 0.02).log() + 1.5, (3 * torch.pi * tau).cos()], 1)
        output = self.network((z / c)[..., None], time)[..., 0]
        return output * (c if self.raw else alpha(tau) / c)

    def __call__(self, z: Tensor, tau: Tensor) -> Tensor:
        """Return S(z, τ)."""
        learned = self.learned(z, tau)
        return learned if self.raw else learned + self.gaussian.score(z, tau)

    def residual(self, z: Tensor, tau: float) -> Tensor:
        """Return S(z, τ) less its Gaussian part."""
        learned = self.learned(z, z.new_full((len(z), 1), tau))
        return learned - self.gaussian.score(z, tau) if self.raw else learned
