"""Giving back the spread that a small ensemble loses in an update."""

import math
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from scorefilter.errors import InputError
from scorefilter.numerics import checks
from scorefilter.numerics.moments import centre
from scorefilter.numerics.random import normal, orthonormal
from scorefilter.observations.likelihood import Likelihood

# The adaptive share's usual value is this over √members. It starts there, and stays within bounds.
USUAL, LEAST, MOST = 1.8, 0.02, 4.0
# The share is at least this for members that are left out of their own gains.
NARROWEST = -0.5
# Their updates may together raise the logarithm of a variance by this much.
MAX_GROWTH = 0.4
# How hard it is drawn back to that value, as an excess for each unit of their log ratio. Here and
# below, the first number holds for few readings, and the second for many.
PULL = (0.3, 0.1)
# The weight of the noisier of the two estimates of the forecast's error.
UNSPANNED = (0.2, 0.8)
# Few and many, as the precision of that estimate in units of the ensemble's variance.
PRECISION = (6.0, 12.0)
# The change in the share's logarithm for each unit of relative excess in the innovations.
RATE = 0.05
# The excess is measured against the spread of about the last ten steps.
MEMORY = 0.9


def check_inflation(inflation: Any, relaxation: Any) -> None:
    """Raise `InputError` unless these settings of an ensemble filter can be used."""
    checks.number("relaxation", relaxation, 0, 1)
    if isinstance(inflation, str) and inflation != "auto":
        raise InputError(f"inflation must be a number of at least 1, or auto, not {inflation!r}.")
    if inflation != "auto":
        checks.number("inflation", inflation, 1)


def check_rotate(rotate: Any) -> None:
    """Raise `InputError` unless the setting `rotate` can be used."""
    if not isinstance(rotate, bool | np.bool_) and rotate != "auto":
        raise InputError(f"rotate must be true, false or auto, not {rotate!r:.40}.")


def _variance(x: Tensor) -> Tensor:
    # On a large state, this is several times faster than x.var(0).
    return (x - centre(x)).square_().sum(0) / (len(x) - 1)


def relaxed(forecast: Tensor, analysis: Tensor, relaxation: float) -> Tensor:
    """Return (dim,) 1 + a (σ_forecast − σ_analysis)/σ_analysis (Whitaker and Hamill 2012)."""
    before, after = _variance(forecast).sqrt_(), _variance(analysis).sqrt_()
    return 1 + relaxation * torch.where(after > 0, before / after - 1, 0)


def adapted(
    forecast: Tensor,
    analysis: Tensor,
    likelihood: Likelihood,
    memory: list[float] | None,
    usual: float = USUAL,
) -> tuple[Tensor, list[float]]:
    """Return the factors (dim,) √(1 + a (1 − σ²_analysis/σ²_forecast)), and the memory of a.

    An update loses variance to sampling error in proportion to what it removes, so a variable that
    no reading informs is left alone. With d the innovation and e what the analysis leaves of it,
    both d² − σ²_noise and d (d − e) estimate the forecast's error variance (Desroziers et al.
    2005). The second is the less noisy, and the first also sees error that the members do not span.
    The share a rises while they exceed the ensemble's variance v, and falls while they do not.

    Too much inflation raises the error along with the spread, so the innovations alone would let a
    drift far. It is therefore also drawn towards `usual`/√members, which sampling error takes.
    The more readings there are, the weaker is that pull, and the more the first estimate counts.
    """
    usual = usual / math.sqrt(len(forecast))
    share, recent = memory or (usual, 0.0)
    excess, pull, recent = _excess(forecast, analysis, likelihood, recent)
    share *= math.exp(RATE * (excess - pull * math.log(share / usual)))
    share = min(max(share, LEAST), MOST)
    return restored(forecast, analysis, share), [share, recent]


def calibrated(
    forecast: Tensor, analysis: Tensor, likelihood: Likelihood, memory: list[float] | None
) -> tuple[Tensor, list[float]]:
    """Do as `adapted` does, for members that were left out of their own gains.

    They have lost no variance to sampling error, so a starts at 0 and is drawn back to it. A wrong
    model makes it positive. It is negative where the members' gains are noisier than the mean's.
    """
    share, recent = memory or (0.0, 0.0)
    excess, pull, recent = _excess(forecast, analysis, likelihood, recent)
    share += RATE * (excess - pull * share)
    share = min(max(share, NARROWEST), MOST)
    # Their update adds variance by chance as often as it removes it. To count the losses alone
    # would inflate a variable that no observation informs, step after step.
    return restored(forecast, analysis, share, -0.5 / max(share, 1)), [share, recent]


def capped(forecast: Tensor, analysis: Tensor, growth: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return the factors (dim,) that keep `growth` within its limit, and its new value.

    That is the sum of the updates' changes to the logarithm of each variance. Left-out gains add
    noise to a variable that no observation informs. If the model never forgets it, the members
    come to depend on each other, and their spread would grow without bound.
    """
    change = (_variance(analysis) / _variance(forecast)).log().nan_to_num_(0, 0, 0)
    total = change if growth is None else change + growth
    return ((MAX_GROWTH - total).clamp(max=0) / 2).exp(), total.clamp(-2, MAX_GROWTH)


def _excess(
    forecast: Tensor, analysis: Tensor, likelihood: Likelihood, recent: float
) -> tuple[float, float, float]:
    """Return the innovations' relative excess variance, the pull, and the new `recent` spread."""
    std = likelihood.noise.std
    v, d = torch.var_mean(likelihood.ensemble_residual(forecast) / std, 0)
    e = likelihood.ensemble_residual(analysis).mean(0) / std
    if likelihood.late is not None:
        e *= 1 - likelihood.late.share(std)
    # One reading of a wide forecast, or one outlier, must not outvote the rest.
    weight = 1 / (1 + v) / (d.square() / (1 + v) / 16).clamp(min=1)
    spread = float((v / (1 + v)).mean())
    recent = MEMORY * recent + (1 - MEMORY) * spread if recent else spread
    precision = len(d) * recent**2 / 2
    pull, unspanned = (float(np.interp(precision, PRECISION, ends)) for ends in (PULL, UNSPANNED))
    excess = float((weight * (torch.lerp(d * (d - e), d.square() - 1, unspanned) - v)).mean())
    if not (math.isfinite(excess) and recent > 0):
        return 0.0, 0.0, recent
    return min(max(excess / recent, -10), 10), pull, recent


def restored(forecast: Tensor, analysis: Tensor, share: float, least: float = 0.0) -> Tensor:
    """Return the factors of `adapted` for a known a. An update removes at `least` this share."""
    removed = (1 - _variance(analysis) / _variance(forecast)).nan_to_num(0, 0, 0).clamp(min=least)
    return (1 + share * removed).sqrt()


def spread_out(x: Tensor, factor: Tensor | float, rotate: bool, generator: Generator) -> Tensor:
    """Scale the anomalies and, if `rotate`, mix them by a random rotation that keeps the moments.

    Without it, a square-root filter on a nonlinear model grows a few outlying members (Sakov and
    Oke 2008a). Shapes: x is (samples, dim), and `factor` a number or (dim,).
    """
    if not rotate and not torch.is_tensor(factor) and factor == 1:
        return x
    mean = centre(x)
    anomalies = x - mean
    if rotate:
        rank = min(len(x) - 1, x.shape[1])
        if rank < len(x) - 1:
            anomalies = torch.linalg.qr(anomalies, mode="r").R
        else:
            # A Householder reflection gives coordinates on the plane where anomalies sum to zero.
            anomalies = anomalies[1:] + anomalies[0] / (math.sqrt(len(x)) - 1)
        frame = normal((len(x), rank), generator)
        anomalies = orthonormal(frame - frame.mean(0)) @ anomalies
    if torch.is_tensor(factor):
        return mean.addcmul(anomalies, factor)
    return mean.add(anomalies, alpha=factor)
