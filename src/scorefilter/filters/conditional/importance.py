"""Importance weights for the conditional filter, which are hard to beat on few variables."""

import math

import torch
from torch import Generator, Tensor

from scorefilter.filters.conditional.flow import Law
from scorefilter.filters.conditional.pairs import Frame, Pairs
from scorefilter.filters.particle.bootstrap import effective_size
from scorefilter.numerics.moments import standardise
from scorefilter.numerics.random import normal, systematic, uniform

# Simulated observations on which the weights are tried at each step.
TRIALS = 64
# Weights are used only if they leave this many effective samples for each variable.
MIN_EFFECTIVE = 10
# The share of a copy's noise coordinates that is drawn anew, in standard deviations.
REFRESH = 0.17


def weighting_gain(pairs: Pairs, frame: Frame) -> Tensor:
    """Return log N(xⱼ; moments of the other samples, weighted by yⱼ), less the same for the EnKF.

    Shapes: (trials, dim), in the frame of the residuals. The readings are Gaussian.
    """
    whiten = pairs.likelihood.noise.whiten
    x, kalman = frame.inward(pairs.anomalies), frame.inward(pairs.residuals)
    count = min(TRIALS, len(x))
    predicted = whiten(pairs.predicted)
    readings = predicted[:count] + whiten(pairs.errors[:count])
    log_weights = readings @ predicted.T - predicted.square().sum(1) / 2
    log_weights.diagonal().fill_(-math.inf)
    weights = log_weights.softmax(1)
    mean = weights @ x
    # Directions with no variance are given the EnKF's 1, so that they count for neither.
    unused = (1 - kalman.var(0)).clamp(min=1e-6)
    variance = (weights @ x.square() - mean.square()).clamp(min=0) + unused
    gain = kalman[:count].square() - (x[:count] - mean).square() / variance - variance.log()
    usable = 1 / weights.square().sum(1, keepdim=True) >= MIN_EFFECTIVE * x.shape[1]
    return torch.where(usable, gain / 2, 0)


def resample(pairs: Pairs, frame: Frame, law: Law | None, generator: Generator) -> Tensor | None:
    """Return the forecast resampled by its likelihood, or None if too few samples would count.

    Resampling leaves duplicates. Each takes the step z ← √(1 − h²) z + hζ in the noise coordinates
    of `law`, which leaves the learned posterior unchanged. With no law, the coordinates are those
    of a Gaussian with the weighted samples' moments.
    """
    # In order along their longest axis, neighbours stand in for each other when resampled.
    u = standardise(pairs.anomalies)[0]
    x = pairs.anomalies[(u @ torch.linalg.eigh(u.T @ u)[1][:, -1]).argsort()]
    log_weights = pairs.likelihood.log_prob(pairs.mean + x).log_softmax(0)
    if not effective_size(log_weights) >= MIN_EFFECTIVE * x.shape[1]:
        return None
    parents = systematic(log_weights, len(x), uniform((), generator))
    children, copies, mean = x[parents], parents == parents.roll(1), log_weights.exp() @ x
    frame, centre = (Frame.fit(children), mean) if law is None else (frame, pairs.wide.whole[0])
    u = frame.inward(children[copies] - centre)[:, None]
    z = u if law is None else law.to_noise(u)
    moved = math.sqrt(1 - REFRESH**2) * z + REFRESH * normal(tuple(z.shape), generator)
    shift = moved - z if law is None else law.from_noise(moved) - law.from_noise(z)
    children[copies] += frame.outward(shift[:, 0])
    return pairs.mean + mean + (children - children.mean(0))
