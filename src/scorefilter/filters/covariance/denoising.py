"""Training the covariance to denoise members that are left out of it.

A left-out member, with the anomaly a, plays the truth. The gain K of the other members recovers it
from its simulated observations with the expected error

    ‖a − K H a‖² + tr(K R Kᵀ).

That is denoising score matching for a Gaussian model. Unlike the innovations, it also sees fields
that no sensor reads.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Generator, Tensor

from scorefilter.filters.covariance.gain import REACH, grouped, with_noise
from scorefilter.filters.covariance.localisation import SPEED, Evidence, Localisation, shares
from scorefilter.filters.covariance.terms import Localised, indices
from scorefilter.numerics.random import seed_from

# With fewer members, none can be left out, and only the innovations can teach.
FEWEST = 4
# One batch has at most this many neighbouring observations, and this many variables among them.
OBSERVATIONS, VARIABLES = 256, 512
# It leaves out as many groups, one at a time, as keep its matrices within this many entries.
ENTRIES = 2**17
# Single precision needs an observation's noise to have at least this share of its variance.
LEAST_NOISE = 1e-3
# Innovations are scaled down to at most this χ² each, so that one gross error decides little.
MAX_MISFIT = 4.0
# The truth, of which only the observations are seen, counts as this many members.
TRUTH = 5.0
# The pull of the few numbers towards their first values, which decides where the members cannot.
PULL = 1e-5
# The price of the root of the surrogates' share. Mere noise would otherwise keep some weight.
PRICE = 0.012


@dataclass
class Denoising:
    """The training task. Each batch has another group of members, and another part of the field."""

    localisation: Localisation
    evidence: Evidence
    generator: Generator
    settles: ClassVar[bool] = False

    def loss(self) -> Tensor:
        """Return the error on a fresh batch, with each field in units of its spread."""
        with torch.autocast(self.generator.device.type, enabled=False):
            covariance = self.localisation.covariance(self.evidence)
            pull = PULL * (SPEED * self.localisation.numbers).square().sum()
            if "surrogates" in covariance.terms:
                share = shares(covariance, self.evidence.forecast)["surrogates"]
                pull = pull + PRICE * (share.nan_to_num(0) + 1e-9).sqrt()
            return self._error(covariance) + pull

    def held_out(self) -> Tensor:
        """Return NaN: every batch is of members that its covariance has not seen."""
        return self.localisation.numbers.new_full((), math.nan)

    def _error(self, whole: Localised) -> Tensor:
        forecast = self.evidence.forecast
        variables, near = self._batch(whole)
        covariance, factors = _blunted(whole.at(near))
        residual = forecast.scaled(forecast.residual)[:, indices(near, factors)] * factors
        innovation = residual.mean(0)
        count = len(residual)
        # Members that have no weight need not be like the truth.
        if count < FEWEST or self.evidence.weights.get("members") == 0:
            return _misfit(_factorised(covariance, None), innovation)

        views = max(1, ENTRIES // (len(near) * (len(near) + len(variables))))
        kept = grouped(count, whole, self.generator)[:views]
        root = _factorised(covariance, kept)
        gain = covariance.across(variables, kept) @ torch.cholesky_inverse(root)
        index = indices(variables, factors)
        x = (forecast.anomalies[:, index] / forecast.unit[index]).to(root)
        g = (innovation - residual).to(root)

        others = kept.to(root)[:, None] / kept.sum(1)[:, None, None]
        errors = (x - others @ x) - (g - others @ g) @ gain.mT
        missed = errors.square().mean(2)[~kept].mean()
        noise = covariance.correlation
        coloured = gain if noise is None else gain @ noise.to(root)
        # Weights that set the covariance's size must answer to the innovations.
        weight = TRUTH / count if self.evidence.rescaled else 1
        return missed + (gain * coloured).sum(2).mean() + weight * _misfit(root, innovation)

    def _batch(self, covariance: Localised) -> tuple[np.ndarray, np.ndarray]:
        """Return the indices of some variables, and of the observations round them."""
        from scipy.spatial import KDTree

        rng = np.random.default_rng(seed_from(self.generator))
        near = self.evidence.forecast.order.numpy(force=True)
        points, places = covariance.observations.points[near], covariance.variables.points
        wanted = np.ones(len(places), bool)
        if len(points) > OBSERVATIONS:
            centre = points[rng.integers(len(points))]
            gaps = np.linalg.norm(points - centre, axis=1).round(6)
            nearest = np.lexsort([rng.random(len(points)), gaps])[:OBSERVATIONS]
            near, reach = near[nearest], max(gaps[nearest[-1]], min(covariance.radius, 4))
            wanted = np.linalg.norm(places - centre, axis=1) <= reach + 1e-5
        elif len(places) > VARIABLES and covariance.space is not None:
            gaps = KDTree(points).query(places)[0]
            wanted = gaps <= max(REACH * covariance.radius, gaps.min())
        chosen = np.flatnonzero(wanted) if wanted.any() else np.arange(len(places))
        return rng.permutation(chosen)[:VARIABLES], near


def _blunted(covariance: Localised) -> tuple[Localised, Tensor]:
    """Return the covariance in single precision, and the factors (m,) on its observations."""
    with torch.no_grad():
        factors = (1 + LEAST_NOISE * covariance.variance()).rsqrt()
    sites, correlation = covariance.observations, covariance.correlation
    return covariance.seeing(
        lambda own: own.predicted * factors, sites, correlation
    ).single(), factors


def _factorised(covariance: Localised, kept: Tensor | None) -> Tensor:
    """Return the Cholesky factor of S, (views, m, m)."""
    total = with_noise(covariance.among(kept), covariance.correlation)
    # Errors that are nearly alike would leave it singular.
    floor = torch.diag_embed(1e-4 * total.diagonal(dim1=1, dim2=2))
    return torch.linalg.cholesky(total + floor)


def _misfit(root: Tensor, innovation: Tensor) -> Tensor:
    """Return −2 log N(d; 0, S) for each observation, up to a constant (Dee 1995)."""
    bounded = innovation.clamp(-1e6, 1e6).to(root)
    misfit = torch.linalg.solve_triangular(root, bounded[:, None], upper=False).square().mean()
    misfit = misfit / (misfit.detach() / MAX_MISFIT).clamp(min=1)
    return misfit + 2 * root.diagonal(dim1=1, dim2=2).log().mean()
