"""Streaming one tile through the LETKF's solve.

At a node, the analysis is a matrix M that multiplies the members. Each cell interpolates the
matrices of its nodes, as in `local_analysis`, so a tile needs no cell of any other.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from scorefilter.errors import FilterError
from scorefilter.filters.ensemble.inflation import relaxed, restored, spread_out
from scorefilter.filters.ensemble.local import LocalSolve
from scorefilter.geometry.interpolation import Corners
from scorefilter.geometry.lattice import Stencils
from scorefilter.geometry.metric import Metric
from scorefilter.geometry.windows import Neighbours
from scorefilter.numerics.anamorphosis import storable
from scorefilter.numerics.chunks import CPU_ELEMENTS
from scorefilter.offline.anamorphosis import Reshaping
from scorefilter.offline.tiles import Plan, shared, store_tile, stored, vector_of

NOT_FINITE = "The analysis is not finite. Check the records' values, errors and operators."
OVERFLOW = "A transformed field overflowed in the update. Give it bounds, or use rank."
# Each level of nodes that a field uses, the layers that it serves, and its share in each.
Levels = list[tuple[int, slice, np.ndarray]]


@dataclass(frozen=True)
class Update:
    """The local solve, and where its records are.

    Attributes:
        positions: (records, axes), with NaN for those that no taper reaches.
        everywhere: The records that every node sees in full. Without a radius, those are all.
    """

    solve: LocalSolve
    metric: Metric
    radius: float | None
    positions: np.ndarray
    everywhere: np.ndarray

    def transforms(self, nodes: np.ndarray) -> tuple[Tensor, Tensor]:
        """Return M (nodes, members, members), and each node's degrees of freedom for signal."""
        size = self.solve.samples
        found = torch.eye(size, dtype=torch.float64, device="cpu").repeat(len(nodes), 1, 1)
        freedom = found.new_zeros(len(nodes))
        for rows, near, root_weight in self._windows(nodes):
            if len(self.everywhere):
                near = np.hstack([near, np.tile(self.everywhere, (len(rows), 1))])
                root_weight = np.hstack([root_weight, np.ones((len(rows), len(self.everywhere)))])
            try:
                moves, freedom[rows] = self.solve.transforms(
                    torch.from_numpy(near), torch.from_numpy(root_weight)
                )
            except torch.linalg.LinAlgError:
                raise FilterError(NOT_FINITE) from None
            found[rows] += moves
        return found, freedom

    def seen(self, nodes: np.ndarray) -> np.ndarray:
        """Return (nodes,) the sum of the tapers of the records that each sees."""
        found = np.full(len(nodes), float(len(self.everywhere)))
        for rows, _, root_weight in self._windows(nodes):
            found[rows] += np.square(root_weight).sum(1)
        return found

    def _windows(self, nodes: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield batches of the nodes that see any record, the near ones, and their root tapers."""
        neighbours, counts = self._neighbours(nodes), np.zeros(len(nodes), int)
        if neighbours is not None:
            counts = neighbours.counts(nodes)
        seen, size = counts + len(self.everywhere), self.solve.samples
        # Nodes with about as many records share a batch, which then needs little padding.
        order = np.argsort(-seen, kind="stable")[: np.count_nonzero(seen)]
        while len(order):
            batch = 1 + 2 * CPU_ELEMENTS // (size * max(seen[order[0]], size))
            rows, order = np.split(order, [batch])
            if neighbours is None:
                yield rows, np.zeros((len(rows), 0), int), np.zeros((len(rows), 0))
            else:
                yield rows, *neighbours.in_any_order(nodes[rows])

    def _neighbours(self, nodes: np.ndarray) -> Neighbours | None:
        """Return a search among the few records that can reach these nodes, if there are any."""
        if self.radius is None:
            return None
        middle = nodes[len(nodes) // 2]
        reach = self.metric.distance(nodes, middle).max() + 2 * self.radius
        close = np.flatnonzero(self.metric.distance(self.positions, middle) <= reach)
        return Neighbours(self.metric, self.positions, self.radius, close) if len(close) else None


@dataclass(frozen=True)
class Finish:
    """What follows the update.

    Attributes:
        mixing: (members, members) the rotation of the anomalies, and unless factors vary from cell
            to cell, the `inflation`.
        share: That of automatic inflation, or 0.
    """

    mixing: np.ndarray
    inflation: float
    relaxation: float
    share: float

    def inflated(self, forecast: Tensor, z: Tensor) -> tuple[Tensor, float]:
        """Apply the factors that vary from cell to cell, and return the mean automatic one.

        Shapes: the forecast and its analysis z are (members, ...).
        """
        if not self.relaxation and not self.share:
            return z, 1.0
        before, after = (own.flatten(1).double() for own in (forecast, z))
        automatic = restored(before, after, self.share)
        factor = automatic * self.inflation
        if self.relaxation:
            factor *= relaxed(before, after, self.relaxation)
        after = spread_out(after, factor, False, torch.Generator())
        return after.reshape(z.shape), float(automatic.mean())


class Summary(NamedTuple):
    """What a tile reports.

    Attributes:
        rows, terms: (terms,) the footprints that reach into it, and (1 or members, terms) what each
            of their corners there adds to the analysed mean, or to each member.
        freedom, inflation: The means over its nodes and its cells.
    """

    rows: np.ndarray
    terms: np.ndarray
    freedom: float
    inflation: float


def analyse_tile(folder: Path, tile: int, finish: Finish | None, in_place: bool) -> Summary:
    """Analyse a tile and store its members. Without `finish`, only report on the update."""
    plan: Plan = shared(folder, "plan")
    stencils: Stencils = shared(folder, "stencils")
    update: Update = shared(folder, "update")
    reshapings: dict[int, Reshaping] = shared(folder, "reshapings")
    columns, starts = plan.tiles.columns[tile], plan.tiles.starts[tile]
    corners = [(h[own], w[own]) for (h, w), own in zip(stencils.columns, columns, strict=True)]
    places = np.unique(np.concatenate([h[w > 0] for h, w in corners]))
    nodes = stencils.levels[:, None] + stencils.places[places]
    matrices, freedom = update.transforms(nodes.reshape(-1, nodes.shape[2]))
    if finish is not None:
        matrices = torch.from_numpy(finish.mixing) @ matrices

    span, size = slice(starts[0], starts[-1]), matrices.shape[1]
    x = np.stack([stored(folder, vector_of(row))[span] for row in range(size)])
    # M multiplies differences between members, so the members' own precision is enough for it.
    matrices = matrices.to(torch.from_numpy(x).dtype).unflatten(0, (-1, len(places)))
    if not matrices.isfinite().all():
        raise FilterError(NOT_FINITE)
    factors = []
    for k, ((h, w), layers) in enumerate(zip(corners, stencils.layers, strict=True)):
        own = torch.from_numpy(x[:, starts[k] - starts[0] : starts[k + 1] - starts[0]])
        change = None
        if k in reshapings:
            raw, change = own, reshapings[k].change(folder, slice(*starts[k : k + 2]), own.double())
            own = change.forward(raw.double()).contiguous()
        precise = matrices.to(own.dtype)
        block, levels = own.view(size, len(h), len(layers[0])), _by_level(layers)
        near = torch.from_numpy(np.searchsorted(places, h).clip(max=len(places) - 1))
        shares = torch.from_numpy(w).to(block)
        step = 1 + CPU_ELEMENTS // (size * max(size, len(layers[0])))
        for part in (slice(start, start + step) for start in range(0, len(h), step)):
            z = _moved(block[:, part], precise, near[part], shares[part], levels)
            if finish is not None:
                z, factor = finish.inflated(block[:, part], z)
                factors.append(factor)
            block[:, part] = z
        if change is not None:
            raw[:] = torch.where(raw.isnan(), raw, storable(change, change.back(own)))
            if raw.isinf().any():
                raise FilterError(OVERFLOW)
    if finish is not None:
        if plan.bounded:
            x.clip(stored(folder, "low")[span], stored(folder, "high")[span], out=x)
        store_tile(folder, tile, x, span.start, in_place)
    at, weights = shared(folder, "footprints")
    rows, corner = np.nonzero((span.start <= at) & (at < span.stop))
    values = x.take(at[rows, corner] - span.start, 1)
    values = values if plan.each else values.mean(0, float, keepdims=True)
    terms = values * weights[rows, corner]
    return Summary(rows, terms, float(freedom.mean()), float(np.mean(factors or 1)))


def _by_level(layers: Corners) -> Levels:
    shares = np.zeros((layers[0].max() + 1, len(layers[0])))
    np.add.at(shares, (layers[0].T, np.arange(len(layers[0]))), layers[1].T)
    served = ((level, np.flatnonzero(row)) for level, row in enumerate(shares))
    spans = [(level, slice(at[0], at[-1] + 1)) for level, at in served if len(at)]
    return [(level, span, shares[level, span]) for level, span in spans]


def _moved(x: Tensor, matrices: Tensor, near: Tensor, weights: Tensor, levels: Levels) -> Tensor:
    """Return Mx, for x (members, columns, layers) and M (levels, places, members, members).

    The places that are `near` each column, and their `weights`, are (columns, corners).
    """
    # The rows of M sum to 1. Taking a member off first keeps a constant cell exactly constant.
    offsets = (x - x[0]).transpose(0, 1)
    found = x[0, :, None].expand_as(offsets).clone(memory_format=torch.contiguous_format)
    for level, served, shares in levels:
        own = matrices[level].flatten(1)
        if len(own) > 1:
            own = embedding_bag(near, own, mode="sum", per_sample_weights=weights)
        own = own.view(-1, len(x), len(x))
        if len(levels) == 1:
            found.baddbmm_(own.expand(len(found), -1, -1), offsets)
        else:
            found[..., served].addcmul_(own @ offsets[..., served], torch.from_numpy(shares).to(x))
    return found.transpose(0, 1)
