"""Regular grids."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from scorefilter.errors import InputError
from scorefilter.geometry.base import Geometry
from scorefilter.numerics import checks

if TYPE_CHECKING:
    from scipy.spatial import KDTree

# Nodes are at most this many cells apart, since their solves are then a small part of the cost.
MAX_STRIDE = 8
# A position this share of a cell beyond a wall has only been rounded.
ROUNDING = 1e-6


class Grid(Geometry):
    """A regular grid of one to three axes, on which cell i of an axis lies at i·spacing.

    The state stays flat, in C order over (field, *shape): `x.reshape(-1, fields, *shape)`.

    Args:
        shape: The number of cells along each axis.
        fields: The number of quantities in each cell.
        periodic: Whether an axis wraps round or ends in walls; one value, or one an axis.
        spacing: The distance between neighbouring cells; one value, or one an axis.
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        fields: int = 1,
        periodic: bool | Sequence[bool] = False,
        spacing: float | Sequence[float] = 1,
    ) -> None:
        self.axes = np.size(shape)
        if not 1 <= self.axes <= 3:
            raise InputError(f"A Grid has one to three axes, so its shape cannot be {shape!r}.")
        self.shape = tuple(checks.whole("shape", n) for n in self._each("shape", shape))
        self.fields = checks.whole("fields", fields)
        self.periodic = tuple(checks.flag("periodic", p) for p in self._each("periodic", periodic))
        self.spacing = tuple(
            checks.number("spacing", h, 0, strict=True) for h in self._each("spacing", spacing)
        )
        self.cells = math.prod(self.shape)

    def _each(self, name: str, value: Any) -> list[Any]:
        values = np.ravel(value).tolist()
        if len(values) not in (1, self.axes):
            raise InputError(f"{name} must be one value or {self.axes}, one an axis, not {value}.")
        return values * (self.axes // len(values))

    def __repr__(self) -> str:
        return f"Grid({self.shape}, {self.fields}, {self.periodic}, {self.spacing})"

    @cached_property
    def coordinates(self) -> np.ndarray:
        return np.indices(self.shape).reshape(self.axes, -1).T * np.array(self.spacing)

    @property
    def resolution(self) -> float:
        return math.prod(self.spacing) ** (1 / self.axes)

    @cached_property
    def _lengths(self) -> np.ndarray:
        return np.multiply(self.shape, self.spacing)

    def distance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        gap = a - b
        gap = gap - self._lengths * np.round(gap / self._lengths) * self.periodic
        return np.sqrt(np.square(gap).sum(-1))

    def outside(self, positions: np.ndarray) -> np.ndarray:
        place = positions / self.spacing
        beyond = (place < -ROUNDING) | (place > np.subtract(self.shape, 1 - ROUNDING))
        return ((beyond & np.logical_not(self.periodic)) | np.isinf(place)).any(1)

    def describe(self) -> str:
        return " by ".join(
            "a periodic axis" if wraps else f"0 to {(n - 1) * h:g}"
            for n, h, wraps in zip(self.shape, self.spacing, self.periodic, strict=True)
        )

    def embed(self, positions: np.ndarray) -> np.ndarray:
        # Twice, because the remainder of a tiny negative number rounds to the length itself.
        wrapped = positions % self._lengths % self._lengths
        return np.where(self.periodic, wrapped, positions.clip(min=0))

    def tree(self, positions: np.ndarray) -> "KDTree":
        from scipy.spatial import KDTree

        # A box of three times its length keeps a walled axis from wrapping.
        return KDTree(self.embed(positions), boxsize=self._lengths * np.where(self.periodic, 1, 3))

    def index(self, axis: int, cells: np.ndarray) -> np.ndarray:
        """Return cell numbers along an axis, wrapped round it or stopped at its walls."""
        size = self.shape[axis]
        return cells % size if self.periodic[axis] else cells.clip(0, size - 1)

    def interpolation(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cells, weights = np.zeros((len(positions), 1), int), np.ones((len(positions), 1))
        for axis, place in enumerate((self.embed(positions) / self.spacing).T):
            below = np.floor(place)
            pair = self.index(axis, below.astype(int)[:, None] + [0, 1])
            share = np.stack([1 - (place - below), place - below], 1)
            cells = (cells[..., None] * self.shape[axis] + pair[:, None]).reshape(len(pair), -1)
            weights = (weights[..., None] * share[:, None]).reshape(len(pair), -1)
        return cells, weights

    def nodes(self, gap: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a coarser grid, whose analyses are interpolated linearly (Yang et al. 2009)."""
        cells, shares, places = np.zeros((1, 1), int), np.ones((1, 1)), []
        for axis, size in enumerate(self.shape):
            stride = max(1, min(MAX_STRIDE, int(gap / self.spacing[axis])))
            span = size if self.periodic[axis] else size - 1
            count = math.ceil(span / stride)
            knots = np.linspace(0, span, count + 1).round().astype(int)
            before, after = np.diff(knots, prepend=-1), np.diff(knots, append=span + 1)
            if self.periodic[axis]:
                knots, before, after = knots[:-1], np.roll(after[:-1], 1), after[:-1]
            offsets = np.arange(1 - stride, stride)
            hat = 1 - np.maximum(-offsets / before[:, None], offsets / after[:, None])
            near = self.index(axis, knots[:, None] + offsets)
            rows = len(cells) * len(knots)
            cells = (cells[:, None, :, None] * size + near[:, None]).reshape(rows, -1)
            shares = (shares[:, None, :, None] * hat.clip(min=0)[:, None]).reshape(rows, -1)
            places.append(knots * self.spacing[axis])
        positions = np.stack(np.meshgrid(*places, indexing="ij"), -1).reshape(-1, self.axes)
        return positions, cells, shares
