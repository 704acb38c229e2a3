"""Training pairs: each member in turn plays the truth, and is analysed by the others alone."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from scorefilter.filters.conditional.left_out import Rows, everywhere, kalman, weighted
from scorefilter.filters.covariance.gain import Departures
from scorefilter.geometry.base import Geometry
from scorefilter.geometry.windows import NODE_GAP
from scorefilter.numerics.random import balanced, normal
from scorefilter.observations.likelihood import Likelihood

# The real observation is nudged by this share of its noise, to see how the estimates follow it.
NUDGE = 0.1
# On several axes the solves are most of the cost, and the network can mend coarser ones.
COARSE_GAP = 0.8
# With no archive to lean on, they get this share of the hybrid's radius. But they get at least so
# many cells, over which the network can mend sampling noise, and so many times the distance between
# sensors, that half the radius still reaches one.
SHARE, LEAST_CELLS, LEAST_GAPS = 0.75, 5.0, 1.75


def local_radius(geometry: Geometry, readings: int, fitted: float) -> float:
    """Return the radius of the left-out analyses, given the one `fitted` by the hybrid.

    It is rounded to a quarter of an octave, so that the windows are seldom searched anew.
    """
    (cells, axes), cell = geometry.extent, geometry.resolution
    length = max(SHARE * fitted / cell, LEAST_CELLS, LEAST_GAPS * (cells / readings) ** (1 / axes))
    return cell * 2 ** (round(4 * math.log2(length)) / 4)


class Simulated(NamedTuple):
    """An observation yⱼ simulated from each member xⱼ, and the real one.

    Attributes:
        predicted: (members, m) the anomalies of g(xⱼ).
        errors: (members, m) yⱼ − g(xⱼ).
        innovations: (4, m) y − ȳ for the real observation and a nudged one, and their negatives.
    """

    predicted: Tensor
    errors: Tensor
    innovations: Tensor

    @classmethod
    def of(cls, x: Tensor, likelihood: Likelihood, generator: Generator) -> "Simulated":
        """Simulate them from the forecast x, (members, dim)."""
        nudge = NUDGE * likelihood.noise.colour(normal((1, likelihood.size), generator).sign())
        misfit = likelihood.ensemble_residual(x)
        predicted, innovation = misfit.mean(0) - misfit, misfit.mean(0)
        if likelihood.gaussian:
            errors = likelihood.noise.colour(balanced(len(x), likelihood.size, generator, x))
        else:
            errors = likelihood.simulate(x, generator) - likelihood.y + misfit
        innovations = torch.stack([innovation, innovation + nudge[0]])
        return cls(predicted, errors, torch.cat([innovations, -innovations]))

    @property
    def departures(self) -> Departures:
        """yⱼ − ȳ₋ⱼ and y − ȳ₋ⱼ for each member, and the `innovations`."""
        shift = self.predicted / (len(self.predicted) - 1)
        own = [self.predicted + shift + self.errors, self.innovations[0] + shift]
        return Departures(torch.stack(own), self.innovations)


@dataclass(frozen=True)
class Pairs:
    """Draws (xⱼ, yⱼ) of the joint law, written as xⱼ = m₋ⱼ + K₋ⱼ(yⱼ − ȳ₋ⱼ) + rⱼ.

    The index −j means that member j is left out, so rⱼ is an honest error of the analysis.

    Attributes:
        mean: (dim,) the mean of all members.
        anomalies: (members, dim) the members less that mean.
        predicted, errors, innovations: As in `Simulated`.
        variance: (members + 1, dim) what an analysis leaves without each member, and with all.
        wide: The Kalman increments.
        narrow, particle: Those of an LETKF and of tempered particle weights, at a short radius.
    """

    likelihood: Likelihood
    mean: Tensor
    anomalies: Tensor
    predicted: Tensor
    errors: Tensor
    innovations: Tensor
    variance: Tensor
    wide: Rows
    narrow: Rows
    particle: Rows

    @classmethod
    def of(
        cls,
        x: Tensor,
        likelihood: Likelihood,
        simulated: Simulated,
        increments: Departures,
        radius: float | None,
    ) -> "Pairs":
        """Analyse the forecast x (members, dim), given the base's `increments` of the departures.

        If the base left no member out, an LETKF at the `radius` stands in for it.
        """
        # Subtracting a member first keeps a constant variable exactly constant.
        shifted = x - x[0]
        mean, anomalies = x[0] + shifted.mean(0), shifted - shifted.mean(0)
        count, given = len(x), (anomalies, torch.cat(simulated), likelihood)
        geometry = likelihood.sensors.geometry
        gap = NODE_GAP if geometry is None or geometry.extent[1] == 1 else COARSE_GAP
        half = (None if radius is None else radius / 2, 2 * gap)

        def rows(found: Tensor) -> Rows:
            return Rows(*found.tensor_split([count, 2 * count]))

        variance, narrow = everywhere(kalman, *given, *half).tensor_split([count + 1])
        if len(increments.own):
            wide = torch.cat([*increments.own, increments.shared])
        elif radius is None:
            wide = narrow
        else:
            variance, wide = everywhere(kalman, *given, radius, gap).tensor_split([count + 1])
        analyses = map(rows, (wide, narrow, everywhere(weighted, *given, *half)))
        return cls(likelihood, mean, anomalies, *simulated, variance.clamp(min=0), *analyses)

    @property
    def kappa(self) -> float:
        """N/(N − 1): a member lies this many times as far from the others' mean as from all's."""
        return len(self.anomalies) / (len(self.anomalies) - 1)

    @property
    def residuals(self) -> Tensor:
        """(members, dim) the rⱼ."""
        return self.kappa * self.anomalies - self.wide.own

    @property
    def simulated(self) -> Tensor:
        """(members, m) yⱼ − ȳ₋ⱼ."""
        return self.kappa * self.predicted + self.errors
