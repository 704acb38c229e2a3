"""Finding positions among the cells of a line, a curvilinear grid or a mesh.

Each locator has the `shape` of its cells, says which of those axes are `periodic`, and gives their
`coordinates` (*shape, axes). Its `factors` interpolate to positions (count, axes), one an axis.
Where some cells repeat others, `originals` (*shape) has the flat number of the cell that each is.
"""

import itertools
from functools import cached_property, reduce
from typing import Any

import numpy as np

from scorefilter.errors import InputError
from scorefilter.geometry.interpolation import Corners, between
from scorefilter.geometry.mesh import Mesh
from scorefilter.geometry.sphere import on_sphere

# A position this share of a cell beyond an edge has only been rounded, as to single precision.
ROUNDING = 1e-3
# A circle of latitude bulges out of the straight edges between cells on it, by less than this.
BULGE = 0.05
# An axis closes on itself if the gap across its ends is under this many of its other gaps.
SEAM = 1.5
# A global grid repeats at most this many rows or columns along an edge.
HALO = 4
NEWTON_STEPS = 12
# On a grid that repeats cells, a position is sought from up to this many of the nearest.
STARTS = 12


class Line:
    """Cells along one axis, at any spacing, in increasing order.

    Attributes:
        order: Each cell's place among the values given.
        period: The length after which the axis repeats, or 0.
        layer: If it reaches up to a surface at 0, how far from that a lone level may be. Else 0.
    """

    def __init__(self, values: np.ndarray, periodic: bool, longitude: bool, layer: float) -> None:
        self.longitude, self.layer, size = longitude, layer, len(values)
        self.originals = None
        if longitude and np.ptp(values) > 360 - ROUNDING * 360 / size:
            # It overlaps itself, and so has no gap to wrap across.
            periodic = False
            self.originals = _originals(on_sphere(np.sort(values)[:, None] * [0, 1]))
        elif longitude and np.ptp(values) > 180:
            # The region begins after its widest gap, wherever the date line is.
            around = np.sort(values % 360)
            gaps = np.diff(around, append=around[0] + 360)
            periodic = periodic or (size > 2 and gaps.max() < SEAM * np.sort(gaps)[-2])
            if not periodic:
                first = around[(gaps.argmax() + 1) % size]
                values = first + (values % 360 - first) % 360
        self.order = np.argsort(values, kind="stable")
        self.ticks = values[self.order]
        self.period = 0.0
        if periodic and size > 1:
            self.period = 360.0 if longitude else float(np.ptp(values)) * size / (size - 1)
        self.shape, self.periodic = (size,), (self.period > 0,)
        self.coordinates = self.ticks[:, None]

    def fractions(self, positions: np.ndarray) -> np.ndarray:
        """Return (count, 1) fractional cell numbers, which are NaN outside."""
        x, ticks = positions[:, 0], self.ticks
        gaps: Any = np.diff(ticks) if len(ticks) > 1 else np.abs(ticks) / 100
        low, high = ticks[0] - ROUNDING * gaps[0], ticks[-1] + ROUNDING * gaps[-1]
        if self.period:
            ticks = np.append(ticks, ticks[0] + self.period)
            x, high = ticks[0] + (x - ticks[0]) % self.period, np.inf
        elif self.longitude:
            x = low + (x - low) % 360
        elif self.layer:
            # The level next to the surface, at 0, stands for the layer up to it.
            gaps = gaps if len(ticks) > 1 else [self.layer]
            low = min(low, 0) if ticks[0] <= gaps[0] else low
            high = max(high, 0) if -ticks[-1] <= gaps[-1] else high
        place = np.interp(x, ticks, np.arange(len(ticks)))
        return np.where((low <= x) & (x <= high), place, np.nan)[:, None]

    def factors(self, positions: np.ndarray) -> list[Corners]:
        return [between(self.fractions(positions)[:, 0], len(self.ticks), self.period > 0)]


class Curved:
    """A logically rectangular grid, with two coordinates in each cell."""

    def __init__(self, coordinates: np.ndarray, sphere: bool, periodic: tuple[bool, ...]) -> None:
        self.coordinates, self.sphere, self.shape = coordinates, sphere, coordinates.shape[:2]
        self._points = on_sphere(coordinates) if sphere else coordinates
        self._points = _continued(self._points)
        self.originals = _originals(self._points)
        closed, overlaps = (np.array([test(0), test(1)]) for test in (self._closes, self._overlaps))
        # A grid that overlaps itself has no gap to wrap across.
        self.periodic = tuple((closed & ~overlaps).tolist())
        if any(np.greater(periodic, closed | overlaps)):
            raise InputError(
                "periodic names a dimension of a curved grid whose two ends are not next to each "
                "other. Leave it out, or give that dimension a coordinate of its own."
            )

    def _closes(self, axis: int) -> bool:
        rows = np.moveaxis(self._points, axis, 0)
        seam, step = (np.linalg.norm(rows[0] - rows[k], axis=-1) for k in (-1, 1))
        return len(rows) > 3 and bool(
            np.isfinite(seam).any() and not (seam > SEAM * step + 1e-6).any()
        )

    def _overlaps(self, axis: int) -> bool:
        """Return whether most of the first row along an axis is there again near its other end."""
        if self.originals is None:
            return False
        rows = np.moveaxis(self.originals, axis, 0)
        return any((rows[0] == row).mean() > 0.5 for row in rows[2:][-2 * HALO :])

    @cached_property
    def _tree(self) -> tuple[Any, np.ndarray]:
        from scipy.spatial import KDTree

        known = np.isfinite(self._points).all(-1)
        return KDTree(self._points[known]), np.argwhere(known)

    def fractions(self, positions: np.ndarray) -> np.ndarray:
        """Return (count, 2) fractional cell numbers, by Newton's method on the bilinear map.

        It starts at the nearest cell, and walks from cell to cell where the grid is skewed.
        """
        target = on_sphere(positions) if self.sphere else positions
        tree, cells = self._tree
        # From a cell on the edge the walk may leave the grid, where from its copy it does not.
        starts = 1 if self.originals is None else min(STARTS, len(cells))
        found = np.full((len(positions), 2), np.nan)
        for near in tree.query(target, range(1, starts + 1))[1].T:
            if (lost := np.isnan(found[:, 0])).any():
                found[lost] = self._walked(positions[lost], target[lost], cells[near[lost]])
        return found

    def _walked(self, positions: np.ndarray, target: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Return `fractions` of positions that are embedded as `target`, from a cell for each."""
        place = start.astype(float)
        last = np.subtract(self.shape, 1)
        frame = np.broadcast_to(np.eye(2), (len(target), 2, 2))
        if self.sphere:  # The misfit is measured towards the local north and east.
            east = np.stack([0 * positions[:, 1], positions[:, 1] + 90], 1)
            frame = np.stack([on_sphere(positions + np.array([90, 0])), on_sphere(east)], 1)
        for _ in range(NEWTON_STEPS):
            corner = np.floor(place)
            corner = np.where(self.periodic, corner, corner.clip(0, last - 1)).astype(int)
            (i, j), (s, t) = corner.T, (place - corner).T[..., None]
            a, b, c, d = (
                np.einsum("nij,nj->ni", frame, self._cell(i + di, j + dj) - target)
                for di, dj in ((0, 0), (1, 0), (0, 1), (1, 1))
            )
            twist = a - b - c + d
            miss = a + s * (b - a) + t * (c - a) + s * t * twist
            along = b - a + t * twist
            across = c - a + s * twist
            with np.errstate(all="ignore"):
                step = np.stack([_cross(miss, across), _cross(along, miss)], 1)
                step /= _cross(along, across)[:, None]
            place -= np.nan_to_num(step).clip(-2, 2)
            if not (np.abs(step) > 1e-9).any():
                break
        inside = (np.abs(step) < 1e-6) & (
            self.periodic | (np.abs(2 * place - last) <= last + 2 * BULGE)
        )
        if self.sphere:  # The far side of the Earth has the same local north and east.
            inside &= (self._cell(i, j) * target).sum(1, keepdims=True) > 0
        place = np.where(self.periodic, place.round(9), place.round(9).clip(0, last))
        return np.where(inside.all(1, keepdims=True), place, np.nan)

    def _cell(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return self._points[i % self.shape[0], j % self.shape[1]]

    def factors(self, positions: np.ndarray) -> list[Corners]:
        return [*map(between, self.fractions(positions).T, self.shape, self.periodic)]


def _originals(points: np.ndarray) -> np.ndarray | None:
    """Return `originals` for points (*shape, any), or None if none near an edge repeats another.

    Of several cells in one place, the original is the one farthest from the edges.
    """
    from scipy.spatial import KDTree

    shape = points.shape[:-1]
    from_edge = [np.minimum(i, i[::-1]) for i in map(np.arange, shape)]
    inwards = reduce(np.minimum, np.ix_(*from_edge)).ravel()
    flat = points.reshape(len(inwards), -1)
    band = np.flatnonzero((inwards < 2 * HALO) & np.isfinite(flat).all(1))
    band = band[np.argsort(-inwards[band], kind="stable")]
    if len(band) < 4:
        return None
    gaps, near = KDTree(flat[band]).query(flat[band], 4)
    together = gaps < ROUNDING * np.median(gaps[:, -1])
    if not together[:, 1].any():
        return None
    found = np.arange(len(flat))
    found[band] = band[np.where(together, near, near[:, :1]).min(1)]
    return found.reshape(shape)


def _continued(points: np.ndarray) -> np.ndarray:
    """Extrapolate (rows, columns, any) one cell into where land was given no coordinates."""
    for axis, side in itertools.product(range(2), (1, -1)) if np.isnan(points).any() else ():
        rows = np.moveaxis(points := points.copy(), axis, 0)[::side]
        rows[2:] = np.where(np.isnan(rows[2:]), 2 * rows[1:-1] - rows[:-2], rows[2:])
    return points


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]


class Scattered:
    """The points of a mesh, in a row."""

    originals = None

    def __init__(self, coordinates: np.ndarray, sphere: bool) -> None:
        self.coordinates, self.shape, self.periodic = coordinates, (len(coordinates),), (False,)
        self._known = np.flatnonzero(np.isfinite(coordinates).all(1))
        self.mesh = Mesh(coordinates[self._known], sphere)

    def factors(self, positions: np.ndarray) -> list[Corners]:
        cells, weights = self.mesh.weights(positions)
        return [(self._known[cells], weights)]


Locator = Line | Curved | Scattered
