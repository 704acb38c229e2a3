"""Denoisers: estimates x̂(z, τ) of Z₀ given Z_τ = z, from which the score follows."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from scorefilter.diffusion.gaussian import TINY, Gaussian
from scorefilter.diffusion.schedules import Schedule
from scorefilter.numerics.random import normal

# (z, columns, generator) gives (samples, columns) draws of N(0, I), which are to be added to z.
Noise = Callable[[Tensor, int, Generator], Tensor]
# (z, τ, κ) gives how far a term g of the score moves z, if dz = g dκ is followed for κ = σ²Δτ.
Shift = Callable[[Tensor, Tensor, Tensor], Tensor]
# (z, τ) gives a network's part of x̂, under the linear schedule.
Correction = Callable[[Tensor, Tensor], Tensor]


def independent(z: Tensor, columns: int, generator: Generator) -> Tensor:
    """Return (samples, columns) independent draws of N(0, 1)."""
    return normal((len(z), columns), generator)


def as_time(tau: Tensor | float, z: Tensor) -> Tensor:
    """Return τ with the number type and the device of z."""
    return torch.as_tensor(tau, dtype=z.dtype, device=z.device)


class Denoiser(ABC):
    """`denoiser(z, tau)` is the estimate x̂ of Z₀, and is differentiable in z.

    A subclass sets `schedule` and gives `__call__`. Only that and `score` are public. The other
    methods let our samplers and guidance take exact steps, and their defaults suit any denoiser.

    Attributes:
        schedule: The `Schedule` of the forward process.
    """

    schedule: Schedule

    @abstractmethod
    def __call__(self, z: Tensor, tau: Tensor) -> Tensor:
        """Return x̂, (samples, dim)."""

    def score(self, z: Tensor, tau: Tensor) -> Tensor:
        """Return S = (α x̂ − z)/β², (samples, dim), by Tweedie's formula."""
        alpha, beta = self.scales(z, tau)
        return (alpha * self(z, tau) - z) / beta.square().clamp(min=TINY)

    def scales(self, z: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
        """Return α(τ) and β(τ)."""
        tau = as_time(tau, z)
        return self.schedule.alpha(tau), self.schedule.beta(tau)

    def gaussian_part(self, z: Tensor) -> Gaussian:
        """Return a Gaussian that approximates the distribution of Z₀."""
        return Gaussian.identity(z)

    def linear(self, z: Tensor, tau: Tensor) -> Tensor:
        """Return G z, the Gaussian part's x̂."""
        gaussian = self.gaussian_part(z)
        return gaussian.apply(gaussian.gain(*self.scales(z, tau)), z)

    def residual(self, z: Tensor, tau: Tensor) -> Tensor | None:
        """Return what `draw` adds to G z, which is x̂ − G z, or None if it needs nothing."""
        return self(z, tau) - self.linear(z, tau)

    def draw(self, z: Tensor, tau: Tensor, residual: Tensor | None, generator: Generator) -> Tensor:
        """Return a draw of Z₀ ~ N(G z + residual, V), where V is the Gaussian part's."""
        gaussian = self.gaussian_part(z)
        spread = gaussian.variance(*self.scales(z, tau)).sqrt()
        x = self.linear(z, tau) + gaussian.apply(spread, self.noise(z, z.shape[1], generator))
        return x if residual is None else x + residual

    def noise(self, z: Tensor, columns: int, generator: Generator) -> Tensor:
        """Return (samples, columns) draws of N(0, I) to be added to z."""
        return independent(z, columns, generator)

    def split(self) -> tuple["Denoiser", Shift | None]:
        """Return the denoiser without any stiff term of its score, and the flow of that term."""
        return self, None

    def unpaired(self) -> "Denoiser":
        """Return the denoiser whose x̂ is a mean, if this one's is a draw (see `pairing`)."""
        return self

    def perturbation(self, columns: int) -> Tensor | None:
        """Return each sample's own observation error (samples, columns), if x̂ is a draw."""
        return None


@dataclass
class GaussianDenoiser(Denoiser):
    """x̂ = G z + r(z, τ): the exact denoiser of a Gaussian, and a network's correction r.

    Any schedule is the linear one in the coordinates z/(α + β) and τ = β/(α + β), and r is given
    those. So a network's weights mean the same under every schedule.
    """

    schedule: Schedule
    gaussian: Gaussian
    correction: Correction | None = None
    source: Noise = independent

    def __call__(self, z: Tensor, tau: Tensor) -> Tensor:
        x = self.linear(z, tau)
        residual = self.residual(z, tau)
        return x if residual is None else x + residual

    def score(self, z: Tensor, tau: Tensor) -> Tensor:
        """Return S = −(α²C + β²I)⁻¹ z + α r/β², which keeps its digits as β goes to 0."""
        alpha, beta = self.scales(z, tau)
        score = self.gaussian.apply(-self.gaussian.precision(alpha, beta), z)
        residual = self.residual(z, tau)
        if residual is None:
            return score
        return score + alpha / beta.square().clamp(min=TINY) * residual

    def gaussian_part(self, z: Tensor) -> Gaussian:
        return self.gaussian

    def residual(self, z: Tensor, tau: Tensor) -> Tensor | None:
        if self.correction is None:
            return None
        alpha, beta = self.scales(z, tau)
        total = alpha + beta
        # Pure noise says nothing of Z₀, so there is nothing to correct.
        informed = alpha > 1e-9 * beta
        time = torch.where(informed, beta / total, 0.5).reshape(-1, 1)
        return informed * self.correction(z / total, time)

    def noise(self, z: Tensor, columns: int, generator: Generator) -> Tensor:
        return self.source(z, columns, generator)


@dataclass
class PointDenoiser(Denoiser):
    """Each sample's Z₀ is known to be its row of `points`, so its score is −(z − α Z₀)/β²."""

    schedule: Schedule
    points: Tensor

    def __call__(self, z: Tensor, tau: Tensor) -> Tensor:
        return self.points

    def residual(self, z: Tensor, tau: Tensor) -> None:
        return None

    def draw(self, z: Tensor, tau: Tensor, residual: Tensor | None, generator: Generator) -> Tensor:
        return self(z, tau)
