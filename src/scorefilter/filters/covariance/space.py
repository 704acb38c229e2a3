"""A geometry as points of a Euclidean space, in which a Gaussian taper is positive definite."""

import math
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from scorefilter.geometry.base import Geometry

if TYPE_CHECKING:
    from scipy.sparse import csr_array
    from scipy.spatial import KDTree

# On one, two and three axes, a mean over so many places smooths over about one cell.
NEIGHBOURS = (5, 13, 19)
# The scales are parted by that mean, and by this many of them in a row, over about so many cells.
PASSES, SMOOTHING = 6, 2.5


class Space:
    """The variables' points in units of one cell, with each periodic axis bent into a circle.

    Distances are then chords. A taper of distances along the circle would have negative
    eigenvalues once its radius is a good part of the way round.

    Attributes:
        cell: The geometry's length that counts as 1.
        variables: (geometry.dim, axes) the point of each variable.
        fields: (geometry.dim,) the field of each.
        axes: The number of axes along which the points differ.
    """

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.cell = geometry.resolution or 1.0
        cells = geometry.embed(geometry.coordinates)
        self._centre = cells.mean(0)
        self._periods = np.zeros(cells.shape[1])
        if (box := geometry.tree(geometry.coordinates[:1]).boxsize) is not None:
            self._periods = np.where(np.ptp(cells, axis=0) > box / 2, box, 0)
        self.variables = self.points(geometry.coordinates)[np.arange(geometry.dim) % len(cells)]
        self.fields = geometry.field_of(np.arange(geometry.dim))
        self.axes = int((np.ptp(self.variables, axis=0) > 1e-9).sum())

    def points(self, positions: np.ndarray) -> np.ndarray:
        """Return the points (count, axes) of positions in the geometry."""
        flat = self.geometry.embed(positions) - self._centre
        wraps = self._periods > 0
        radii = self._periods[wraps] / (2 * math.pi)
        angles = flat[:, wraps] / radii
        bent = np.hstack([flat[:, ~wraps], radii * np.cos(angles), radii * np.sin(angles)])
        return bent / self.cell

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """Return (fields, count) the variable of each field that is nearest to each point."""
        pairs = zip(self.geometry.slices, self._trees, strict=True)
        return np.array([field.start + tree.query(points)[1] for field, tree in pairs])

    def smoothed(self, values: Tensor, passes: int = 1) -> Tensor:
        """Return local means of (..., dim) within each field. Parameters are left alone."""
        rows = values.reshape(-1, values.shape[-1])
        result = rows.T.contiguous().numpy(force=True).copy()
        placed = result[: len(self.variables)]
        for _ in range(passes):
            placed[:] = self._blur @ placed
        return torch.from_numpy(result).T.to(values).reshape(values.shape)

    def locally(self, spread: Tensor, passes: int = 2) -> Tensor:
        """Return the root mean square of `spread` (dim,) round each cell, or 0 where it is 0."""
        return self.smoothed(spread.square(), passes).sqrt() * (spread > 0)

    def bands(self, values: Tensor) -> Tensor:
        """Split (..., dim) into (3, ..., dim): small, middle and large scales, which sum to it."""
        fine = self.smoothed(values, 1)
        coarse = self.smoothed(fine, PASSES - 1)
        return torch.stack([values - fine, fine - coarse, coarse])

    def length(self, anomalies: Tensor) -> float:
        """Return roughly the correlation length ℓ of the large scales, in the roughest field.

        A smoothing over σ leaves the share (1 + 2σ²/ℓ²)^(−axes/2) of a field's variance. Shapes:
        `anomalies` is (members, dim), and the result is in cells.
        """
        large = self.smoothed(anomalies, PASSES)
        variances = torch.stack([large, self.smoothed(large, PASSES)]).square().sum(1)
        sums = torch.stack([variances[:, field].sum(1) for field in self.geometry.slices], 1)
        left = float((sums[1] / sums[0]).nan_to_num(1).min())
        excess = max(left, 1e-9) ** (-2 / max(self.geometry.extent[1], 1)) - 1
        return min(
            SMOOTHING * (2 / max(excess, 1e-12)) ** 0.5, np.ptp(self.variables, axis=0).max()
        )

    @cached_property
    def _trees(self) -> list["KDTree"]:
        from scipy.spatial import KDTree

        return [KDTree(self.variables[field]) for field in self.geometry.slices]

    @cached_property
    def _blur(self) -> "csr_array":
        from scipy.sparse import block_diag

        count = NEIGHBOURS[min(self.geometry.extent[1], len(NEIGHBOURS)) - 1]
        canvas, layers = self.geometry.canvas, np.arange(len(self.variables))
        if canvas.regular:
            layers = (layers if canvas.places is None else canvas.places) // math.prod(canvas.shape)
        blurs = [_blur(self.variables[own], layers[own], count) for own in self.geometry.slices]
        return block_diag(blurs, "csr")


def _blur(points: np.ndarray, layers: np.ndarray, count: int) -> "csr_array":
    """Return the matrix of a weighted mean over each point's `count` nearest.

    The weights fall to zero at the next neighbour, so it does not matter which of several equally
    far ones that is. Levels that are not localised share a point, and are each smoothed alone.
    A column that a global grid repeats is in the same one of the `layers`, and stays a copy.
    """
    from scipy.sparse import csr_array
    from scipy.spatial import KDTree

    place = np.unique(points, axis=0, return_inverse=True)[1].ravel()
    pairs, pair = np.unique(np.column_stack([place, layers]), axis=0, return_inverse=True)
    level = (np.arange(len(pairs)) - np.searchsorted(pairs[:, 0], pairs[:, 0]))[pair.ravel()]
    apart = 1 + 2 * np.ptp(points, axis=0).sum()
    points = np.column_stack([points, apart * level])

    count = min(count + 1, len(points))
    gaps, near = KDTree(points).query(points, range(1, count + 1))
    weights = (1 - np.square(gaps / gaps[:, -1:].clip(min=1e-300))) * (gaps < apart)
    weights /= weights.sum(1, keepdims=True)
    return csr_array((weights.ravel(), near.ravel(), np.arange(0, weights.size + 1, count)))


@lru_cache(maxsize=2)
def space_of(geometry: Geometry) -> Space:
    """Return the geometry's `Space`, which is made once."""
    return Space(geometry)
