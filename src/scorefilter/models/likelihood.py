"""The likelihood of one observation."""

import math

import torch
from torch import Generator, Tensor

from scorefilter.errors import InputError
from scorefilter.models.sensors import Sensors, wrap
from scorefilter.numerics.chunks import by_rows
from scorefilter.numerics.covariance import Covariance
from scorefilter.numerics.random import normal


def _leaf(x: Tensor) -> Tensor:
    """Return x as a variable that autograd can differentiate by, whatever mode made it."""
    return (x.clone() if x.is_inference() else x.detach()).requires_grad_()


class Likelihood:
    """p(y | x) for the readings of one time that are not missing. `Filter.analyse` is given one.

    A filter of your own may rely on `y`, `seen`, `time`, `log_prob`, `residual` and `simulate`.
    In their shapes, x is (samples, dim), and m is the number of readings present.

    Attributes:
        y: (m,) the readings.
        seen: (m,) the sensors that gave them, or None if all did.
        time: The model's t at the observation.
    """

    # Autograd cannot use indices that were made in the caller's inference mode.
    @torch.inference_mode(False)
    def __init__(self, sensors: Sensors, y: Tensor, time: float) -> None:
        self.sensors, self.time, self.row = sensors, time, y
        missing = y.isnan()
        self.y, self.noise = y, sensors.noise_at(time, missing)
        self.seen: Tensor | None = None
        self._sites = None if sensors.sites is None else sensors.sites.to(y.device)
        self._angles = None if sensors.angles is None else sensors.angles.to(y.device)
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

    def simulate(self, x: Tensor, generator: Generator) -> Tensor:
        """Return (samples, m) new readings, one draw of p(y | x) for each sample."""
        noise = self.noise.colour(normal((len(x), self.size), generator))
        readings = self.y - self.residual(x) + noise
        if self._angles is None:
            return readings
        return torch.where(self._angles, wrap(readings), readings)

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
        """Return Gᵀr and the diagonal of GᵀG, each (samples, dim), if `separable`.

        For stations that interpolate, the second is the sum of each row of GᵀG. That bounds GᵀG
        from above, and equals it on fields that are smooth within a cell.
        """
        sensors, sites = self.sensors, self._sites
        if sensors.interpolates:
            return self._lumped(x)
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

    def _lumped(self, x: Tensor) -> tuple[Tensor, Tensor]:
        assert self.sensors.stations is not None
        variables, weights = self.sensors.stations.weights(self.time, x.device)
        precision = self.noise.std**-2

        def spread(values: Tensor) -> Tensor:
            terms = (self.scatter(values, 0)[..., None] * weights).flatten(1)
            return x.new_zeros(len(values), x.shape[1]).index_add_(1, variables.flatten(), terms)

        return spread(self.residual(x) * precision), spread(precision[None]).repeat(len(x), 1)

    def _traced(self, x: Tensor) -> tuple[Tensor, Tensor]:
        leaf = _leaf(x)
        white = self.noise.whiten(self.residual(leaf))
        if not white.requires_grad:
            raise InputError(
                "This filter needs the gradient of observe, which is a black box. Write observe "
                "with torch operations, or use the conditional, enkf or a particle filter."
            )
        return leaf, white
