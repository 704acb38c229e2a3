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
from scorefilter.filters.covariance.terms import Localised

# A combination is left out if its spread is below these shares of its noise or the largest spread.
FAINT, ROUNDING = 1e-6, 1e-10


def merged(covariance: Localised, rows: Tensor) -> tuple[Localised, Tensor]:
    """Merge crowded observations, in the covariance and in `rows` (..., m), if they are too many.

    Those at one point are merged first, which is exact. Those in one corner of a cell follow, and
    are then tapered by the distance to their centre.
    """
    if len(covariance.observations) > tiles.MAX_READINGS:
        covariance, rows = _by_group(covariance, rows, covariance.observations.points)
    points, space = covariance.observations.points, covariance.space
    if space is None or len(points) <= tiles.MAX_READINGS:
        return covariance, rows
    fields = covariance.observations.fields.numpy(force=True)
    cells = space.variables[space.nearest(points)[fields, np.arange(len(points))]]
    return _by_group(covariance, rows, np.hstack([cells, points > cells]))


def _by_group(covariance: Localised, rows: Tensor, labels: np.ndarray) -> tuple[Localised, Tensor]:
    """Merge one field's observations with equal `labels`, where fewer combinations say as much."""
    seen, correlation = covariance.observations, covariance.correlation
    labels = np.column_stack([labels, seen.fields.numpy(force=True)])
    groups = np.unique(labels, return_inverse=True, axis=0)[1].ravel()
    if groups.max() + 1 == len(groups):
        return covariance, rows
    predicted = [term.source.predicted for term in covariance.terms.values()]
    merges = [*_merges(torch.cat([y.flatten(0, 1) for y in predicted]).T, groups)]
    if not merges:
        return covariance, rows
    alone = np.setdiff1d(np.arange(len(groups)), np.concatenate([i.ravel() for i, _, _ in merges]))

    def combined(values: Tensor) -> Tensor:
        """Turn (..., observations) into (..., merged observations)."""
        columns = values.flatten(0, -2).T
        parts = [(basis.mT @ columns[index])[kept] for index, basis, kept in merges]
        return torch.cat([columns[alone], *parts]).T.unflatten(0, values.shape[:-1])

    points, firsts = [seen.points[alone]], [alone]
    for index, _, kept in merges:
        counts = kept.sum(1).numpy(force=True)
        points.append(seen.points[index].mean(1).repeat(counts, 0))
        firsts.append(index[:, 0].repeat(counts))
    seen = replace(seen.at(np.concatenate(firsts)), points=np.concatenate(points))
    correlation = None if correlation is None else combined(combined(correlation).T)
    return covariance.seeing(lambda own: combined(own.predicted), seen, correlation), combined(rows)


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
