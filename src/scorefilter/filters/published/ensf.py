"""The ensemble score filter, which needs no training (Bao, Zhang and Zhang, arXiv 2309.00983)."""

from dataclasses import dataclass, replace
from typing import ClassVar

from torch import Generator, Tensor

from scorefilter.diffusion.denoisers import Denoiser, PointDenoiser
from scorefilter.diffusion.samplers import euler_sampler, uniform_times
from scorefilter.diffusion.schedules import Schedule
from scorefilter.filters.base import Filter, Info, State
from scorefilter.filters.published.slopes import slope_at, warn_of_unobserved
from scorefilter.models.model import Model
from scorefilter.numerics import checks
from scorefilter.numerics.chunks import by_rows
from scorefilter.numerics.moments import constant
from scorefilter.observations.likelihood import Likelihood

MAX_SCORE = 1000.0


@dataclass(frozen=True)
class NoisyEnds(Schedule):
    """α = 1 − (1 − α₁)τ and β² = β₀² + (1 − β₀²)τ, whose SDE is finite at both ends."""

    final_alpha: float
    noise_floor: float

    def alpha(self, tau: Tensor) -> Tensor:
        return 1 - (1 - self.final_alpha) * tau

    def beta(self, tau: Tensor) -> Tensor:
        return (self.noise_floor + (1 - self.noise_floor) * tau).sqrt()


@dataclass
class Clipped(Denoiser):
    """The posterior score S + (1 − τ) ∇ log p(y | z), clipped to keep explicit steps finite."""

    prior: Denoiser
    model: Model
    likelihood: Likelihood

    def __post_init__(self) -> None:
        self.schedule = self.prior.schedule

    def score(self, z: Tensor, tau: Tensor) -> Tensor:
        slope = slope_at(self.model, self.likelihood, z)
        return self.prior.score(z, tau).addcmul_(1 - tau, slope).clamp_(-MAX_SCORE, MAX_SCORE)

    def __call__(self, z: Tensor, tau: Tensor) -> Tensor:
        alpha, beta = self.scales(z, tau)
        return (z + beta**2 * self.score(z, tau)) / alpha


@dataclass(kw_only=True)
class EnSF(Filter):
    """Each member's own forecast x gives its prior score, −(z − αx)/β², in the model's units.

    The schedule is α = 1 − (1 − α₁)τ and β² = β₀² + (1 − β₀²)τ, and the update is the paper's
    damped likelihood. It suits states of order 1 in which every variable is observed.

    Args:
        sampler_steps: Euler–Maruyama steps.
        final_alpha: α₁.
        noise_floor: β₀², the variance that each update adds to a member.
    """

    samples: int = 20
    sampler_steps: int = 500
    final_alpha: float = 0.5
    noise_floor: float = 0.025

    needs_gradient: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole("sampler_steps", self.sampler_steps)
        checks.number("final_alpha", self.final_alpha, 0, 1, strict=True)
        checks.number("noise_floor", self.noise_floor, 0, 1, strict=True)

    def check(self, model: Model) -> None:
        warn_of_unobserved("ensf", model)

    def analyse(
        self, model: Model, state: State, likelihood: Likelihood, generator: Generator
    ) -> tuple[State, Info]:
        schedule = NoisyEnds(self.final_alpha, self.noise_floor)
        taus = uniform_times(self.sampler_steps).to(generator.device)

        def posterior(x: Tensor, z: Tensor) -> Tensor:
            denoiser = Clipped(PointDenoiser(schedule, x), model, likelihood)
            return euler_sampler(denoiser, z, taus, generator)

        x = by_rows(posterior, state.samples, self.noise(self.samples, model.dim, generator))
        # What is known exactly stays so. The noise floor and the clipped score would move it.
        return replace(state, samples=state.samples.where(constant(state.samples), x)), {}
