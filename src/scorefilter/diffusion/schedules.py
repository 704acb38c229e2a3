"""Noise schedules: the α(τ) and β(τ) of Z_τ = α Z₀ + β ζ, and all that follows from them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from scorefilter.errors import InputError, warn

# Each end of a schedule may hold this much of the other end, before the samples show it.
IMPURITY = 0.1


class Schedule(ABC):
    """A noise schedule. A subclass gives `alpha` and `beta`, and all else follows.

    Both take a tensor τ in [0, 1], and return one of the same shape. The ratio β/α must rise from
    about 0 at τ = 0, where α is 1, to a large value or infinity at τ = 1.
    """

    @abstractmethod
    def alpha(self, tau: Tensor) -> Tensor:
        """Return α(τ), the scale of the signal."""

    @abstractmethod
    def beta(self, tau: Tensor) -> Tensor:
        """Return β(τ), the scale of the noise."""

    def drift(self, tau: Tensor) -> Tensor:
        """Return b = d log α/dτ of the forward SDE dZ = b Z dτ + σ dW (the paper's appendix)."""
        return _slope(self.alpha, tau) / self.alpha(tau)

    def diffusion_squared(self, tau: Tensor) -> Tensor:
        """Return σ² = dβ²/dτ − 2 b β² of the forward SDE."""
        growth = _slope(lambda t: self.beta(t) ** 2, tau)
        return growth - 2 * self.drift(tau) * self.beta(tau) ** 2

    def bridge(self, tau: Tensor, lower: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return (k, p, s) of the step back, Z_lower | Z_τ, Z₀ ~ N(k Z_τ + p Z₀, s² I).

        This is equation 7 of Ho et al. (2020). A step to 0 ends at Z₀ itself, even if the schedule
        leaves some noise there.
        """
        signal = torch.where(lower > 0, self.alpha(lower), 1)
        noise = torch.where(lower > 0, self.beta(lower), 0)
        kept = self.alpha(tau) / signal * (noise / self.beta(tau)) ** 2
        fresh = (1 - kept * self.alpha(tau) / signal).clamp(min=0)
        return kept, signal * fresh, noise * fresh.sqrt()


@dataclass(frozen=True)
class LinearSchedule(Schedule):
    """The paper's schedule, α = 1 − τ and β = τ."""

    def alpha(self, tau: Tensor) -> Tensor:
        return 1 - tau

    def beta(self, tau: Tensor) -> Tensor:
        return tau


@dataclass(frozen=True)
class CosineSchedule(Schedule):
    """α = cos(πτ/2) and β = sin(πτ/2), which keeps the variance (Nichol and Dhariwal 2021)."""

    def alpha(self, tau: Tensor) -> Tensor:
        # Unlike cos(π/2), sin(0) is exactly zero in floating point.
        return torch.sin(math.pi / 2 * (1 - tau))

    def beta(self, tau: Tensor) -> Tensor:
        return torch.sin(math.pi / 2 * tau)


def _slope(function: Callable[[Tensor], Tensor], tau: Tensor) -> Tensor:
    """Return the derivative by a central difference that stays within [0, 1]."""
    step = 1e-4 * tau.double().clamp(min=1e-12)
    above = (tau + step).clamp(max=1)
    below = (tau - step).clamp(min=0)
    return (function(above) - function(below)) / (above - below)


def check_schedule(schedule: Schedule) -> None:
    """Raise `InputError` unless the schedule leads from the data to noise."""
    name = type(schedule).__name__
    tau = torch.linspace(0, 1, 101, dtype=torch.float64, device="cpu")
    try:
        alpha, beta = torch.stack([schedule.alpha(tau), schedule.beta(tau), tau])[:2]
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"alpha and beta of {name} must each turn a tensor tau into one of the same shape "
            f"({error!s:.80}). Write them with torch functions."
        ) from error
    noise_share = beta / (alpha + beta)
    if not ((noise_share.diff() > 0).all() and abs(alpha[0] - 1) < IMPURITY):
        raise InputError(
            f"In {name}, alpha(0) must be 1, and beta/alpha must rise with tau from 0 (the data) "
            "to 1 (the noise). If its time runs the other way, give it 1 - tau."
        )
    if noise_share[0] > IMPURITY or noise_share[-1] < 1 - IMPURITY:
        warn(
            f"{name} has beta(0) = {beta[0]:.2g} and alpha(1)/beta(1) = {alpha[-1] / beta[-1]:.2g}"
            ". Unless both are near 0, the samples are biased, however many steps are taken."
        )
