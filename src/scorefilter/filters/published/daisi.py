"""Data assimilation with inverse sampling (Andrae et al., arXiv 2512.00252).

Departures: the flow is integrated to second order, and so in fewer steps, and a variable that is
known exactly stays so.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Generator, Tensor

from scorefilter.diffusion.denoisers import Denoiser
from scorefilter.errors import InputError
from scorefilter.filters.base import Info, State
from scorefilter.filters.published.prior import WithPrior
from scorefilter.filters.published.slopes import slope_at
from scorefilter.models.model import Model
from scorefilter.numerics import checks
from scorefilter.numerics.moments import constant
from scorefilter.numerics.random import normal
from scorefilter.observations.likelihood import Likelihood

# The flow starts and ends at this τ, since at 0 the denoiser does not determine its velocity.
NEAR = 0.005

# (z, τ) gives x̂, and what the observation adds to it.
Estimate = Callable[[Tensor, Tensor], tuple[Tensor, Tensor | float]]


@dataclass(kw_only=True)
class DAISI(WithPrior):
    """Take each forecast member towards noise under the climate's prior, and back with guidance.

    Both ways follow dz = (z − x̂)/τ dτ + ε S |dτ| + √(2ε) dW, with ε = noise · τ. Guidance adds
    Jᵀ Hᵀ (R + H V Hᵀ)⁻¹ (y − g(x̂)) to the score S, where J = ∂x̂/∂z and V = β² Jᵀ/α, by one
    iteration of conjugate gradients (Rozet et al. 2024).

    Args:
        pretrained: A file of `train_denoiser` with a window of 1, or what that returned.
        depth: The τ at which the members turn back. At 1 they forget the forecast.
        sampler_steps: Steps each way.
        noise_level: The factor in ε. Without it, the members come to be alike.
        strength: The factor on the guidance.
    """

    depth: float = 0.6
    sampler_steps: int = 20
    noise_level: float = 0.03
    strength: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("depth", self.depth, 2 * NEAR, 0.99)
        checks.whole("sampler_steps", self.sampler_steps)
        checks.number("noise_level", self.noise_level, 0)
        checks.number("strength", self.strength, 0)

    def check(self, model: Model) -> None:
        super().check(model)
        if self.window != 1:
            raise InputError(
                f"pretrained={self.pretrained} has window={self.window}, and DAISI needs single "
                "states. Train one with window=1, or use sda."
            )

    def analyse(
        self, model: Model, state: State, likelihood: Likelihood, generator: Generator
    ) -> tuple[State, Info]:
        x = state.samples
        prior, mean, scale = self.prior_for(x)
        taus = torch.linspace(
            NEAR, self.depth, self.sampler_steps + 1, dtype=x.dtype, device=x.device
        )

        def guided(z: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
            with torch.inference_mode(False), torch.enable_grad():
                leaf = z.clone().requires_grad_()
                estimate = prior(leaf, tau.clone())
            own = mean + scale * estimate.detach()
            slope = scale * slope_at(model, likelihood, own).nan_to_num(0, 0, 0)
            change = tau**2 / (1 - tau) * torch.autograd.grad(estimate, leaf, slope)[0]
            misfit = (
                likelihood.noise.whiten(likelihood.residual(model.confine(own))).square().sum(1)
            )
            share = misfit / (misfit + (slope * change).sum(1).abs())
            return estimate.detach(), self.strength * share.nan_to_num(0)[:, None] * change

        z = self._flow(_unguided(prior), (1 - NEAR) * (x - mean) / scale, taus, generator)
        z = self._flow(guided, z, taus.flip(0), generator) / (1 - NEAR)
        return replace(state, samples=x.where(constant(x), mean + scale * z)), {}

    def _flow(self, estimate: Estimate, z: Tensor, taus: Tensor, generator: Generator) -> Tensor:
        """Carry z (samples, dim) through the times, by the rule of Adams and Bashforth."""
        before = None
        for tau, later in pairwise(taus):
            (plain, guidance), step = estimate(z, tau), later - tau
            velocity = (z - plain) / tau
            ahead = velocity if before is None else 1.5 * velocity - 0.5 * before
            before, wander = velocity, self.noise_level * tau * step.abs()
            score = ((1 - tau) * (plain + guidance) - z) / tau**2
            z = z + step * (ahead - guidance / tau) + wander.clamp(max=tau**2) * score
            z = z + (2 * wander).sqrt() * normal(tuple(z.shape), generator)
        return z


def _unguided(prior: Denoiser) -> Estimate:
    return lambda z, tau: (prior(z, tau), 0.0)
