"""What every guidance is: a term g(z, τ) ≈ ∇ log p(y | Z_τ = z), added to the prior's score."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from scorefilter.diffusion.denoisers import Denoiser, Shift, as_time
from scorefilter.errors import InputError

# z (samples, dim) gives log p(y | Z₀ = z), (samples,).
LogLikelihood = Callable[[Tensor], Tensor]


class Guidance(ABC):
    """How the likelihood enters the score. A subclass gives `score`, and nothing else is public.

    A sharp observation makes the term stiff, so a sampler does not add it as it is. It follows the
    term over each step, implicitly, and by at most one unit of z in any variable.
    """

    # Whether the steps must be short enough to resolve a sharp likelihood.
    stiff: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        # A parent's exact steps belong to the parent's score, and would bypass a new one.
        if "score" in vars(cls):
            for name in {"stiff", "shift", "guide"} - vars(cls).keys():
                setattr(cls, name, vars(Guidance)[name])

    @abstractmethod
    def score(
        self, denoiser: Denoiser, log_likelihood: LogLikelihood, z: Tensor, tau: Tensor
    ) -> Tensor:
        """Return the term g, (samples, dim), that is added to the score of the prior's `denoiser`.

        `log_likelihood(z)` is (samples,). It and the denoiser are differentiable, and the filter
        calls this method with autograd on.
        """

    def shift(
        self, denoiser: Denoiser, likelihood: LogLikelihood, z: Tensor, tau: Tensor, kappa: Tensor
    ) -> Tensor:
        """Return how far z moves if dz = g dκ is followed for this κ."""
        return followed(lambda z: evaluated(self, denoiser, likelihood, z, tau), z, kappa)

    def guide(self, denoiser: Denoiser, likelihood: LogLikelihood, taus: Tensor) -> Denoiser:
        """Return the posterior's denoiser, for a sampler that steps through `taus`."""
        return Guided(denoiser, self, likelihood, taus)


@dataclass
class Guided(Denoiser):
    """x̂ + (β²/α) g, where g is the guidance's term, averaged over the step that starts at τ."""

    prior: Denoiser
    guidance: Guidance
    likelihood: LogLikelihood
    taus: Tensor

    def __post_init__(self) -> None:
        self.schedule = self.prior.schedule

    def __call__(self, z: Tensor, tau: Tensor) -> Tensor:
        x = self.prior(z, tau)
        tau = as_time(tau, z).max()
        alpha, beta = self.scales(z, tau)
        if not (tau > 0 and alpha > 1e-9 * beta):
            return x
        # A step moves z by `pull` times a change of x̂.
        _, pull, _ = self.schedule.bridge(tau, self.taus[self.taus < tau * (1 - 1e-6)][0])
        return x + self._shift(z, tau, pull * beta**2 / alpha) / pull

    def split(self) -> tuple[Denoiser, Shift]:
        return self.prior, self._shift

    def _shift(self, z: Tensor, tau: Tensor, kappa: Tensor) -> Tensor:
        return self.guidance.shift(self.prior.unpaired(), self.likelihood, z.detach(), tau, kappa)


def evaluated(
    guidance: Guidance, denoiser: Denoiser, likelihood: LogLikelihood, z: Tensor, tau: Tensor
) -> Tensor:
    """Return the guidance's term, computed with autograd on, whatever the caller switched off."""
    with torch.inference_mode(False), torch.enable_grad():
        term = guidance.score(denoiser, likelihood, z.detach().clone().requires_grad_(), tau)
    if not isinstance(term, Tensor) or term.shape != z.shape:
        raise InputError(
            f"{type(guidance).__name__}.score must return a tensor of the shape of z, "
            f"{tuple(z.shape)}, not {getattr(term, 'shape', term)!s:.60}."
        )
    return term.detach()


def gradient(function: LogLikelihood, z: Tensor) -> Tensor:
    """Return (samples, dim) the gradient of each sample's value. Where there is none, it is 0."""
    with torch.inference_mode(False), torch.enable_grad():
        leaf = z.detach().clone().requires_grad_()
        slope = torch.autograd.grad(function(leaf).sum(), leaf)[0]
    # Far from τ = 0, z can leave the domain of the observation operator.
    return slope.nan_to_num(0, torch.inf, -torch.inf)


def followed(force: Callable[[Tensor], Tensor], z: Tensor, kappa: Tensor) -> Tensor:
    """Return the solution δ = g (1 − exp(−κλ))/λ of dz = g dκ, if the force g falls at the rate λ.

    Each variable's λ comes from the change of g over a trial step. δ is at most 1 in any variable.
    """
    term = force(z)
    trial = bounded(kappa * term, 1.0, False)
    rate = ((term - force(z + trial)) / trial).nan_to_num(0, 0, 0)
    return (term * relaxed(rate, kappa)).clamp(-1, 1)


def relaxed(rate: Tensor, kappa: Tensor) -> Tensor:
    """Return (1 − exp(−κλ))/λ for the rates λ ≥ 0. It is κ for a slow rate, and 1/λ for a fast."""
    exponent = (-kappa * rate).clamp_(-1e300, -1e-30)
    return exponent.expm1().div_(exponent).mul_(kappa)


def bounded(shift: Tensor, bound: float | None, separable: bool) -> Tensor:
    """Shorten a step to `bound` in every variable, keeping its direction if they are coupled."""
    if bound is None:
        return shift
    if separable:
        return shift.clamp(-bound, bound)
    return shift / (shift.abs().amax(1, keepdim=True) / bound).clamp(min=1)
