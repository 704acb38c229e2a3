"""The ensemble flow filter, which needs no training (Transue et al., arXiv 2508.13313).

Departures: the guidance is followed implicitly over each step, so that a sharp observation does not
make it unstable, and a variable that is known exactly stays so.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import torch
from torch import Generator, Tensor

from scorefilter.diffusion.guidance.base import followed
from scorefilter.filters.base import Filter, Info, State
from scorefilter.filters.published.slopes import slope_at, warn_of_unobserved
from scorefilter.models.model import Model
from scorefilter.numerics import checks
from scorefilter.numerics.moments import constant
from scorefilter.observations.likelihood import Likelihood


@dataclass(kw_only=True)
class EnFF(Filter):
    """Follow a mixture of straight paths, one to each forecast member, and add the likelihood.

    Path j is N((1 − t) sⱼ + t xⱼ, σₜ²) for t from 0 to 1. The velocity v is the mean of the paths',
    weighted by their densities. Guidance adds λ ∇ log p(y | x̂) at x̂ = z + (1 − t) v. It works in
    the model's units, and corrects only the observed variables.

    Args:
        sampler_steps: Euler steps.
        strength: λ. An observation of variance R takes up to 1 − exp(−λ/R) of its innovation.
        noise_floor: σ₁, the standard deviation that each update adds to a member.
        source: Where a path starts: at its member's last "analysis", with σₜ = σ₁, or in "noise",
            with sⱼ = 0 and σ₀ = 1. `analyse` has no last analysis, and takes the second.
    """

    samples: int = 20
    sampler_steps: int = 20
    strength: float = 0.2
    noise_floor: float = 0.1
    source: str = "analysis"

    needs_gradient: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole("sampler_steps", self.sampler_steps)
        checks.number("strength", self.strength, 0)
        checks.number("noise_floor", self.noise_floor, 0, 1, strict=True)
        checks.choice("source", self.source, ("analysis", "noise"))

    def check(self, model: Model) -> None:
        warn_of_unobserved("enff", model)

    def predict(self, model: Model, state: State, time: float, generator: Generator) -> State:
        forecast = super().predict(model, state, time, generator)
        return forecast.remember(sources=state.samples) if self.source == "analysis" else forecast

    def analyse(
        self, model: Model, state: State, likelihood: Likelihood, generator: Generator
    ) -> tuple[State, Info]:
        x, sources = state.samples, state.memory.get("sources")
        first = 1.0 if sources is None else self.noise_floor
        sources = torch.zeros_like(x) if sources is None else sources
        z = sources + first * self.noise(len(x), x.shape[1], generator, x)
        step, growth = 1 / self.sampler_steps, self.noise_floor - first
        pull = x.new_tensor(self.strength * step)
        for t in (k * step for k in range(self.sampler_steps)):
            centres, sigma = sources.lerp(x, t), first + growth * t
            weights = _weights(z, centres, sigma)
            velocity = weights @ (x - sources) + growth / sigma * (z - weights @ centres)
            ahead = z + (1 - t) * velocity
            z = z + step * velocity + followed(partial(slope_at, model, likelihood), ahead, pull)
        return replace(state, samples=x.where(constant(x), z)).remember(sources=None), {}


def _weights(z: Tensor, centres: Tensor, sigma: float) -> Tensor:
    """Return (samples, paths) each path's share of the density at z."""
    origin = centres.mean(0)
    return (-torch.cdist(z - origin, centres - origin).square() / (2 * sigma**2)).softmax(1)
