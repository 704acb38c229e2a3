"""What filters may ask of any geometry."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from scorefilter.errors import InputError
from scorefilter.geometry.canvas import Canvas
from scorefilter.geometry.interpolation import Corners
from scorefilter.geometry.metric import Metric, bisect
from scorefilter.netcdf.units import Measure


class Geometry(Metric, ABC):
    """Where the variables are. Variable v lies in cell v mod `cells`, and fields follow each other.

    Positions are (count, axes) arrays.

    Attributes:
        axis_names: For each axis, what a table may call it, the usual name first.
        labelled: Whether those names say what the axes are, and do not only number them.
    """

    fields: int
    cells: int
    axis_names: tuple[tuple[str, ...], ...]
    labelled = True

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self.fields * self.cells

    @property
    def layers(self) -> int:
        """The number of variables in each cell."""
        return self.dim // self.cells

    @property
    def names(self) -> tuple[str, ...]:
        """What each field is called."""
        return tuple(map(str, range(self.fields)))

    @property
    def units(self) -> tuple[str, ...]:
        """The units of each field, which are empty where none are stated."""
        return ("",) * self.fields

    def along(self, axis: int, values: np.ndarray, given: Measure, source: str) -> np.ndarray:
        """Return positions along an axis in its own units, from those that `source` declares."""
        own = Measure(units="degree" if self.sphere and axis < 2 else "")
        return given.into(own, f"{given.name} in {source}")(values)

    def advice(self, column: str) -> str:
        """Return what to do about records that lack this column of positions."""
        return f"Add it, or name it as in columns={{'{column}': 'NAME'}}."

    @property
    def slices(self) -> list[slice]:
        """The variables of each field, which are in the same units."""
        return [slice(f * self.cells, (f + 1) * self.cells) for f in range(self.fields)]

    def field_of(self, variables: np.ndarray) -> np.ndarray:
        """Return the field that each of these variables belongs to."""
        return np.searchsorted([part.stop for part in self.slices], variables, "right")

    @property
    @abstractmethod
    def coordinates(self) -> np.ndarray:
        """(cells, axes) the position of each cell."""

    @property
    @abstractmethod
    def resolution(self) -> float:
        """The typical distance between neighbouring cells."""

    @property
    def extent(self) -> tuple[int, int]:
        """How many cells lie side by side at that distance, and along how many axes."""
        return self.cells, self.axes

    @cached_property
    def canvas(self) -> Canvas:
        """The state as a network sees it."""
        return Canvas(self.fields, (self.cells,), ())

    @abstractmethod
    def outside(self, positions: np.ndarray) -> np.ndarray:
        """Return (count,) which positions are outside the domain."""

    @abstractmethod
    def footprints(self, positions: np.ndarray, fields: np.ndarray) -> Corners:
        """Return the variables from which each of `fields` (count,) is interpolated at a position.

        The weights are NaN for a position that no cells of its field surround.
        """

    @abstractmethod
    def describe(self) -> str:
        """Return the domain's extent in words, for messages."""

    def completed(self, positions: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """Return the positions, with each coordinate that its field lacks set to the field's."""
        return positions

    @cached_property
    def surface(self) -> np.ndarray:
        """(axes,) where a field lies along an axis that it lacks."""
        return np.zeros(self.axes)

    def upright(self) -> np.ndarray:
        """Return (axes,) which axes are vertical."""
        return np.zeros(self.axes, bool)

    def columns(self, positions: np.ndarray) -> np.ndarray:
        """Return the positions moved to one level, so that those of a profile coincide."""
        upright = self.upright()
        return positions if upright.all() else np.where(upright, 0, positions)

    def nodes(self, gap: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return where to solve local analyses, if they may be up to `gap` apart.

        Returns:
            The nodes' positions (nodes, axes); the cells that each serves (nodes, patch); and its
            share in each of those. A cell's shares sum to 1.
        """
        own = np.arange(self.cells)[:, None]
        return self.coordinates, own, np.ones(own.shape)

    def compact_order(self, block: int) -> np.ndarray | None:
        """Return the variables in an order where each run of `block` lies close together.

        None stands for the state's own order.
        """
        if block not in self._orders:
            points = np.tile(self.embed(self.coordinates), (self.layers, 1))
            order = bisect(points, np.arange(self.dim), block)
            self._orders[block] = None if (np.diff(order) == 1).all() else order
        return self._orders[block]

    @cached_property
    def _orders(self) -> dict[int, np.ndarray | None]:
        return {}

    def positions(self, name: str, value: Any) -> np.ndarray:
        """Return a setting as (count, axes) positions. Labelled columns are taken by name."""
        labels = labels_of(value)
        found = [
            next((labels[n.casefold()] for n in names if n.casefold() in labels), None)
            for names in self.axis_names
        ]
        needed = [label for label, up in zip(found, self.upright(), strict=True) if not up]
        if self.labelled and any(label is not None for label in found):
            if None not in needed:
                given = as_positions(name, {k: value[k] for k in found if k is not None}, None)
                positions = np.full((len(given), self.axes), np.nan)
                positions[:, [label is not None for label in found]] = given
                for axis, label in enumerate(found):
                    if label is not None:
                        measure = Measure.of(label, getattr(value[label], "attrs", {}))
                        positions[:, axis] = self.along(axis, positions[:, axis], measure, name)
                return positions
            if any(label not in (None, own) for label, own in zip(found, labels.values())):  # noqa: B905
                wanted = ", ".join(names[0] for names in self.axis_names)
                raise InputError(
                    f"{name} has the columns {', '.join(map(str, labels.values()))!s:.80}, but the "
                    f"geometry's axes are {wanted}. Name them so, or give an array in that order."
                )
        return as_positions(name, value, self.axes)


def labels_of(value: Any) -> dict[str, Any]:
    """Return the columns of a DataFrame, Dataset or dictionary, by their names in lower case."""
    names = getattr(getattr(value, "dtype", None), "names", None) or ()
    if hasattr(value, "keys") and getattr(value, "ndim", 2) > 1:
        names = getattr(value, "variables", value).keys()
    return {str(name).strip().casefold(): name for name in names}


def as_positions(name: str, value: Any, axes: int | None) -> np.ndarray:
    """Return a setting as (count, axes) positions. Along one axis, a flat list will do."""
    try:
        if isinstance(value, dict):
            value = np.column_stack(np.broadcast_arrays(*map(np.ravel, value.values())))
        positions = np.array(value.numpy(force=True) if hasattr(value, "detach") else value, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers, one row a point, not {value!r:.60}.") from None
    if positions.ndim == 1 and axes in (None, 1):
        positions = positions[:, None]
    if positions.ndim != 2 or not positions.size or axes not in (None, positions.shape[1]):
        raise InputError(
            f"{name} must have shape (count, {axes or 'axes'}), one row a position, "
            f"but has {positions.shape}."
        )
    return positions
