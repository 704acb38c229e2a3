"""Guidance by the two moments of Z₀ given z (Boys et al. 2024; Rozet et al. 2024)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import ClassVar

import torch
from torch import Generator, Tensor

from scorefilter.diffusion.denoisers import Denoiser, as_time
from scorefilter.diffusion.gaussian import MAX_BLOCK, SHARP, TINY, Gaussian
from scorefilter.diffusion.guidance.base import Guidance, LogLikelihood, bounded
from scorefilter.diffusion.guidance.misfit import Misfit, misfit_of, solve
from scorefilter.numerics import checks
from scorefilter.numerics.blocks import Blocks, Overlapping

# Given a number of columns, returns each sample's observation error in units of its sd, or None.
Errors = Callable[[int], Tensor | None]


@dataclass(frozen=True)
class MomentGuidance(Guidance):
    """Condition x̂ on y, taking Z₀ given z as N(x̂, V), with the Gaussian part's V.

    This adds (α/β²) V Hᵀ (I + H V Hᵀ)⁻¹ r(x̂) to the score, where r is the residual and H the
    Jacobian, both in units of the noise. It is exact for a Gaussian prior and a linear observation.

    Args:
        iterations: Gauss–Newton steps in each reverse step, where the observation is not linear.
    """

    iterations: int = 2
    stiff: ClassVar[bool] = False

    def __post_init__(self) -> None:
        checks.whole("guidance.iterations", self.iterations)

    def score(
        self, denoiser: Denoiser, log_likelihood: LogLikelihood, z: Tensor, tau: Tensor
    ) -> Tensor:
        alpha, beta = denoiser.scales(z, tau)
        posterior = Conditioned(denoiser, misfit_of(log_likelihood), self.iterations)
        x = denoiser(z, tau).detach()
        moved = posterior.condition(x, tau, denoiser.perturbation) - x
        return alpha / beta.square().clamp(min=TINY) * moved

    def guide(self, denoiser: Denoiser, likelihood: LogLikelihood, taus: Tensor) -> Denoiser:
        return Conditioned(denoiser, misfit_of(likelihood), self.iterations)


@dataclass
class Conditioned(Denoiser):
    """The mode of N(·; x̂, V) p(y | ·). Each search for it starts from the last one's result."""

    prior: Denoiser
    misfit: Misfit
    iterations: int

    def __post_init__(self) -> None:
        self.schedule = self.prior.schedule
        self._last: Tensor | None = None
        self._known: tuple[Gaussian | None, Gaussian | None] = (None, None)

    def __call__(self, z: Tensor, tau: Tensor) -> Tensor:
        return self.condition(self.prior(z, tau), tau, self.prior.perturbation)

    def draw(self, z: Tensor, tau: Tensor, residual: Tensor | None, generator: Generator) -> Tensor:
        """Condition a draw of the prior's on a perturbed y, which gives a draw of the posterior."""
        x = self.prior.draw(z, tau, residual, generator)

        def errors(columns: int) -> Tensor:
            own = self.prior.perturbation(columns)
            return self.noise(torch.cat([z, x], 1), columns, generator) if own is None else own

        return self.condition(x, tau, errors)

    def condition(self, x: Tensor, tau: Tensor, errors: Errors) -> Tensor:
        """Return the mode of N(·; x, V) p(y + errors | ·) by Gauss–Newton steps, (samples, dim)."""
        misfit = self.misfit
        gaussian = self.gaussian_part(x)
        scales = self.scales(x, as_time(tau, x).max())
        if (posterior := self._posterior(gaussian, x)) is not None:
            increment = partial(_by_spectrum, misfit, posterior, posterior.variance(*scales))
        else:
            root = gaussian.vectors * gaussian.variance(*scales).sqrt()
            # One direct solve serves all samples of a small linear problem, and is more accurate.
            small = misfit.linear and len(root) == 1 and x.shape[1] <= MAX_BLOCK
            method = _by_blocks if misfit.separable and not small else _by_jacobian
            increment = partial(method, misfit, gaussian.blocks, root)
        errors = cache(errors)
        mode = self._last if self._last is not None and self._last.shape == x.shape else x
        for _ in range(1 if misfit.linear and not misfit.lumped else self.iterations):
            target = x + increment(x, mode, errors).nan_to_num(0, 0, 0)
            mode = mode + bounded(target - mode, None if misfit.linear else 1.0, misfit.separable)
        self._last = mode.detach().clone()
        return mode

    def _posterior(self, gaussian: Gaussian, x: Tensor) -> Gaussian | None:
        """Return the Gaussian part given y, if that one decomposition can serve every τ."""
        if not (self.misfit.linear and self.misfit.separable and gaussian.blocks.size > MAX_BLOCK):
            return None
        if self._known[0] is not gaussian:
            curvature = self.misfit.diagonal(x[:1])[1]
            self._known = gaussian, gaussian.given(curvature) if curvature.max() < SHARP else None
        return self._known[1]

    def gaussian_part(self, z: Tensor) -> Gaussian:
        return self.prior.gaussian_part(z)

    def residual(self, z: Tensor, tau: Tensor) -> Tensor | None:
        return self.prior.residual(z, tau)

    def noise(self, z: Tensor, columns: int, generator: Generator) -> Tensor:
        return self.prior.noise(z, columns, generator)


def _by_jacobian(
    misfit: Misfit,
    blocks: Blocks | Overlapping,
    root: Tensor,
    x: Tensor,
    mode: Tensor,
    errors: Errors,
) -> Tensor:
    """Return V Hᵀ (I + H V Hᵀ)⁻¹ (r + H (mode − x)), with r and H at `mode`, and V = root rootᵀ."""
    residual, jacobian = misfit.linearise(mode)
    residual = residual + (jacobian @ (mode - x)[..., None])[..., 0]
    if (noise := errors(residual.shape[1])) is not None:
        residual = residual + noise
    rows = blocks.once(jacobian.flatten(0, 1)) @ root
    seen = rows.transpose(0, 1).reshape(*jacobian.shape[:2], -1)
    white = solve(seen, residual, lambda curvature: 1 / (1 + curvature))
    return blocks.join(Blocks(blocks.size).cut(white) @ root.mT, x.shape[1])


def _by_spectrum(
    misfit: Misfit, posterior: Gaussian, variance: Tensor, x: Tensor, mode: Tensor, errors: Errors
) -> Tensor:
    """Return the same where HᵀH is diagonal and constant, given the spectrum of (V⁻¹ + HᵀH)⁻¹."""
    slope, curvature = _perturbed(misfit, mode, errors)
    return posterior.apply(variance, slope + curvature * (mode - x))


def _perturbed(misfit: Misfit, mode: Tensor, errors: Errors) -> tuple[Tensor, Tensor]:
    """Return Hᵀ(r + errors) and diag(HᵀH), each (samples, dim)."""
    slope, curvature = misfit.diagonal(mode)
    noise = errors(mode.shape[1])
    return slope if noise is None else slope + curvature.sqrt() * noise, curvature


def _by_blocks(
    misfit: Misfit,
    blocks: Blocks | Overlapping,
    root: Tensor,
    x: Tensor,
    mode: Tensor,
    errors: Errors,
) -> Tensor:
    """Return the same where HᵀH is diagonal, so that each block is solved on its own."""
    dim = x.shape[1]
    slope, curvature = _perturbed(misfit, mode, errors)
    # The samples share one factorisation, at their mean curvature. Each step is then rescaled
    # as if V were diagonal, which leaves the iteration's fixed point unchanged.
    shared = curvature.nan_to_num(0).mean(0, keepdim=True)
    pull = blocks.cut(slope + shared * (mode - x))
    matrix = (root.mT * blocks.cut(shared)) @ root
    # Very sharp observations would otherwise lose the identity to rounding.
    matrix.diagonal(dim1=1, dim2=2).mul_(1 + 1e-12).add_(1)
    solved = (root @ torch.cholesky_solve((pull @ root).mT, torch.linalg.cholesky(matrix))).mT
    variance = blocks.join(root.square().sum(2)[:, None], dim)
    rescale = (1 + variance * shared) / (1 + variance * curvature)
    return torch.lerp(mode - x, blocks.join(solved, dim), rescale)
