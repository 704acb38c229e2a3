"""The damped likelihood of the paper (its section 3.2.3)."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from scorefilter.diffusion.denoisers import Denoiser, as_time
from scorefilter.diffusion.guidance.base import (
    Guidance,
    LogLikelihood,
    bounded,
    gradient,
    relaxed,
)
from scorefilter.diffusion.guidance.misfit import misfit_of, solve
from scorefilter.numerics import checks


@dataclass(frozen=True)
class DampedGuidance(Guidance):
    """The paper's term, h(τ) ∇ log p(y | z). It is biased, and overshoots a sharp observation.

    Args:
        damping: h, or the power p of h(τ) = (1 − τ)ᵖ.
        implicit: Integrate the linearised likelihood exactly. The explicit step overflows
            when the observation is sharp.
        max_shift: The most that one step moves a variable, in forecast standard deviations.
    """

    damping: float | Callable[[float], float] = 1.0
    implicit: bool = True
    max_shift: float | None = 1.0

    def __post_init__(self) -> None:
        if not callable(self.damping):
            checks.number("guidance.damping", self.damping, 0, strict=True)
        checks.flag("guidance.implicit", self.implicit)
        if self.max_shift is not None:
            checks.number("guidance.max_shift", self.max_shift, 0, strict=True)

    def score(
        self, denoiser: Denoiser, log_likelihood: LogLikelihood, z: Tensor, tau: Tensor
    ) -> Tensor:
        return self._damping(as_time(tau, z)) * gradient(log_likelihood, z)

    def shift(
        self, denoiser: Denoiser, likelihood: LogLikelihood, z: Tensor, tau: Tensor, kappa: Tensor
    ) -> Tensor:
        """Return δ = (HᵀH)⁻¹ (I − exp(−κh HᵀH)) Hᵀr, or κh Hᵀr if the step is explicit."""
        misfit = misfit_of(likelihood)
        strength = kappa * self._damping(tau)

        def gain(curvature: Tensor) -> Tensor:
            return relaxed(curvature, strength) if self.implicit else strength.expand_as(curvature)

        if misfit.separable:
            slope, curvature = misfit.diagonal(z)
            shift = gain(curvature) * slope
        else:
            residual, jacobian = misfit.linearise(z)
            shift = solve(jacobian, residual, gain)
        # Far from τ = 0, z can leave the domain of g; the prior alone then moves it.
        shift = shift.nan_to_num_(0, torch.inf, -torch.inf)
        return bounded(shift, self.max_shift, misfit.separable)

    def _damping(self, tau: Tensor) -> Tensor:
        if not callable(self.damping):
            return (1 - tau) ** self.damping
        return tau.new_tensor([*map(self.damping, tau.flatten().tolist())]).view_as(tau)
