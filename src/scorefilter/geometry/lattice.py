"""Staggered fields on one logically rectangular grid: its canvas, and its nodes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scorefilter.geometry.base import Geometry
from scorefilter.geometry.canvas import Canvas
from scorefilter.geometry.field import Field, Span
from scorefilter.geometry.grid import knots_of
from scorefilter.geometry.interpolation import Corners, between, product, stacked
from scorefilter.geometry.locators import Locator, Scattered

# Fields share a grid if their cells keep this close to a fixed offset from each other, in cells.
DRIFT = 0.25


@dataclass(frozen=True)
class Sheet:
    """The horizontal cells of a field. `coordinates` is (*shape, axes)."""

    locators: Sequence[Locator]
    axes: list[str]
    shape: tuple[int, ...]
    periodic: tuple[bool, ...]
    coordinates: np.ndarray

    @classmethod
    def of(cls, field: Field) -> "Sheet":
        own = field.locators[-field.sheet :]
        coordinates = own[0].coordinates
        if len(own) == 2:
            coordinates = np.stack(
                np.meshgrid(*(f.coordinates[:, 0] for f in own), indexing="ij"), -1
            )
        periodic = tuple(wraps for locator in own for wraps in locator.periodic)
        axes = field.axes[-coordinates.shape[-1] :]
        return cls(own, axes, coordinates.shape[:-1], periodic, coordinates)

    def offset(self, other: "Sheet") -> np.ndarray | None:
        """Return by how many of these cells the other's are staggered, or None if they are not."""
        located = [f for f in self.locators if not isinstance(f, Scattered)]
        if self.axes != other.axes or len(self.shape) != len(other.shape) or not located:
            return None
        if np.abs(np.subtract(self.shape, other.shape)).max() > 2:
            return None
        some = [np.unique(np.linspace(0, n - 1, 5).astype(int)) for n in other.shape]
        cells = np.stack(np.meshgrid(*some, indexing="ij"), -1).reshape(-1, len(some))
        positions = np.nan_to_num(other.coordinates[tuple(cells.T)])
        columns = np.split(positions, len(located), 1)
        gaps = np.hstack([f.fractions(c) for f, c in zip(located, columns, strict=True)]) - cells
        gaps -= np.multiply(self.shape, self.periodic) * np.round(gaps / self.shape)
        gaps = gaps[np.isfinite(gaps).all(1)]
        if any(f.originals is not None for f in located):  # A cell may be found at its copy.
            gaps = gaps[np.abs(gaps).max(1) < 0.5 + DRIFT]
        if not len(gaps):
            return None
        offset = np.round(2 * np.median(gaps, axis=0)) / 2
        return offset if np.abs(gaps - offset).max() <= DRIFT else None


class Stencils(NamedTuple):
    """Nodes at every level of every place. Node (h, v) lies at places[h] + levels[v].

    Attributes:
        columns, layers: For each field, the places that each of its columns interpolates between,
            and the levels that each of its layers does.
    """

    places: np.ndarray
    levels: np.ndarray
    columns: list[Corners]
    layers: list[Corners]


class Lattice:
    """The horizontal grid of the first field among those with most horizontal axes.

    Attributes:
        offsets: How each field is staggered on it, or None unless all of them lie on it.
        steps: For each of its axes, the distances between neighbouring cells.
    """

    def __init__(self, geometry: Geometry, fields: Sequence[Field], axes: Sequence[str]) -> None:
        self.geometry, self.fields, self.sheets = geometry, fields, [*map(Sheet.of, fields)]
        self.main = max(self.sheets, key=lambda sheet: len(sheet.axes))
        self.axes, self.columns = axes, [axes.index(axis) for axis in self.main.axes]
        offsets = [self.main.offset(sheet) for sheet in self.sheets]
        found = [offset for offset in offsets if offset is not None]
        self.offsets = np.array(found) if len(found) == len(offsets) else None
        cells = self._positions(self.main.coordinates)
        self.steps = [
            geometry.distance(np.delete(cells, 0, axis), np.delete(cells, -1, axis))
            for axis in range(len(self.main.shape))
        ]

    def _positions(self, coordinates: np.ndarray) -> np.ndarray:
        positions = np.zeros((*coordinates.shape[:-1], self.geometry.axes))
        positions[..., self.columns] = coordinates
        return positions

    def resolution(self) -> float:
        if isinstance(mesh := self.main.locators[0], Scattered):
            scales = self.geometry.scales
            return mesh.mesh.resolution * (1 if scales is None else scales[self.columns].max())
        usual = [np.median(step[step > 0]) for step in self.steps if (step > 0).any()]
        return float(math.prod(usual) ** (1 / max(1, len(usual))))

    def extent(self) -> tuple[int, int]:
        """Return how many of its columns hold an unmasked cell, and its number of axes."""
        field = next(f for f, own in zip(self.fields, self.sheets, strict=True) if own is self.main)
        return int(field.columns.wet.sum()), len(self.main.axes)

    def canvas(self) -> Canvas:
        """Return each level of each field as a channel. Without one grid, cells are in a row."""
        shapes = np.array([[math.prod(sheet.shape)] for sheet in self.sheets])
        shifts, periodic = np.zeros_like(shapes), tuple[bool, ...]()
        if self.offsets is not None:
            shapes = np.array([s.shape for s in self.sheets])
            shifts = np.floor(self.offsets).astype(int)
            wraps = self.main.periodic & (shapes == self.main.shape).all(0)
            shifts, periodic = shifts - shifts.min(0) * ~wraps, tuple(wraps.tolist())
        shape = tuple((shapes + shifts * np.logical_not(periodic or False)).max(0).tolist())
        layers = []
        for field, own, shift in zip(self.fields, shapes, shifts, strict=True):
            index = field.index.reshape(-1, *own)
            index = np.pad(index, [(0, 0), *((0, n) for n in shape - own)], constant_values=-1)
            layers.append(np.roll(index, shift, tuple(range(1, index.ndim))))
        starts = [part.start for part in self.geometry.slices]
        index = np.concatenate(
            [np.where(a < 0, -1, a + k) for a, k in zip(layers, starts, strict=True)]
        )
        places = np.flatnonzero(index >= 0)
        return Canvas(len(index), shape, periodic, places[np.argsort(index.ravel()[places])])

    @property
    def _regular(self) -> bool:
        return self.offsets is not None and bool(np.isfinite(self.main.coordinates).all())

    def nodes(self, gap: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return `Geometry.nodes`: a coarser grid, or without one grid, every distinct position."""
        geometry = self.geometry
        if not self._regular:
            _, first, node = np.unique(geometry.embed(geometry.coordinates), True, True, axis=0)
            return _patches(geometry.coordinates[first], (node[:, None], np.ones((len(node), 1))))
        places, levels, columns, layers = self.stencils(gap)
        parts = []
        for field, rows, h, v in zip(self.fields, geometry.slices, columns, layers, strict=True):
            layer, column = field.places()
            factors = [(h[0][column], h[1][column]), (v[0][layer], v[1][layer])]
            corners = product(factors, (len(places), len(levels)))
            parts.append((np.arange(rows.start, rows.stop), corners))
        positions = (places[:, None] + levels).reshape(-1, geometry.axes)
        return _patches(positions, stacked(parts, geometry.dim))

    def stencils(self, gap: float) -> Stencils:
        """Return those nodes as a product of places and levels."""
        main, scales = self.main, self.geometry.scales
        assert scales is not None
        flat = np.isin(np.arange(len(scales)), self.columns)
        heights = [self._along(f.layers, f.columns, ~flat) * (scales > 0) for f in self.fields]
        if not self._regular:
            places, columns = _distinct(
                [self._along(f.columns, f.layers, flat) for f in self.fields]
            )
            levels, layers = _distinct(heights)
            return Stencils(places, levels, columns, layers)
        knots = [
            knots_of(size, wraps, gap, step.max(initial=0))[0]
            for size, wraps, step in zip(main.shape, main.periodic, self.steps, strict=True)
        ]
        shape = [len(k) - wraps for k, wraps in zip(knots, main.periodic, strict=True)]
        places = self._positions(
            main.coordinates[np.ix_(*(k[:n] for k, n in zip(knots, shape, strict=True)))]
        )
        assert self.offsets is not None
        columns = []
        for field, offset in zip(self.fields, self.offsets, strict=True):
            along = zip(field.columns.cells, offset, knots, main.periodic, strict=True)
            columns.append(product([_among(c + by, k, wraps) for c, by, k, wraps in along], shape))
        wet = np.concatenate([z[f.layers.wet] for z, f in zip(heights, self.fields, strict=True)])
        ticks = [
            _thinned(np.unique(z), gap / (scale or 1))
            for z, scale in zip(wet.T, scales, strict=True)
        ]
        levels = np.stack(np.meshgrid(*ticks, indexing="ij"), -1).reshape(-1, len(scales))
        varying = [axis for axis, own in enumerate(ticks) if len(own) > 1]
        layers = [
            product(
                [_among(z[:, a], ticks[a], False) for a in varying],
                [len(ticks[a]) for a in varying],
            )
            if varying
            else (np.zeros((len(z), 1), int), np.ones((len(z), 1)))
            for z in heights
        ]
        return Stencils(places.reshape(-1, len(scales)), levels, columns, layers)

    def _along(self, span: Span, other: Span, lacking: np.ndarray) -> np.ndarray:
        """Return a span's share of its cells' positions, with the surface along `lacking` axes."""
        positions = np.tile(self.geometry.surface * lacking, (len(span.wet), 1))
        positions[:, [*map(self.axes.index, other.axes)]] = 0
        positions[:, [*map(self.axes.index, span.axes)]] = np.nan_to_num(span.positions)
        return positions


def _distinct(groups: list[np.ndarray]) -> tuple[np.ndarray, list[Corners]]:
    """Return the different positions in several groups, and which of them each of theirs is."""
    positions, which = np.unique(np.concatenate(groups), return_inverse=True, axis=0)
    own = np.split(which.reshape(-1, 1), np.cumsum([*map(len, groups)])[:-1])
    return positions, [(cells, np.ones(cells.shape)) for cells in own]


def _among(x: np.ndarray, knots: np.ndarray, periodic: bool) -> Corners:
    """Interpolate between knots, the last of which is the first again if `periodic`."""
    place = np.interp(x % knots[-1] if periodic else x, knots, np.arange(len(knots)))
    return between(place, len(knots) - periodic, periodic)


def _thinned(levels: np.ndarray, gap: float) -> np.ndarray:
    """Return some of the levels, with the first and last, leaving none out of a longer gap."""
    kept = [0]
    for k in range(1, len(levels)):
        if k == len(levels) - 1 or levels[k + 1] - levels[kept[-1]] > gap:
            kept.append(k)
    return levels[kept]


def _patches(positions: np.ndarray, corners: Corners) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Turn each variable's nodes into each node's variables. Nodes that serve none are dropped."""
    variables, corner = np.nonzero(corners[1])
    nodes, weights = (values[variables, corner] for values in corners)
    order = np.argsort(nodes, kind="stable")
    used, first, counts = np.unique(nodes[order], return_index=True, return_counts=True)
    slots = np.arange(counts.max())
    picks = order[first[:, None] + np.minimum(slots, counts[:, None] - 1)]
    return positions[used], variables[picks], weights[picks] * (slots < counts[:, None])
