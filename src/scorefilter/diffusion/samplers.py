"""Solvers of the reverse SDE dZ = (b Z − σ² S) dτ + σ dW, from τ = 1 to 0 (Song et al. 2021).

A sampler is a function (denoiser, z, taus, generator). It takes z from the first of the falling
times `taus` to the last, which is 0, and returns Z₀.
"""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from scorefilter.diffusion.denoisers import Denoiser, independent
from scorefilter.diffusion.schedules import Schedule

Sampler = Callable[[Denoiser, Tensor, Tensor, Generator], Tensor]


def euler_sampler(denoiser: Denoiser, z: Tensor, taus: Tensor, generator: Generator) -> Tensor:
    """The paper's Euler–Maruyama steps, z ← z − (b z − σ² S) Δτ + σ √Δτ ζ. It needs 100 or more.

    Shapes: z (samples, dim) and taus (steps + 1,) give (samples, dim).
    """
    smooth, shift = denoiser.split()
    # Where α is 0, b and σ² are infinite. The next time has nearly the same noise.
    taus = taus[denoiser.schedule.alpha(taus) > 1e-9]
    steps = -taus.diff()
    decays = denoiser.schedule.drift(taus[:-1]) * steps
    variances = denoiser.schedule.diffusion_squared(taus[:-1]) * steps
    for tau, decay, variance in zip(taus[:-1], decays, variances, strict=True):
        z = torch.addcmul((1 - decay) * z, variance, smooth.score(z, tau))
        z = z.addcmul_(variance.sqrt(), independent(z, z.shape[1], generator))
        if shift is not None:
            z = z + shift(z, tau, variance)
    return z


def exponential_sampler(
    denoiser: Denoiser, z: Tensor, taus: Tensor, generator: Generator
) -> Tensor:
    """Draw Z₀ given z, and step back along the forward process between the two.

    For a Gaussian this is exact, however few the steps. What the denoiser adds to its Gaussian part
    is integrated by the trapezoid rule, which costs no further call. Guidance acts between the
    middles of two steps (Strang splitting).

    Shapes: z (samples, dim) and taus (steps + 1,) give (samples, dim).
    """
    smooth, shift = denoiser.split()
    kept, pull, spread = denoiser.schedule.bridge(taus[:-1], taus[1:])
    middles = torch.cat([(taus[:-1] + taus[1:]) / 2, taus[-1:]])
    centres = (middles[:-1] + middles[1:]) / 2
    variances = denoiser.schedule.diffusion_squared(centres) * -middles.diff()
    before = None
    for k, tau in enumerate(taus[:-1]):
        residual = smooth.residual(z, tau)
        if residual is not None and before is not None:
            # The last step held the residual fixed, though it changed, and moved G z as it went.
            z = z + pull[k - 1] / 2 * (residual - before)
            z = z + pull[k - 1] ** 2 / 2 * smooth.linear(before, tau)
        before = residual
        z = kept[k] * z + pull[k] * smooth.draw(z, tau, residual, generator)
        z = z + spread[k] * smooth.noise(z, z.shape[1], generator)
        if shift is not None:
            z = z + shift(z, centres[k], variances[k])
    return z


SAMPLERS: dict[str, Sampler] = {"exponential": exponential_sampler, "euler": euler_sampler}


def uniform_times(steps: int) -> Tensor:
    """Return (steps + 1,) the paper's times, from 1 down to 0."""
    return torch.arange(steps, -1, -1, dtype=torch.float64, device="cpu") / steps


def root_times(steps: int, schedule: Schedule, sharpness: float = 0.0) -> Tensor:
    """Return times from 1 down to 0 that are uniform in √τ, and so closer together near the data.

    A likelihood whose precision is `sharpness` times the prior's shapes the samples where
    β = 1/√sharpness, so steps are added until they resolve that scale.
    """
    # Bisection finds the √τ down to which the steps must shrink, where β² · sharpness is 0.1.
    below, above = 0.0, 1.0
    for _ in range(30):
        middle = (below + above) / 2
        beta = schedule.beta(torch.full((), middle**2, dtype=torch.float64, device="cpu"))
        if beta**2 * sharpness > 0.1:
            above = middle
        else:
            below = middle
    roots = [1.0]
    while roots[-1] > 0:
        root = roots[-1] - 1 / steps
        if roots[-1] > above:
            root = max(root, roots[-1] / 1.3)
        roots.append(root if root > 1e-7 else 0.0)
    return torch.tensor(roots, dtype=torch.float64, device="cpu").square()
