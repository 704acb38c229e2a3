"""The likelihood of one observation."""

import copy
import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Generator, Tensor

from scorefilter.errors import InputError
from scorefilter.numerics.chunks import by_rows
from scorefilter.numerics.covariance import Covariance
from scorefilter.numerics.random import normal
from scorefilter.observations import curvature
from scorefilter.observations.curvature import leaf_of
from scorefilter.observations.late import Late
from scorefilter.observations.law import Law
from scorefilter.observations.sensors import Sensors, wrap


class Likelihood:
    """p(y | x) for the readings of one time that are not missing. `Filter.analyse` is given one.

    A filter of your own may rely on `y`, `seen`, `time`, `gaussian`, `log_prob`, `log_probs`,
    `residual` and `simulate`. In their shapes, x is (samples, dim), and m is the number of readings
    present. For a model with a `likelihood`, g is the law's mean, and Σ is its variance averaged
    over the samples `forecast`.

    Attributes:
        y: (m,) the readings.
        seen: (m,) the sensors that gave them, or None if all did.
        time: The model's t at the observation.
        gaussian: Whether the readings are g(x) + N(0, Σ), and not from a `likelihood`.
    """

    # Autograd cannot use indices that were made in the caller's inference mode.
    @torch.inference_mode(False)
    def __init__(
        self, sensors: Sensors, y: Tensor, time: float, forecast: Tensor | None = None
    ) -> None:
        self.sensors, self.time, self.row = sensors, time, y
        self.gaussian, self._forecast = sensors.gaussian, forecast
        missing = y.isnan()
        self.y, noise = y, sensors.noise_at(time, missing)
        self.seen: Tensor | None = None
        self._sites = None if sensors.sites is None else sensors.sites.to(y.device)
        self._angles = None if sensors.angles is None else sensors.angles.to(y.device)
        self.late = sensors.late
        if missing.any():
            self.seen = (~missing).nonzero()[:, 0]
            self.y, noise = y[self.seen], noise.select(self.seen)
            self._angles = None if self._angles is None else self._angles[self.seen]
            self.late = self.late and self.late.at(self.seen)
        self.size = len(self.y)
        if self.gaussian:
            self.noise = noise

    @cached_property
    def noise(self) -> Covariance:
        """Σ, of the readings present."""
        assert self._forecast is not None, "The variance of a law needs the forecast."
        variances = by_rows(lambda x: self._ask(x, Law.variance), self._forecast.detach())
        std = variances.nanmean(0).sqrt()
        # A reading that every sample fixes exactly has no gain, whatever its noise.
        return Covariance(torch.where(std > 0, std, 1))

    def with_late(self, late: Late | None) -> "Likelihood":
        """Return the likelihood under other members' predictions of the earlier records."""
        return Likelihood(self.sensors.but(late=late), self.row, self.time, self._forecast)

    def without(self, sensors: int | Tensor) -> "Likelihood":
        """Return the likelihood with the readings of these sensors missing."""
        row = self.row.clone()
        row[sensors] = math.nan
        return Likelihood(self.sensors, row, self.time, self._forecast)

    def _present(self, values: Tensor) -> Tensor:
        return values if self.seen is None else values[..., self.seen]

    def _ask(self, x: Tensor, question: Callable[[Law], Tensor]) -> Tensor:
        return self._present(self.sensors.ask(x, self.time, question))

    @property
    def independent(self) -> bool:
        """Whether the readings are independent, given the state."""
        return not self.gaussian or self.noise.correlation is None

    @property
    def separable(self) -> bool:
        """Whether log p(y | x) is a sum of terms in one variable each."""
        return self.sensors.elementwise and self.independent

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
        predicted = self._present(predicted)
        if self.late is not None:
            predicted = self.late.offset + self.late.slope * predicted
        residual = self.y - predicted
        if self._angles is None:
            return residual
        return torch.where(self._angles, wrap(residual), residual)

    def ensemble_residual(self, x: Tensor, members: bool = True) -> Tensor:
        """Return `residual`, with angles kept on one branch so that moments of it make sense.

        If the rows are the `members`, in order and perhaps repeated, each has its own prediction
        of a record from an earlier time.
        """
        residual = by_rows(self.residual, x)
        if self.late is not None and members:
            rows = torch.arange(len(x), device=x.device) % len(self.late.own)
            residual = residual - self.late.own[rows]
        if self._angles is None:
            return residual
        centre = torch.atan2(residual.sin().mean(0), residual.cos().mean(0))
        return torch.where(self._angles, centre + wrap(residual - centre), residual)

    def simulate(self, x: Tensor, generator: Generator) -> Tensor:
        """Return (samples, m) new readings, one draw of p(y | x) for each sample."""
        if not self.gaussian:
            return self._present(self.sensors.simulate(x, self.time, generator))
        noise = self.noise.colour(normal((len(x), self.size), generator))
        readings = self.y - self.residual(x) + noise
        if self._angles is None:
            return readings
        return torch.where(self._angles, wrap(readings), readings)

    def log_prob(self, x: Tensor, noise: Covariance | None = None) -> Tensor:
        """Return log p(y | x), (samples,).

        `noise` replaces Σ where given. A law is then raised to the power that would do the same to
        a Gaussian, and is no longer normalised.
        """
        if not self.gaussian:
            if noise is None:
                return by_rows(lambda part: self.log_probs(part).sum(1), x)
            power = (self.noise.std / noise.std).square().clamp(min=1e-300)
            return by_rows(lambda part: self.log_probs(part) @ power, x)
        cov = noise or self.noise
        misfit = by_rows(lambda part: cov.whiten(self.residual(part)).square().sum(1), x)
        log_prob = -(misfit + cov.log_det() + self.size * math.log(2 * math.pi)) / 2
        return log_prob.nan_to_num(nan=-math.inf, neginf=-math.inf)

    def log_probs(self, x: Tensor, y: Tensor | None = None) -> Tensor:
        """Return each reading's own log-density, (samples, m). Independent ones sum to `log_prob`.

        `y` replaces the real readings. It is (m,), or broadcasts, so that (rows, 1, m) gives
        (rows, samples, m).
        """
        if not self.gaussian:
            row = self.row if y is None else self.scatter(y, math.nan)
            return self._ask(x, lambda law: law.log_probs(row))
        residual = self.residual(x)
        if y is not None:
            residual = residual + (y - self.y)
            if self._angles is not None:
                residual = torch.where(self._angles, wrap(residual), residual)
        std = self.noise.std
        log_probs = -((residual / std).square() + math.log(2 * math.pi)) / 2 - std.log()
        return log_probs.nan_to_num(nan=-math.inf, neginf=-math.inf)

    def scores(self, x: Tensor) -> Tensor:
        """Return (2, samples, m) a law's stand-in for (y − g(x))/sd, and its peak: `Law.scores`."""
        return self._ask(x, lambda law: law.scores(self.row))

    def gradient(self, x: Tensor) -> Tensor:
        """Return ∇ log p(y | x), (samples, dim)."""
        with torch.inference_mode(False), torch.enable_grad():
            if not self.gaussian:
                leaf = leaf_of(x)
                log_probs = curvature.traced(self.log_probs(leaf))
                # Where a sample gives the law no density, the prior alone moves it.
                return curvature.derivative(log_probs, leaf).nan_to_num_(0)
            leaf, white = self._traced(x)
            return torch.autograd.grad(white, leaf, -white.detach())[0]

    def linearise(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return r = Σ^−½(y − g(x)), (samples, m), and G = Σ^−½ ∂g/∂x, (samples, m, dim).

        A linear g gives one G, of shape (1, m, dim), for all samples. For a law, Gᵀr is the
        gradient of `log_prob` and GᵀG is its curvature.
        """
        if not self.gaussian:
            return curvature.linearised(
                lambda z: self._present(self.sensors.ask(z, self.time, self._terms)),
                x,
                self.noise.std,
            )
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
        if sensors.bent:
            return self._diagonal_by_chain_rule(x)
        if not self.gaussian:
            return self._diagonal_of_law(x)
        if sensors.interpolates:
            return self._lumped(x)
        assert sites is not None
        whole = sensors.in_order and sensors.size == x.shape[1]
        value = x if whole else x[:, sites]
        if sensors.function is None:
            slope = torch.ones_like(value)
        else:
            with torch.inference_mode(False), torch.enable_grad():
                leaf = leaf_of(value)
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

    def _diagonal_by_chain_rule(self, z: Tensor) -> tuple[Tensor, Tensor]:
        with torch.inference_mode(False), torch.enable_grad():
            leaf = leaf_of(z)
            x = self.sensors.restored(leaf)
            slope = torch.autograd.grad(x.sum(), leaf)[0]
        plain = copy.copy(self)
        plain.sensors, plain.noise = self.sensors.but(coordinates=()), self.noise
        gradient, bend = plain.diagonal(x.detach())
        return gradient * slope, bend * slope.square()

    def _lumped(self, x: Tensor) -> tuple[Tensor, Tensor]:
        precision = self.noise.std**-2
        gradient, bend = (self.scatter(v, 0) for v in (self.residual(x) * precision, precision))
        return self._spread(gradient, x), self._spread(bend[None], x).repeat(len(x), 1)

    def _spread(self, values: Tensor, x: Tensor) -> Tensor:
        """Add each sensor's value (rows, sensors) to the variables that it reads: (rows, dim)."""
        zero = x.new_zeros(len(values), x.shape[1])
        if self._sites is not None:
            return zero.index_add_(1, self._sites, values)
        assert self.sensors.stations is not None
        variables, weights = self.sensors.stations.footprints(self.time).on(x.device)
        return zero.index_add_(1, variables.flatten(), (values[..., None] * weights).flatten(1))

    def _terms(self, law: Law) -> Tensor:
        """Return (2, samples, sensors) log p(yᵢ | x) and y − mean, both zero if y is missing."""
        row = self.row.clone()
        miss = row.nan_to_num() - law.mean()
        return torch.stack([law.log_probs(row), miss]).masked_fill(row.isnan(), 0)

    def _diagonal_of_law(self, x: Tensor) -> tuple[Tensor, Tensor]:
        function, size = self.sensors.function, self.sensors.size
        assert function is not None
        values, context = self.sensors.inputs(x, self.time, self._sites)
        gradient, bend = curvature.elementwise(
            lambda leaf: self._terms(function.laws(leaf, context, size)[0]),
            values,
            self.scatter(self.noise.std, 1),
        )
        return self._spread(gradient, x), self._spread(bend, x)

    def _traced(self, x: Tensor) -> tuple[Tensor, Tensor]:
        leaf = leaf_of(x)
        white = self.noise.whiten(self.residual(leaf))
        if not white.requires_grad:
            raise InputError(
                "This filter needs the gradient of observe, which is a black box. Write observe "
                "with torch operations, or use the conditional, enkf or a particle filter."
            )
        return leaf, white
