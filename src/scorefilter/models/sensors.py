"""The observation equation Y = g(X) + N(0, Σ), and the likelihood of one observation."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from scorefilter.errors import InputError
from scorefilter.geometry.ring import Windows
from scorefilter.models.dynamics import split_state
from scorefilter.models.functions import Noise, UserFunction
from scorefilter.numerics.chunks import by_rows
from scorefilter.numerics.covariance import Covariance


def wrap(angle: Tensor) -> Tensor:
    """Return the same angle in [−π, π)."""
    return (angle + math.pi) % (2 * math.pi) - math.pi


def _leaf(x: Tensor) -> Tensor:
    """Return x as a variable that autograd can differentiate by, whatever mode made it."""
    return (x.clone() if x.is_inference() else x.detach()).requires_grad_()


@dataclass(frozen=True, eq=False)
class Sensors:
    """What is measured.

    Attributes:
        function: g, or None for the identity.
        sites: (sensors,) the variable that each sensor reads, where g is element-wise.
        angles: (sensors,) which readings wrap at ±π, or None if none does.
        linear: Whether g is known to be linear.
    """

    function: UserFunction | None
    sites: Tensor | None
    size: int
    noise: Noise
    angles: Tensor | None
    parameters: Mapping[str, Any]
    linear: bool
    free: Mapping[str, float] = field(default_factory=dict)
    _windows: dict[Any, Windows] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def in_order(self) -> bool:
        """Whether sensor i reads variable i, so that slicing can replace indexing."""
        sites = self.sites
        return sites is not None and torch.equal(sites, torch.arange(len(sites), device="cpu"))

    @property
    def elementwise(self) -> bool:
        """Whether each reading depends on one variable of the state alone."""
        shared = self.function is not None and set(self.function.wants) & set(self.free)
        return self.sites is not None and not shared

    def read(self, x: Tensor, time: float, sites: Tensor | None = None) -> Tensor:
        """Return g(x): (samples, dim) gives (samples, sensors). `sites` may be a device's copy."""
        x, parameters = split_state(x, self.parameters, self.free)
        if self.sites is not None:
            index = self.sites.to(x.device) if sites is None else sites
            x = x[:, : self.size] if self.in_order else x[:, index]
        if self.function is None:
            return x
        return self.function(x, {**parameters, "t": time}, self.size)

    def windows(self, dim: int, radius: float, device: torch.device) -> Windows:
        """Return the sensors near each block of variables on a ring."""
        assert self.sites is not None
        if (radius, device) not in self._windows:
            self._windows[radius, device] = Windows.build(dim, self.sites.to(device), radius)
        return self._windows[radius, device]


class Likelihood:
    """p(y | x) for the readings of one time that are not missing.

    Shapes: x is (samples, dim), and m is the number of readings present.

    Attributes:
        seen: (m,) the sensors that gave a reading, or None if all did.
        y: (m,) their readings.
        noise: Their marginal covariance.
    """

    # Autograd cannot use indices that were made in the caller's inference mode.
    @torch.inference_mode(False)
    def __init__(self, sensors: Sensors, y: Tensor, time: float) -> None:
        self.sensors, self.time, self.row = sensors, time, y
        self.y, self.noise = y, sensors.noise.at(time, y.device)
        self.seen: Tensor | None = None
        self._sites = None if sensors.sites is None else sensors.sites.to(y.device)
        self._angles = None if sensors.angles is None else sensors.angles.to(y.device)
        missing = y.isnan()
        if missing.any():
            self.seen = (~missing).nonzero()[:, 0]
            self.y, self.noise = y[self.seen], self.noise.select(self.seen)
            self._angles = None if self._angles is None else self._angles[self.seen]
        self.size = len(self.y)

    @property
    def separable(self) -> bool:
        """Whether log p(y | x) is a sum of terms in one variable each."""
        return self.sensors.elementwise and self.noise.correlation is None

    def scatter(self, values: Tensor, fill: float) -> Tensor:
        """Turn (..., m) into (..., sensors), with `fill` where a reading is missing."""
        if self.seen is None:
            return values
        full = values.new_full((*values.shape[:-1], self.sensors.size), fill)
        return full.index_copy(-1, self.seen, values)

    def residual(self, x: Tensor) -> Tensor:
        """Return y − g(x), (samples, m), with angles taken the short way round."""
        return self._misfit(self.sensors.read(x, self.time, self._sites))

    def _misfit(self, predicted: Tensor) -> Tensor:
        residual = self.y - (predicted if self.seen is None else predicted[:, self.seen])
        if self._angles is None:
            return residual
        return torch.where(self._angles, wrap(residual), residual)

    def ensemble_residual(self, x: Tensor) -> Tensor:
        """Return `residual`, with angles kept on one branch so that moments of it make sense."""
        residual = by_rows(self.residual, x)
        if self._angles is None:
            return residual
        centre = torch.atan2(residual.sin().mean(0), residual.cos().mean(0))
        return torch.where(self._angles, centre + wrap(residual - centre), residual)

    def log_prob(self, x: Tensor, noise: Covariance | None = None) -> Tensor:
        """Return log N(y; g(x), Σ), (samples,). `noise` replaces Σ where given."""
        cov = noise or self.noise
        misfit = by_rows(lambda part: cov.whiten(self.residual(part)).square().sum(1), x)
        log_prob = -(misfit + cov.log_det() + self.size * math.log(2 * math.pi)) / 2
        return log_prob.nan_to_num(nan=-math.inf, neginf=-math.inf)

    def gradient(self, x: Tensor) -> Tensor:
        """Return ∇ log p(y | x), (samples, dim)."""
        with torch.inference_mode(False), torch.enable_grad():
            leaf, white = self._traced(x)
            return torch.autograd.grad(white, leaf, -white.detach())[0]

    def linearise(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return r = Σ^−½(y − g(x)), (samples, m), and G = Σ^−½ ∂g/∂x, (samples, m, dim).

        A linear g gives one G, of shape (1, m, dim), for all samples.
        """
        with torch.inference_mode(False), torch.enable_grad():
            leaf, white = self._traced(x[:1] if self.sensors.linear else x)
            rows = [torch.autograd.grad(-c.sum(), leaf, retain_graph=True)[0] for c in white.T]
        residual = self.noise.whiten(self.residual(x)) if self.sensors.linear else white.detach()
        return residual, torch.stack(rows, 1)

    def diagonal(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return Gᵀr and the diagonal of GᵀG, each (samples, dim), if `separable`."""
        sensors, sites = self.sensors, self._sites
        assert sites is not None
        whole = sensors.in_order and sensors.size == x.shape[1]
        value = x if whole else x[:, sites]
        if sensors.function is None:
            slope = torch.ones_like(value)
        else:
            with torch.inference_mode(False), torch.enable_grad():
                leaf = _leaf(value)
                value = sensors.function(leaf, {**sensors.parameters, "t": self.time}, sensors.size)
                slope = torch.autograd.grad(value, leaf, torch.ones_like(value))[0]
        if self.seen is not None:
            slope, sites = slope[:, self.seen], sites[self.seen]
        slope = slope / self.noise.std
        gradient = self._misfit(value.detach()).div_(self.noise.std).mul_(slope)
        if whole and self.seen is None:
            return gradient, slope.square_()
        zero = torch.zeros_like(x)
        return zero.index_add(1, sites, gradient), zero.index_add(1, sites, slope.square_())

    def _traced(self, x: Tensor) -> tuple[Tensor, Tensor]:
        leaf = _leaf(x)
        white = self.noise.whiten(self.residual(leaf))
        if not white.requires_grad:
            raise InputError(
                "This filter needs the gradient of observe, which is a black box. Write observe "
                "with torch operations, or use the conditional, enkf or a particle filter."
            )
        return leaf, white
