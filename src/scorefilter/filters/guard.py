"""The shock guard, which every filter shares.

A truth that jumps in a way that the model lacks leaves no forecast sample near it. The guard then
widens the forecast by N(0, diag(s²)), with s chosen by the evidence of the observation alone.
"""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from scorefilter.models.likelihood import Likelihood
from scorefilter.numerics.random import balanced

# Nats of evidence that any widening must gain.
PENALTY = 7.0
RUNGS = 24
# A lone reading this many standard deviations from its forecast is left out.
LONE_OUTLIER = 10.0
MAX_JOINT_READINGS = 20


@dataclass(frozen=True)
class Verdict:
    """What the guard found.

    Attributes:
        width: (dim,) s, or None if there was no shock.
        likelihood: What to assimilate.
        suspect: The sensor whose reading was left out, or −1.
    """

    width: Tensor | None
    likelihood: Likelihood
    suspect: int = -1


def evidence(x: Tensor, likelihood: Likelihood) -> tuple[float, float]:
    """Return log N(y; mean g(x), cov g(x) + Σ) up to a constant, and the χ² of y in it.

    Readings count as independent where the samples are too few to estimate their covariance.
    """
    white = likelihood.noise.whiten(likelihood.ensemble_residual(x))
    mean = white.mean(0)
    spread = (white - mean) / math.sqrt(len(x) - 1)
    variance = spread.square().sum(0)
    if 1 < likelihood.size <= min(MAX_JOINT_READINGS, len(x) // 10) and variance.isfinite().all():
        variance, vectors = torch.linalg.eigh(spread.T @ spread)
        mean = mean @ vectors
    variance = 1 + variance.clamp(min=0)
    misfit = float((mean.square() / variance).sum())
    return -(misfit + float(variance.log().sum())) / 2, misfit


def judge(
    x: Tensor,
    likelihood: Likelihood,
    innovation: Tensor,
    suspect: int,
    alike: bool,
    generator: Generator,
) -> Verdict:
    """Decide whether the observation shows a shock, one bad reading, or neither.

    Args:
        x: (samples, dim) the forecast.
        innovation: (readings,) each reading's distance from its forecast, in standard deviations.
        suspect: The sensor left out at the last step. A second bad reading from it is a shock.
        alike: Whether all variables are in the same units.
    """
    worst = int(innovation.abs().argmax())
    sensor = worst if likelihood.seen is None else int(likelihood.seen[worst])
    others = likelihood
    if likelihood.size > 1 and sensor != suspect:
        row = likelihood.row.clone()
        row[sensor] = math.nan
        others = Likelihood(likelihood.sensors, row, likelihood.time)
    width = _width(x, others, alike, generator)
    if width is None and others is not likelihood and innovation[worst].abs() > LONE_OUTLIER:
        return Verdict(None, others, sensor)
    return Verdict(width, likelihood)


def _width(x: Tensor, likelihood: Likelihood, alike: bool, generator: Generator) -> Tensor | None:
    """Return the best of s = 0 and s = 2ᵏ × the forecast's spread, for k = 0, 1, ..."""
    plain, misfit = evidence(x, likelihood)
    # Widening can gain no more than the misfit that it removes.
    if misfit / 2 < PENALTY:
        return None
    spread = x.std(0)
    if alike:
        spread = spread.square().mean().sqrt().expand_as(spread)
    noise = spread * balanced(len(x), x.shape[1], generator, x)
    best, chosen = plain, 0
    for rung in range(RUNGS):
        found, _ = evidence(x.add(noise, alpha=2**rung), likelihood)
        if found > best:
            best, chosen = found, rung
        elif not found > best - 1:
            break
    return spread * 2**chosen if best > plain + PENALTY else None
