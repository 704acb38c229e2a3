"""What an analysis says of the times before it, under `timing=exact`."""

import numpy as np
import torch
from torch import Tensor

from scorefilter.filters.covariance.space import space_of
from scorefilter.filters.ensemble.local import LocalSolve
from scorefilter.geometry.base import Geometry
from scorefilter.numerics.moments import standardise
from scorefilter.observations.likelihood import Likelihood

# A sum is regressed on this many variables, and this many sums are solved at a time.
NEAREST, BATCH = 64, 256
# A record takes its weights from the nearest nodes: each counts by this power of the root taper.
SHARPNESS = 32


def revised(x: Tensor, likelihood: Likelihood, radius: float | None) -> Tensor:
    """Return (records,) the analysed mean of η, the part of a prediction that `Late` leaves over.

    No filter has it in its state, so an LETKF on the forecast x (members, dim) supplies it.
    """
    sensors, solve = likelihood.sensors, LocalSolve.of(x, likelihood, None, False)
    assert sensors.late is not None
    own = sensors.late.own.T
    if radius is None:
        return own @ _weights(solve.rows[None])[0, :, 0]
    total, votes = own.new_zeros(2, len(own))
    for window in sensors.windows(likelihood.time, radius, x.device).batches(len(x)):
        found = (own[window.sensors] @ _weights(solve.near(solve.rows, window)))[..., 0]
        nearness = window.root_weight**SHARPNESS
        total.index_add_(0, window.sensors.flatten(), (nearness * found).flatten())
        votes.index_add_(0, window.sensors.flatten(), nearness.flatten())
    return (total / votes).nan_to_num(0)


def _weights(rows: Tensor) -> Tensor:
    """Return (I + SᵀS)⁻¹Sᵀd, (nodes, members, 1), for [S d] (nodes, near, members + 1)."""
    gram, pull = (rows[..., :-1].mT @ rows).tensor_split([-1], 2)
    # Very sharp records would otherwise lose the identity to rounding.
    gram.diagonal(dim1=1, dim2=2).mul_(1 + 1e-12).add_(1)
    return torch.linalg.solve(gram, pull)


def carried(
    sums: Tensor, positions: np.ndarray, geometry: Geometry, forecast: Tensor, analysis: Tensor
) -> Tensor:
    """Return the sums (members, records) after an analysis of the members (members, dim).

    A span may begin before an analysis and end after it. What each member has summed so far is
    regressed on the forecast near the record, and follows its increments, as in an ensemble
    smoother (Raanes 2016).
    """
    from scipy.spatial import KDTree

    space, (z, _, scale) = space_of(geometry), standardise(forecast)
    moves = ((analysis - forecast) / scale).nan_to_num(0, 0, 0)
    ranks = range(1, min(NEAREST, geometry.dim) + 1)
    near = KDTree(space.variables).query(space.points(positions), ranks)[1]
    parameters = np.tile(np.arange(geometry.dim, z.shape[1]), (len(near), 1))
    near = torch.from_numpy(np.hstack([near, parameters])).to(z.device)
    anomalies = (sums - sums.mean(0)).T[..., None]
    parts = zip(near.split(BATCH), anomalies.split(BATCH), strict=True)
    changes = [moves.T[own].mT @ _slopes(z.T[own].mT, targets) for own, targets in parts]
    return sums + torch.cat(changes)[..., 0].T


def _slopes(z: Tensor, targets: Tensor) -> Tensor:
    """Return the slopes (sums, near, 1) of ridge regressions, each with its best ridge.

    That has the least generalised cross-validation error. Shapes: z is (sums, members, near), and
    the `targets` are (sums, members, 1).
    """
    members = z.shape[1]
    u, s, vh = torch.linalg.svd(z, full_matrices=False)
    along = u.mT @ targets
    outside = (targets - u @ along).square().sum(1)
    ridges = members * torch.logspace(-10, 3, 27, dtype=z.dtype, device=z.device)
    left = ridges / (s[..., None].square() + ridges)
    freedom = members - 1 - (1 - left).sum(1)
    errors = (outside + (left * along).square().sum(1)) / freedom.clamp(min=1e-9).square()
    return vh.mT @ (along * (s / (s.square() + ridges[errors.argmin(1), None]))[..., None])
