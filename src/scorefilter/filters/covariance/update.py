"""The Kalman update of the members under an estimated covariance."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from scorefilter.filters.covariance import gain
from scorefilter.filters.covariance.estimator import Estimate
from scorefilter.filters.covariance.forecast import Forecast
from scorefilter.filters.covariance.gain import Departures
from scorefilter.numerics.random import balanced


class Update(NamedTuple):
    """The members' analysis, the surrogates' anomalies after it, and any increments asked for."""

    x: Tensor
    surrogates: Tensor
    increments: Departures


def updated(estimate: Estimate, asked: Departures | None, generator: Generator) -> Update:
    """Move the mean by the gain of all members, and each anomaly by a gain that never saw it.

    The anomalies aⱼ become aⱼ + K₋ⱼ(εⱼ − H aⱼ), where εⱼ is a draw of the observations' noise.
    Those of a classical covariance move in square-root form instead, with no left-out gains.
    """
    forecast, covariance = estimate.forecast, estimate.covariance
    residual = forecast.scaled(forecast.residual)
    innovation = residual.mean(0, keepdim=True)
    predicted = innovation - residual
    own, others = map(forecast.scaled, asked) if asked else (residual[None][:0], residual[:0])
    cheap = surrogate_departures(estimate, generator)
    shared = torch.cat([innovation, others, cheap])

    if estimate.classical:
        moves, moved = gain.square_root_increments(covariance, predicted, shared)
        apart = moves[None][:0]
    else:
        departures = perturbations(forecast, forecast.x, generator) - predicted
        kept = gain.grouped(len(residual), covariance, generator)
        moves, (apart, moved) = gain.member_increments(
            covariance, kept, forecast.anomalies, departures, Departures(own, shared)
        )
    shift, answers, cheap = moved.split([1, len(others), len(cheap)])
    x = forecast.x + shift + moves
    return Update(x, estimate.surrogates + cheap, Departures(apart, answers))


def surrogate_departures(estimate: Estimate, generator: Generator) -> Tensor:
    """Return (surrogates, m) their perturbed observations' departures, in units of the noise."""
    forecast, count = estimate.forecast, len(estimate.surrogates)
    if not count:
        return forecast.residual[:0]
    predicted = estimate.covariance.terms["surrogates"].source.predicted.sum(0)
    return perturbations(forecast, estimate.surrogates, generator) - predicted * (count - 1) ** 0.5


def perturbations(forecast: Forecast, x: Tensor, generator: Generator) -> Tensor:
    """Return a draw (len(x), m) of the observations' errors for each state, in their own units."""
    white = balanced(len(x), forecast.likelihood.size, generator, x)
    return forecast.scaled(forecast.noise.colour(white[:, forecast.order.argsort()]))
