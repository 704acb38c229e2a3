"""Distances, which need none of a geometry's cells."""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from scorefilter.geometry.sphere import EARTH_RADIUS, on_sphere

if TYPE_CHECKING:
    from scipy.spatial import KDTree


class Metric:
    """How far apart positions (count, axes) are.

    Attributes:
        sphere: Whether the first two axes are latitude and longitude, with distances in km.
        periods: (axes,) the length of each axis that wraps round and 0 for others, or None.
        scales: (axes,) the distance that one unit of each axis counts for, or None for 1.
    """

    axes: int
    sphere = False
    periods: np.ndarray | None = None
    scales: np.ndarray | None = None

    def metric(self) -> "Metric":
        """Return these distances alone, which are cheap to send to a worker."""
        bare = Metric()
        bare.axes, bare.sphere = self.axes, self.sphere
        bare.periods, bare.scales = self.periods, self.scales
        return bare

    def embed(self, positions: np.ndarray) -> np.ndarray:
        """Return the positions in the Euclidean space where neighbours are searched for."""
        if self.scales is not None:
            positions = positions * self.scales
        if self.sphere:
            return np.concatenate([on_sphere(positions[..., :2]), positions[..., 2:]], -1)
        if self.periods is None:
            return positions
        # Twice, because the remainder of a tiny negative number rounds to the length itself.
        return np.where(self.periods > 0, positions % self._wraps % self._wraps, positions)

    @cached_property
    def _wraps(self) -> np.ndarray:
        assert self.periods is not None
        return np.where(self.periods > 0, self.periods, 1)

    def chord(self, distance: float) -> float:
        """Return a length in that space within which all that is within `distance` lies."""
        if not self.sphere or self.axes > 2 or distance > math.pi * EARTH_RADIUS:
            return distance
        return 2 * EARTH_RADIUS * math.sin(distance / (2 * EARTH_RADIUS))

    def distance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return the distances between positions (..., axes), which broadcast."""
        if self.sphere:
            return self.apart(self.embed(a), self.embed(b))
        return self._length(a - b if self.scales is None else (a - b) * self.scales)

    def apart(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return the same for positions that are embedded already."""
        return self._length(a - b)

    def _length(self, gap: np.ndarray) -> np.ndarray:
        if self.sphere:
            chord = np.linalg.norm(gap[..., :3], axis=-1)
            arc = 2 * EARTH_RADIUS * np.arcsin((chord / (2 * EARTH_RADIUS)).clip(max=1))
            return arc if self.axes == 2 else np.hypot(arc, np.linalg.norm(gap[..., 3:], axis=-1))
        if self.periods is not None:
            gap = gap - self.periods * np.round(gap / self._wraps)
        # NumPy is slow to reduce a short last axis.
        return np.sqrt(sum(np.moveaxis(np.square(gap), -1, 0)))

    def tree(self, positions: np.ndarray) -> "KDTree":
        """Return a k-d tree of positions, to be queried with `embed` and `chord`."""
        from scipy.spatial import KDTree  # Slow to import, and only localisation needs it.

        return KDTree(self.embed(positions), boxsize=self.periods)


def bisect(points: np.ndarray, index: np.ndarray, block: int) -> np.ndarray:
    """Halve the points along their longest side, at a multiple of `block`, and so on."""
    if len(index) <= block:
        return index
    # NumPy is slow to reduce across a short last axis.
    along = points.take(index, 0).T.copy()
    index = index[along[np.ptp(along, axis=1).argmax()].argsort(kind="stable")]
    cut = -(-len(index) // block) // 2 * block
    return np.concatenate([bisect(points, part, block) for part in (index[:cut], index[cut:])])
