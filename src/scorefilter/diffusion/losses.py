"""Score matching losses.

A loss is a function (denoiser, x, generator). It takes clean samples x (batch, dim), draws its own
times and noise, and returns the losses (batch,).
"""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from scorefilter.diffusion.denoisers import Denoiser
from scorefilter.numerics.random import normal, uniform

Loss = Callable[[Denoiser, Tensor, Generator], Tensor]
Weight = Callable[[Tensor], Tensor]

MIN_TAU = 1e-3


def denoising_loss(
    denoiser: Denoiser, x: Tensor, generator: Generator, weight: Weight = torch.ones_like
) -> Tensor:
    """Return λ(τ) ‖ζ + β S(α x + β ζ, τ)‖²/dim for uniform τ (Vincent 2011). `weight` is λ.

    Shapes: x (batch, dim) gives (batch,).
    """
    tau = stratified(len(x), generator)
    alpha, beta = denoiser.scales(x, tau)
    noise = normal(tuple(x.shape), generator)
    score = denoiser.score(alpha * x + beta * noise, tau)
    return (weight(tau) * (noise + beta * score).square()).mean(1)


def sliced_loss(
    denoiser: Denoiser, x: Tensor, generator: Generator, weight: Weight = torch.ones_like
) -> Tensor:
    """Return λ(τ) [1 + β² (‖S‖² + 2 vᵀ ∇S v)/dim] for random signs v (Song et al. 2020).

    Its mean is that of `denoising_loss`. Shapes: x (batch, dim) gives (batch,).
    """
    tau = stratified(len(x), generator)
    alpha, beta = denoiser.scales(x, tau)
    z = alpha * x + beta * normal(tuple(x.shape), generator)
    signs = normal(tuple(x.shape), generator).sign()
    training = torch.is_grad_enabled()
    with torch.enable_grad():
        score = denoiser.score(z.requires_grad_(), tau)
        slope = torch.autograd.grad(score, z, signs, create_graph=training)[0]
    return (weight(tau) * (1 + beta**2 * (score.square() + 2 * signs * slope))).mean(1)


LOSSES: dict[str, Callable[..., Tensor]] = {"denoising": denoising_loss, "sliced": sliced_loss}


def stratified(count: int, generator: Generator) -> Tensor:
    """Return (count, 1) one τ from each of equal strata, which steadies the gradient."""
    strata = torch.randperm(count, generator=generator, device=generator.device)[:, None]
    return ((strata + uniform((count, 1), generator)) / count).clamp(min=MIN_TAU)
