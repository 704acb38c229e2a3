"""Localisation: the taper of Gaspari and Cohn (1999), and the sensors near each part of a field."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from scorefilter.errors import InputError, warn
from scorefilter.geometry.base import Geometry
from scorefilter.geometry.metric import Metric
from scorefilter.numerics.chunks import rows_per_chunk
from scorefilter.numerics.memory import total_memory

# Local analyses are solved this share of the radius apart, and interpolated between.
NODE_GAP = 0.5
# Nodes are searched this many at a time, so that a crowd of sensors widens few windows.
SEARCHED = 1024
# A window holds an index and a weight for each of its sensors.
BYTES_A_PAIR = 16
# Below this many bytes, counting would cost moving sensors time at every step for nothing.
ALWAYS_FITS = 2**28


def taper(distance: np.ndarray, radius: float) -> np.ndarray:
    """Return the Gaspari–Cohn weight: 1 at distance 0, 0.21 at `radius`, 0 from twice that."""
    r = np.minimum(distance / radius, 2)
    near = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    far = 4 - 2 / (3 * r.clip(min=1)) + r * (-5 + r * (5 / 3 + r * (5 / 8 + r * (r / 12 - 0.5))))
    return np.where(r <= 1, near, np.where(r < 2, far, 0)).clip(min=0)


def warn_if_short(radius: float, geometry: Geometry | None) -> None:
    """Warn of a taper that ends before the next cell, as one meant in cells does on a map in km."""
    if geometry is not None and 2 * radius < geometry.resolution:
        warn(
            f"radius={radius:g} is in the geometry's units, in which cells are about "
            f"{geometry.resolution:g} apart. A reading then reaches no other cell, and one between "
            f"cells may reach none. Give a longer radius, such as {3 * geometry.resolution:g}."
        )


@dataclass(frozen=True)
class Window:
    """A batch of nodes, at each of which a local analysis is solved.

    Attributes:
        sensors: (nodes, near) the sensors near each node, padded with some of weight zero.
        root_weight: (nodes, near) the square root of their taper.
        variables: (nodes, patch) the variables that the node's analysis moves.
        share: (nodes, patch) its weight in each of them. A variable's shares sum to 1.
    """

    sensors: Tensor
    root_weight: Tensor
    variables: Tensor
    share: Tensor


class Neighbours:
    """Finds the sensors that a taper reaches from any node. A position with a NaN is nowhere."""

    def __init__(
        self, metric: Metric, positions: np.ndarray, radius: float, among: np.ndarray | None = None
    ) -> None:
        """Search the sensors at `positions` (sensors, axes), or only those numbered in `among`."""
        self.metric, self.positions, self.radius = metric, positions, radius
        self.placed = np.flatnonzero(~np.isnan(positions).any(1)) if among is None else among
        self._tree = metric.tree(positions[self.placed])
        self._reach = metric.chord(2 * radius)

    def counts(self, nodes: np.ndarray) -> np.ndarray:
        """Return how many sensors each of the nodes (count, axes) sees."""
        centres = self.metric.embed(nodes)
        return self._tree.query_ball_point(centres, self._reach, return_length=True)

    def nearest_first(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a `Window`'s sensors and root weights, each row sorted by distance."""
        centres, ranks = self.metric.embed(nodes), range(1, max(1, self.counts(nodes).max()) + 1)
        found = self._tree.query(centres, ranks, distance_upper_bound=self._reach)[1]
        return self._weighted(nodes, found)

    def in_any_order(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the same unsorted, which among thousands of sensors takes a third of the time."""
        pairs = self.metric.tree(nodes).sparse_distance_matrix(
            self._tree, self._reach, output_type="ndarray"
        )
        counts = np.bincount(pairs["i"], minlength=len(nodes))
        found = np.full((len(nodes), max(1, counts.max())), len(self.placed))
        by_node = pairs["i"].astype(np.min_scalar_type(len(nodes))).argsort(kind="stable")
        held = np.arange(found.shape[1]) < counts[:, None]
        found[held] = pairs["j"].take(by_node)
        if self.metric.sphere:  # The tree has measured chords.
            return self._weighted(nodes, found)
        root_weight = np.zeros(found.shape)
        root_weight[held] = np.sqrt(taper(pairs["v"].take(by_node), self.radius))
        return self.placed.take(found, mode="wrap"), root_weight

    def _weighted(self, nodes: np.ndarray, found: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Take (nodes, near) rows of the tree, padded with the row after its last."""
        near = self.placed.take(found, mode="wrap")
        distance = self.metric.distance(self.positions.take(near, 0), nodes[:, None])
        return near, np.sqrt(taper(distance, self.radius)) * (found < len(self.placed))


class Windows:
    """The sensors near every node of a geometry, found at a cost linear in the number of both."""

    def __init__(
        self,
        geometry: Geometry,
        positions: np.ndarray,
        radius: float,
        device: torch.device,
        gap: float = NODE_GAP,
    ) -> None:
        """Find the windows of sensors at `positions` (sensors, axes), where NaN is nowhere."""
        neighbours = Neighbours(geometry, positions, radius)
        nodes, cells, shares = geometry.nodes(gap * radius)
        if BYTES_A_PAIR * len(nodes) * len(neighbours.placed) > ALWAYS_FITS:
            # A few nodes show how full the windows are, long before memory would run out.
            crowd = neighbours.counts(nodes[:: max(1, len(nodes) // 256)]).mean()
            _require_room(radius, len(nodes), crowd)
        fields = geometry.cells * np.arange(geometry.layers)[:, None]
        self._batches: list[Window] = []
        self._cut: dict[int, list[Window]] = {}
        for start in range(0, len(nodes), SEARCHED):
            rows = slice(start, start + SEARCHED)
            near, root_weight = neighbours.nearest_first(nodes[rows])
            parts = (
                near,
                root_weight,
                (cells[rows, None] + fields).reshape(len(near), -1),
                np.tile(shares[rows], geometry.layers),
            )
            self._batches.append(Window(*(torch.from_numpy(part).to(device) for part in parts)))

    def batches(self, samples: int) -> Iterator[Window]:
        """Yield every node, in batches whose work on this many samples fits the cache."""
        if samples not in self._cut:
            self._cut[samples] = [part for batch in self._batches for part in _cut(batch, samples)]
        return iter(self._cut[samples])


def _require_room(radius: float, nodes: int, crowd: float) -> None:
    needed, memory = BYTES_A_PAIR * nodes * crowd, total_memory()
    if needed > memory:
        raise InputError(
            f"radius={radius:g} reaches about {crowd:,.0f} readings from each of {nodes:,} places, "
            f"which would take {needed / 1e9:,.0f} GB of this machine's {memory / 1e9:,.0f}. "
            "The radius is in the geometry's units. Give a shorter one, or use enkf without one."
        )


def _cut(batch: Window, samples: int) -> Iterator[Window]:
    columns = max(batch.sensors.shape[1], batch.variables.shape[1]) * samples
    rows = rows_per_chunk(columns, batch.sensors.device)
    for parts in zip(*(part.split(rows) for part in vars(batch).values()), strict=True):
        yield Window(*parts)
