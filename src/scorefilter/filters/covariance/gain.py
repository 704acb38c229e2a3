"""The square-root Kalman update under a hybrid covariance (Andrews 1968).

With readings whitened, S = HPHᵀ + I and d the innovation, the mean moves by PHᵀS⁻¹d, and a member
whose readings have the anomaly y by a further −PHᵀ(S + √S)⁻¹y.
"""

import math

import numpy as np
import torch
from torch import Tensor

from scorefilter.filters.covariance.hybrid import Hybrid
from scorefilter.filters.covariance.tiles import MAX_ENTRIES, covering

# Readings are used up to this many radii from a tile, where the taper is 0.002.
REACH = 2.0
ROUNDING = 1e-14


def increments(covariance: Hybrid) -> Tensor:
    """Return (members, dim) the move of each state of the first part, which holds the members.

    A further row for each of the `nudges` gives the mean's response to it.

    Every tile estimates the model's parameters too. Their moves are averaged, with a vote for each
    reading.
    """
    space, parts = covariance.space, covariance.parts
    members, dim = parts[0].anomalies.shape
    moves = parts[0].anomalies.new_zeros(members + len(covariance.nudges), dim)
    placed, votes = moves.shape[1] if space is None else len(space.variables), 0
    pieces = [(np.arange(placed), np.arange(len(covariance.points)))]
    if space is not None:
        reach = REACH * max(part.setting.radius for part in parts if part.setting.weight)
        pieces = covering(space.variables, covariance.points, reach)
    for variables, readings in pieces:
        local = covariance.at(readings)
        weights = _weights(local)
        for some in np.array_split(
            variables, math.ceil(len(variables) * len(readings) / MAX_ENTRIES)
        ):
            moves[:, torch.from_numpy(some).to(moves.device)] = weights @ local.across(some).T
        if placed < moves.shape[1]:
            moves[:, placed:] += len(readings) * weights @ local.across_parameters().T
            votes += len(readings)
    moves[:, placed:] /= max(votes, 1)
    return moves


def _weights(covariance: Hybrid) -> Tensor:
    """Return W (members + nudges, m), for which the increments are W (PHᵀ)ᵀ."""
    first, *others = covariance.among(covariance.squares())
    signal, predicted = sum(others, first), covariance.parts[0].predicted
    if covariance.correlation is None:
        values, vectors = torch.linalg.eigh(signal)
    else:
        whitener = torch.linalg.inv(torch.linalg.cholesky(covariance.correlation))
        values, vectors = torch.linalg.eigh(whitener @ signal @ whitener.T)
        vectors = whitener.T @ vectors
    # Very precise readings that disagree must not pull the members along rounding error.
    vectors = vectors * (values > ROUNDING * values[-1])
    s, y = 1 + values.clamp(min=0), predicted * math.sqrt(len(predicted) - 1)
    members = covariance.innovation @ vectors / s - y @ vectors / (s + s.sqrt())
    return torch.cat([members, covariance.nudges @ vectors / s]) @ vectors.T
