"""The paper's schedule: Z_τ = α Z₀ + β ζ with α = 1 − τ and β = τ, for τ in [0, 1]."""

import math
from typing import TypeVar

from torch import Tensor

Time = TypeVar("Time", float, Tensor)


def alpha(tau: Time) -> Time:
    """Return the signal's scale α(τ)."""
    return 1 - tau


def beta(tau: Time) -> Time:
    """Return the noise's scale β(τ)."""
    return tau


def drift(tau: float) -> float:
    """Return b(τ) = d log α/dτ of the forward SDE dZ = b Z dτ + σ dW."""
    return -1 / (1 - tau)


def diffusion_squared(tau: float) -> float:
    """Return σ²(τ) = dβ²/dτ − 2 b β² of the forward SDE."""
    return 2 * tau / (1 - tau)


def perturb(z0: Tensor, tau: Tensor, noise: Tensor) -> Tensor:
    """Return the forward SDE's solution α Z₀ + β ζ. Shapes: (samples, dim), tau (samples, 1)."""
    return alpha(tau) * z0 + beta(tau) * noise


def bridge(tau: float, lower: float) -> tuple[float, float, float]:
    """Return (a, b, v) of Z_lower | Z_τ, Z₀ ~ N(a Z_τ + b Z₀, v), for lower < τ."""
    kept = alpha(tau) * beta(lower) ** 2 / (alpha(lower) * beta(tau) ** 2)
    fresh = 1 - kept * alpha(tau) / alpha(lower)
    return kept, alpha(lower) * fresh, beta(lower) ** 2 * fresh


def times(steps: int, sharpness: float = 0.0) -> list[float]:
    """Return τ from 1 down to 0, uniform in √τ.

    A likelihood whose precision is `sharpness` times the prior's shapes the samples near
    τ = 1/√sharpness, so steps are added until the grid resolves that scale.
    """
    roots = [1.0]
    while roots[-1] > 0:
        root = roots[-1] - 1 / steps
        if roots[-1] ** 4 * sharpness > 0.1:
            root = max(root, roots[-1] / 1.3)
        roots.append(0.0 if math.isclose(root, 0, abs_tol=1e-7) else max(root, 0.0))
    return [root**2 for root in roots]
