"""The prior score: a Gaussian part plus a learned residual."""

from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from scorefilter.filters.score.gaussian import Gaussian
from scorefilter.filters.score.schedule import alpha, beta
from scorefilter.networks.layers import ScoreNetwork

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

    def learned(self, z: Tensor, c: Tensor, factor: Tensor, time: Tensor) -> Tensor:
        """Return the network's term, given the `coefficients` of τ."""
        return self.network((z / c)[..., None], time)[..., 0] * factor

    def __call__(self, z: Tensor, tau: Tensor) -> Tensor:
        """Return S(z, τ)."""
        learned = self.learned(z, *coefficients(tau, self.raw))
        return learned if self.raw else learned + self.gaussian.score(z, tau)

    def residual(self, z: Tensor, tau: float) -> Tensor:
        """Return S(z, τ) less its Gaussian part."""
        c, factor, time = _on_grid(tau, self.raw, z.device)
        learned = self.learned(z, c, factor, time.expand(len(z), -1))
        return learned - self.gaussian.score(z, tau) if self.raw else learned


def coefficients(tau: Tensor, raw: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Return c, α/c and the features (samples, 3) that tell the network τ; 1 and 1 if `raw`."""
    c = torch.ones_like(tau) if raw else torch.hypot(alpha(tau), beta(tau))
    time = torch.cat([4 * tau - 2, (tau + 0.02).log() + 1.5, (3 * torch.pi * tau).cos()], 1)
    return c, c if raw else alpha(tau) / c, time


@lru_cache(maxsize=4096)
def _on_grid(tau: float, raw: bool, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Return `coefficients` of one τ. A sampler visits the same ones at every filtering step."""
    with torch.inference_mode(False):
        return coefficients(torch.full((1, 1), tau, dtype=torch.float64, device=device), raw)
