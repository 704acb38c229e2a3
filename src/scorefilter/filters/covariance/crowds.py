"""Merging observations that are crowded into one place, so that a solve has room for them all.

The whitened observations of a place have the anomalies Y = U diag(s) Vᵀ. Any combination of them
that is orthogonal to V says nothing about the state, so Vᵀ times the observations can replace them.
For repeats of one observation, that is their mean, weighted by precision.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from scorefilter.filters.covariance import tiles
from scorefilter.filters.covariance.hybrid import Hybrid

# A combination is left out if its spread is below these shares of its noise or the largest spread.
FAINT, ROUNDING = 1e-6, 1e-10


def merged(covariance: Hybrid) -> Hybrid:
    """Return the covariance with crowded observations merged, if one solve cannot take them all.

    Those at one point are merged first, which is exact. Those in one corner of a cell follow, and
    are then tapered by the distance to their centre.
    """
    from scipy.spatial import KDTree

    if covariance.space is None or len(covariance.points) <= tiles.MAX_READINGS:
        return covariance
    variables = covariance.space.variables
    covariance = _by_group(covariance, covariance.points)
    if len(covariance.points) <= tiles.MAX_READINGS:
        return covariance
    cells = variables[KDTree(variables).query(covariance.points)[1]]
    return _by_group(covariance, np.hstack([cells, covariance.points > cells]))


def _by_group(covariance: Hybrid, labels: np.ndarray) -> Hybrid:
    """Merge observations with equal rows of `labels`, where fewer combinations say as much."""
    groups = np.unique(labels, return_inverse=True, axis=0)[1].ravel()
    anomalies = torch.cat([part.predicted for part in covariance.parts])
    merges = [*_merges(anomalies.T, groups)]
    if not merges:
        return covariance
    alone = np.setdiff1d(np.arange(len(groups)), np.concatenate([i.ravel() for i, _, _ in merges]))

    def combined(values: Tensor) -> Tensor:
        """Turn (rows, observations) into (rows, merged observations)."""
        rows = values.T
        parts = [(basis.mT @ rows[index])[kept] for index, basis, kept in merges]
        return torch.cat([rows[alone], *parts]).T

    points, correlation = covariance.points, covariance.correlation
    centres = [
        points[index].mean(1).repeat(kept.sum(1).numpy(force=True), 0) for index, _, kept in merges
    ]
    return Hybrid(
        tuple(replace(part, predicted=combined(part.predicted)) for part in covariance.parts),
        combined(covariance.innovation[None])[0],
        combined(covariance.nudges),
        None if correlation is None else combined(combined(correlation).T),
        np.concatenate([points[alone], *centres]),
        covariance.space,
    )


def _merges(anomalies: Tensor, groups: np.ndarray) -> Iterator[tuple[np.ndarray, Tensor, Tensor]]:
    """Yield, for groups of one size that can shrink, their rows, V, and which columns of V to keep.

    Shapes: `anomalies` (observations, states) gives (groups, size), (groups, size, rank) and
    (groups, rank).
    """
    order = np.argsort(groups, kind="stable")
    sizes = np.bincount(groups)[groups[order]]
    for size in np.unique(sizes[sizes > 1]):
        index = order[sizes == size].reshape(-1, size)
        basis, spreads, _ = torch.linalg.svd(anomalies[index], full_matrices=False)
        kept = spreads > (ROUNDING * spreads[:, :1]).clamp(min=FAINT)
        kept[:, 0] = True
        if (shrinks := kept.sum(1) < size).any():
            yield index[shrinks.numpy(force=True)], basis[shrinks], kept[shrinks]
