"""One forecast and its observations, in the form from which a covariance is built."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from scorefilter.filters.covariance.sources import Members
from scorefilter.filters.covariance.space import Space
from scorefilter.filters.covariance.terms import Sites, indices
from scorefilter.models.model import Model
from scorefilter.numerics.chunks import by_rows
from scorefilter.numerics.covariance import Covariance
from scorefilter.numerics.moments import standardise
from scorefilter.observations.likelihood import Likelihood

# An observation's noise counts as at least this share of its forecast's spread, or of the least
# sharp one's share. HPHᵀ + R holds their squares, and would otherwise lose that one to rounding.
SHARPEST = 1e-5
# A field is split into bands in one unit, except where its spread is this many times more or less.
# A cell's bands would otherwise be those of a neighbour whose spread dwarfs its own.
CONTRAST = 2.0


@dataclass
class Forecast:
    """The members x, (members, dim).

    Attributes:
        mean, spread: (dim,) their mean and standard deviation.
        anomalies: (members, dim) the members less their mean.
        local_spread: (dim,) the spread, smoothed over neighbouring cells.
        field_spread: (dim,) the root mean square spread of each variable's field, or else its own.
        unit: (dim,) the unit of the state in a covariance: the field's spread, or 1 if it has none.
        residual: (members, m) y − g(x).
    """

    x: Tensor
    model: Model
    likelihood: Likelihood
    space: Space | None

    def __post_init__(self) -> None:
        standard, self.mean, self.spread = standardise(self.x)
        self.anomalies = standard.mul_(self.spread)
        self.local_spread = self.spread if self.space is None else self.space.locally(self.spread)
        self.field_spread = self.spread.clone()
        for field in self.space.geometry.slices if self.space else ():
            self.field_spread[field] = self.spread[field].square().mean().sqrt()
        self.unit = torch.where(self.field_spread > 0, self.field_spread, 1)
        self.residual = self.likelihood.ensemble_residual(self.x)
        if not self.residual.sum().isfinite():
            raise torch.linalg.LinAlgError("The innovation is not finite.")

    @cached_property
    def noise(self) -> Covariance:
        """The observations' errors."""
        noise, spread = self.likelihood.noise, self.residual.std(0)
        least = SHARPEST * (noise.std / spread).max().clamp(max=1)
        return replace(noise, std=noise.std.maximum(least * spread))

    @property
    def correlation(self) -> Tensor | None:
        """The correlation that `scaled` leaves in the errors, or None."""
        return None if self.space is None else self.noise.correlation

    def scaled(self, values: Tensor) -> Tensor:
        """Return (..., m) in units of the noise. A taper needs each observation kept apart."""
        if self.space is None:
            return self.noise.whiten(values.flatten(0, -2)).reshape(values.shape)
        return values / self.noise.std

    @cached_property
    def variance(self) -> Tensor:
        """(m,) the members' variance of each observation, in units of the noise."""
        return self.scaled(self.residual).var(0)

    @cached_property
    def signal(self) -> float:
        """The mean share of an innovation's variance that is the forecast's."""
        return float((self.variance / (1 + self.variance)).mean())

    @cached_property
    def order(self) -> Tensor:
        """(m,) the observations in an order that does not depend on how they were listed."""
        return self.scaled(self.residual).mean(0).argsort()

    def in_bands(
        self, anomalies: Tensor, split: bool, own: bool = False
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the fields of a `Source` for anomalies (count, dim), in three bands if `split`.

        They are the members' `own`, or else have made no prediction of earlier records.
        """
        unit = self.field_spread.clamp(self.spread / CONTRAST, self.spread * CONTRAST)
        return self.recalled((anomalies / unit).nan_to_num_(0, 0, 0), unit, split, own)

    def recalled(
        self, anomalies: Tensor, unit: Tensor, split: bool = False, own: bool = False
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Do the same for the states mean + unit · anomalies, where `unit` is (dim,)."""
        bands = self.space.bands(anomalies) if self.space and split else anomalies[None]
        # Each band is added to the larger ones, so that the parts of g(x) sum to the whole.
        sums = [anomalies, *(bands[b:].sum(0) for b in range(1, len(bands)))]
        whole = torch.stack([self.predicted(part, unit) for part in sums])
        predicted = -whole.diff(dim=0, append=torch.zeros_like(whole[:1]))
        if (late := self.likelihood.late) is not None:
            predicted[-1] += self.scaled(late.own) if own else late.imitated(whole[0])
        root = math.sqrt(len(anomalies) - 1)
        return bands, unit / self.unit / root, predicted / root

    def members(self, split: bool) -> Members:
        """Return the members as a source."""
        return Members(*self.in_bands(self.anomalies, split, own=True))

    def predicted(self, anomalies: Tensor, unit: Tensor) -> Tensor:
        """Return (count, m) the scaled anomalies of g, or 0 where a state cannot predict one."""

        def residual(rows: Tensor) -> Tensor:
            states = self.model.confine(torch.addcmul(self.mean, rows.to(unit), unit))
            return self.likelihood.ensemble_residual(states, members=False)

        found = by_rows(residual, anomalies).nan_to_num_(math.nan, math.nan, math.nan)
        return self.scaled((found.nanmean(0) - found).nan_to_num_(0))

    @cached_property
    def variables(self) -> Sites:
        """Where the variables are."""
        if self.space is None:
            return self._nowhere(len(self.mean))
        return self._sites(self.space.variables, self.space.fields)

    @cached_property
    def observations(self) -> Sites:
        """Where the observations are."""
        if self.space is None:
            return self._nowhere(self.likelihood.size)
        variables, weights = self.footprints
        heaviest = variables.gather(1, weights.argmax(1, keepdim=True))[:, 0]
        return self._sites(self._points, self.space.fields[heaviest.numpy(force=True)])

    def _nowhere(self, count: int) -> Sites:
        """Return sites that are all at one point, and of one field."""
        return self._sites(np.zeros((count, 1)), np.zeros(count, int))

    def _sites(self, points: np.ndarray, fields: np.ndarray) -> Sites:
        return Sites(points, indices(fields, self.x))

    @cached_property
    def _seen(self) -> np.ndarray:
        seen = self.likelihood.seen
        return np.arange(self.likelihood.size) if seen is None else seen.numpy(force=True)

    @cached_property
    def _points(self) -> np.ndarray:
        assert self.space is not None
        positions = self.likelihood.sensors.positions(self.likelihood.time)
        return self.space.points(positions[self._seen])

    @cached_property
    def footprints(self) -> tuple[Tensor, Tensor]:
        """The variables that each observation reads, and their weights, each (m, corners).

        An operator of several fields is taken to read the one that it follows most closely.
        """
        assert self.space is not None
        sensors, seen = self.likelihood.sensors, indices(self._seen, self.x)
        if sensors.stations is not None and sensors.interpolates:
            variables, weights = sensors.stations.footprints(self.likelihood.time).on(seen.device)
            return variables[seen], weights[seen]
        if sensors.sites is not None:
            variables = sensors.sites.to(seen.device)[seen, None]
        else:
            nearest = indices(self.space.nearest(self._points), seen)
            match = (self.anomalies[:, nearest] * self.residual[:, None]).sum(0).abs()
            match = (match / self.spread[nearest]).nan_to_num_(0, 0, 0)
            variables = nearest.gather(0, match.argmax(0, keepdim=True)).T
        return variables, torch.ones_like(variables, dtype=self.x.dtype)

    @cached_property
    def slopes(self) -> Tensor:
        """(m, corners) H over the noise, from the regression of g on what it reads."""
        variables, weights = self.footprints
        read = (self.anomalies[:, variables] * weights).sum(2)
        predicted = self.scaled(self.residual.mean(0) - self.residual)
        slope = (read * predicted).sum(0) / read.square().sum(0)
        return slope.nan_to_num(0, 0, 0)[:, None] * weights


class Linearised(Forecast):
    """A forecast whose observations are replaced by their regressions on what they read.

    What a regression leaves unexplained counts as noise. A covariance that is trained so suits the
    variables themselves, however nonlinear the sensors are.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        noise, slopes, mean = self.noise, self.slopes, self.residual.mean(0)
        explained = noise.std * (self.anomalies[:, self.footprints[0]] * slopes).sum(2)
        unexplained = (mean - self.residual - explained).var(0)
        self.noise = replace(noise, std=(noise.std.square() + unexplained).sqrt())
        self.slopes = slopes * (noise.std / self.noise.std)[:, None]
        self.residual = mean - explained

    def predicted(self, anomalies: Tensor, unit: Tensor) -> Tensor:
        read = self.footprints[0]
        found = (anomalies[:, read] * (unit[read] * self.slopes)).sum(2)
        return found - found.mean(0)
