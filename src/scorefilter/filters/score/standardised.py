"""A likelihood in the sampler's coordinates, and a score in the state's."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from scorefilter.diffusion.losses import MIN_TAU
from scorefilter.errors import InputError, warn
from scorefilter.filters.score.space import Space
from scorefilter.models.model import Model
from scorefilter.numerics import checks
from scorefilter.observations.likelihood import Likelihood

# The exact Jacobian of many stations would cost the square of the field's size.
MAX_JACOBIAN = 100_000


@dataclass(frozen=True)
class Standardised:
    """A likelihood as a function of a space's z: the `Misfit` that guidance is given."""

    likelihood: Likelihood
    space: Space
    model: Model

    def __call__(self, z: Tensor) -> Tensor:
        return self.likelihood.log_prob(self._state(z))

    @property
    def lumped(self) -> bool:
        sensors = self.likelihood.sensors
        local = sensors.interpolates and not sensors.reads_parameters
        many = sensors.size * self.model.dim > MAX_JACOBIAN
        return many and local and self.likelihood.independent

    @property
    def separable(self) -> bool:
        return self.likelihood.separable or self.lumped

    @property
    def linear(self) -> bool:
        return self.likelihood.sensors.linear

    def _state(self, z: Tensor) -> Tensor:
        mean, scale, diffused = self.space.mean, self.space.scale, self.space.diffused
        if diffused is None:
            x = mean.addcmul(scale, z)
        else:
            x = mean.repeat(len(z), 1).index_add_(1, diffused, scale[diffused] * z)
        # The reverse SDE passes outside the bounds, where only a linear g is sure to be defined.
        return x if self.linear else self.model.confine(x)

    def _own(self, values: Tensor) -> Tensor:
        return values if self.space.diffused is None else values[..., self.space.diffused]

    @cached_property
    def _jacobian(self) -> Tensor:
        """Return H of a linear g, which takes a backward pass for each observation."""
        jacobian = self.likelihood.linearise(self.space.mean[None])[1]
        return self._own(jacobian) * self._own(self.space.scale)

    def linearise(self, z: Tensor) -> tuple[Tensor, Tensor]:
        likelihood, x = self.likelihood, self._state(z)
        if self.linear and likelihood.gaussian:
            return likelihood.noise.whiten(likelihood.residual(x)), self._jacobian
        residual, jacobian = likelihood.linearise(x)
        return residual, self._own(jacobian) * self._own(self.space.scale)

    def diagonal(self, z: Tensor) -> tuple[Tensor, Tensor]:
        gradient, curvature = map(self._own, self.likelihood.diagonal(self._state(z)))
        scale = self._own(self.space.scale)
        return gradient.mul_(scale), curvature.mul_(scale.square())


def sharpness(likelihood: Likelihood, x: Tensor) -> float:
    """Return the largest variance of a reading over the forecast x, in units of its noise's."""
    if likelihood.gaussian:
        white = likelihood.noise.whiten(likelihood.ensemble_residual(x))
    else:
        white = likelihood.scores(x)[0].nan_to_num(0, 0, 0)
    return float(white.var(0).nan_to_num(0, 0).max())


def in_own_units(
    score: Callable[[Tensor, Tensor], Tensor], space: Space, x: ArrayLike, tau: float
) -> np.ndarray:
    """Return a score S(z, τ) at the user's states x, as the gradient S/scale by x."""
    given, dim = np.array(x, dtype=float, ndmin=1), len(space.mean)
    if (given.shape[-1] != dim and (dim, given.ndim) != (1, 1)) or not np.isfinite(given).all():
        raise InputError(f"x must be finite states of shape (points, {dim}), not {given.shape}.")
    states = space.mean.new_tensor(given.reshape(-1, dim))
    # The network is not trained below this time, where its x̂ hardly differs from z.
    time = states.new_tensor(max(checks.number("tau", float(tau), 0, 1), MIN_TAU))
    found = score(space.restricted(states), time)
    if space.diffused is not None:
        if len(space.diffused) < int((space.scale > 0).sum()):
            warn(
                "Only the observed variables were diffused, so this is their own score, with 0 "
                "for the others. For the score of the whole state, run with space=state."
            )
        found = torch.zeros_like(states).index_copy(1, space.diffused, found)
    return torch.where(space.scale > 0, found / space.scale, 0).cpu().numpy().reshape(given.shape)
