"""Kalman increments PHᵀS⁻¹d under a localised covariance, where S = HPHᵀ + R.

All that has one value for each observation is in units of the noise.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from scorefilter.filters.covariance.crowds import merged
from scorefilter.filters.covariance.terms import Localised, indices
from scorefilter.filters.covariance.tiles import covering

# Observations are used up to this many radii from a tile, where the taper is 0.002.
REACH = 2.0
# On a CPU, a piece of PHᵀ has at most this many entries in all its views, to stay in the cache.
PIECE = 2**20
# The members are left out in this many groups, or in twice as many if PHᵀ has so few entries.
GROUPS, SMALL = 5, 50_000
# The others' gain cannot see a value that only one member has, and would let it stray. Between
# these multiples of the others' spread, the gain of all members takes over.
STRAY = (2.6, 3.4)
# Single precision, which is twice as fast, serves a larger PHᵀ until a forecast's variance is this
# many times its observation's.
SHARP = 1e3
ROUNDING = 1e-14

# Given HPHᵀ (views, m, m), R or None, and the rows (views, rows, m), returns the weights W of that
# shape for which the increments are W (PHᵀ)ᵀ.
Solve = Callable[[Tensor, Tensor | None, Tensor], Tensor]


class Departures(NamedTuple):
    """Departures from the forecast's observations, or the increments that they give.

    Attributes:
        own: (sets, members, m or dim) for each member's left-out gain. There may be no sets.
        shared: (rows, m or dim) for the gain of all members.
    """

    own: Tensor
    shared: Tensor


def grouped(members: int, covariance: Localised, generator: Generator) -> Tensor:
    """Return (groups, members): for each of a few random groups, which members are not in it."""
    count = min(GROUPS * (1 + _is_small(covariance)), members)
    labels = torch.randperm(members, generator=generator, device=generator.device)
    return labels % count != torch.arange(count, device=labels.device)[:, None]


def _is_small(covariance: Localised) -> bool:
    return len(covariance.unit) * len(covariance.observations) <= SMALL


def left_out_increments(covariance: Localised, kept: Tensor, asked: Departures) -> Departures:
    """Return K₋ⱼ d for each member j's own departures d, and K d for the shared ones.

    K₋ⱼ is the gain of the members outside j's group (Houtekamer and Mitchell 1998). `kept` is from
    `grouped`.
    """
    own = asked.own
    rows = [asked.shared, *(own[:, ~others].flatten(0, 1) for others in kept)]
    views = torch.cat([torch.ones_like(kept[:1]), kept])
    whole, *groups = _increments(covariance, views, rows, _kalman)
    moves = own.new_empty(*own.shape[:2], len(covariance.unit))
    for others, found in zip(kept, groups, strict=True):
        moves[:, ~others] = found.unflatten(0, (len(own), -1))
    return Departures(moves, whole)


def member_increments(
    covariance: Localised, kept: Tensor, anomalies: Tensor, departures: Tensor, asked: Departures
) -> tuple[Tensor, Departures]:
    """Return the moves of the members' `anomalies`, which sum to zero, and the increments `asked`.

    Shapes: `anomalies` and the moves are (members, dim), and their `departures` are (members, m).
    """
    count = len(departures)
    both = Departures(
        torch.cat([departures[None], asked.own]), torch.cat([departures, asked.shared])
    )
    apart, whole = left_out_increments(covariance, kept, both)
    moves = apart[0].lerp(whole[:count], _strays(anomalies + apart[0]))
    return moves - moves.mean(0), Departures(apart[1:], whole[count:])


def _strays(x: Tensor) -> Tensor:
    """Return, from 0 to 1, how far each value of x (members, dim) lies outside the others'."""
    count, squares = len(x), (x - x.mean(0)).square_()
    others = (squares.sum(0) - squares * (count / (count - 1))).clamp_(min=0) / (count - 2)
    distance = (squares / others).nan_to_num_(0).sqrt_()
    low, high = STRAY
    return ((distance - low) / (high - low)).clamp_(0, 1)


def increments(covariance: Localised, departures: Tensor, kept: Tensor | None = None) -> Tensor:
    """Return K d, (rows, dim) for (rows, m), under the one view `kept` (1, members)."""
    return _increments(covariance, kept, [departures], _kalman)[0]


def square_root_increments(
    covariance: Localised, predicted: Tensor, departures: Tensor
) -> tuple[Tensor, Tensor]:
    """Return −PHᵀ(S + √S)⁻¹y for the `predicted` anomalies y, and K d for the `departures`.

    The first moves anomalies with no random perturbation (Andrews 1968).
    """
    count = len(predicted)

    def solve(signal: Tensor, correlation: Tensor | None, rows: Tensor) -> Tensor:
        signal = signal.double()
        if correlation is None:
            values, vectors = torch.linalg.eigh(signal[0])
        else:
            whitener = torch.linalg.inv(torch.linalg.cholesky(correlation))
            values, vectors = torch.linalg.eigh(whitener @ signal[0] @ whitener.T)
            vectors = whitener.T @ vectors
        # Very precise observations that disagree must not pull the members along rounding error.
        vectors = vectors * (values > ROUNDING * values[-1])
        s = 1 + values.clamp(min=0)
        rotated = rows @ vectors
        weights = torch.cat([-rotated[:, :count] / (s + s.sqrt()), rotated[:, count:] / s], 1)
        return weights @ vectors.T

    moves = _increments(covariance, None, [torch.cat([predicted, departures])], solve)[0]
    return moves[:count], moves[count:]


def with_noise(signal: Tensor, correlation: Tensor | None) -> Tensor:
    """Return S, given HPHᵀ (..., m, m)."""
    if correlation is None:
        return signal + torch.diag(signal.new_ones(signal.shape[-1]))
    return signal + correlation.to(signal)


def _kalman(signal: Tensor, correlation: Tensor | None, rows: Tensor) -> Tensor:
    total = with_noise(signal.double(), correlation)
    # Very sharp observations would otherwise lose R to rounding.
    total.diagonal(dim1=1, dim2=2).mul_(1 + 1e-12)
    return torch.cholesky_solve(rows.mT, torch.linalg.cholesky(total)).mT


def _increments(
    covariance: Localised, kept: Tensor | None, departures: Sequence[Tensor], solve: Solve
) -> list[Tensor]:
    """Return each view's increments (rows, dim) of its departures (rows, m), tile by tile.

    Every tile estimates the model's parameters too. Their moves are averaged, with a vote for each
    observation.
    """
    rows = torch.nn.utils.rnn.pad_sequence([*departures], batch_first=True)
    covariance, rows = merged(covariance, rows)
    split = len(covariance.terms["members"].radii) > 1
    if split and not _is_small(covariance) and covariance.variance().max() < SHARP:
        covariance = covariance.single()
    placed, dim, votes = len(covariance.variables), len(covariance.unit), 0
    moves = [rows.new_zeros(len(own), dim) for own in departures]
    piece = PIECE if rows.is_cpu else 64 * PIECE
    for variables, near in _tiles(covariance):
        local = covariance.at(near)
        signal = local.among(kept)
        solved = solve(signal, local.correlation, rows[..., indices(near, rows)]).to(signal)
        weights = [own[: len(moved)] for own, moved in zip(solved, moves, strict=True)]
        count = math.ceil(len(variables) * len(near) * len(rows) / piece)
        for some in np.array_split(variables, min(count, len(variables))):
            for moved, own, across in zip(moves, weights, local.across(some, kept), strict=True):
                moved[:, indices(some, rows)] = (own @ across.T).to(moved)
        if placed < dim:
            votes += len(near)
            for moved, own, across in zip(
                moves, weights, local.across_parameters(kept), strict=True
            ):
                moved[:, placed:] += len(near) * own @ across.T
    for moved in moves:
        moved[:, placed:] /= max(votes, 1)
    return [moved.mul_(covariance.unit) for moved in moves]


def _tiles(covariance: Localised) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the indices of each tile's variables, and of the observations that it uses."""
    variables, observations = covariance.variables, covariance.observations
    if covariance.space is None:
        return [(np.arange(len(variables)), np.arange(len(observations)))]
    return covering(variables.points, observations.points, REACH * covariance.radius)
