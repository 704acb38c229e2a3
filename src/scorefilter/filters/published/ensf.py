"""The ensemble score filter, which needs no training (Bao, Zhang and Zhang, arXiv 2309.00983)."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

from torch import Generator, Tensor

from scorefilter.errors import warn
from scorefilter.filters.base import Filter, Info, State
from scorefilter.models.model import Model
from scorefilter.numerics import checks
from scorefilter.numerics.chunks import by_rows
from scorefilter.numerics.moments import constant
from scorefilter.numerics.random import normal
from scorefilter.observations.likelihood import Likelihood

MAX_SCORE = 1000.0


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
        sites = model.sensors.sites
        hidden = model.dim - (model.sensors.size if sites is None else len(sites.unique()))
        if hidden > 0:
            warn(
                f"ensf never corrects unobserved variables, and this model has {hidden}. "
                "Use conditional, letkf or enkf."
            )

    def analyse(
        self, model: Model, state: State, likelihood: Likelihood, generator: Generator
    ) -> tuple[State, Info]:
        start = self.noise(self.samples, model.dim, generator)
        x = by_rows(
            lambda x, z: self._reverse(model, x, z, likelihood, generator), state.samples, start
        )
        # What is known exactly stays so. The noise floor and the clipped score would move it.
        return replace(state, samples=state.samples.where(constant(state.samples), x)), {}

    def _reverse(
        self, model: Model, x: Tensor, z: Tensor, likelihood: Likelihood, generator: Generator
    ) -> Tensor:
        """Solve the reverse SDE from noise z to the posterior. Shapes: (samples, dim)."""
        steps, fall, rise = self.sampler_steps, 1 - self.final_alpha, 1 - self.noise_floor
        for k in range(steps, 0, -1):
            tau = k / steps
            alpha, variance = 1 - fall * tau, self.noise_floor + rise * tau
            drift = -fall / alpha
            added = (rise - 2 * drift * variance) / steps
            score = _gradient(model, likelihood, z).mul_(1 - tau)
            score.add_(z, alpha=-1 / variance).add_(x, alpha=alpha / variance)
            z = z.mul(1 - drift / steps).add_(score.clamp_(-MAX_SCORE, MAX_SCORE), alpha=added)
            z.add_(normal(tuple(z.shape), generator), alpha=math.sqrt(added))
        return z


def _gradient(model: Model, likelihood: Likelihood, z: Tensor) -> Tensor:
    """Return ∇ log p(y | ·) at the nearest state within the bounds."""
    if model.bounds is None:
        return likelihood.gradient(z)
    inside = model.confine(z)
    gradient = likelihood.gradient(inside)
    # On a bound g may have no finite slope, as a square root at zero. The prior alone then moves z.
    return gradient.masked_fill_((inside != z) & ~gradient.isfinite(), 0)
