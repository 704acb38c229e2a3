"""The state cut into tiles, and the tasks that carry a member's fields into them and back.

Tasks exchange arrays as files in one folder. Each file has one writer, as a cluster needs.
"""

import errno
import math
import pickle
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from scorefilter.geometry.fields import Fields
from scorefilter.geometry.interpolation import Corners
from scorefilter.geometry.lattice import Stencils
from scorefilter.geometry.metric import bisect
from scorefilter.offline.members import Member
from scorefilter.offline.outline import Outline, Trace

# A tile holds about this many numbers: those of all its members, and its nodes' transforms.
TILE_VALUES = 2**24
# An executor gets at least this many tiles to share out.
LEAST_TILES = 8


@dataclass(frozen=True)
class Tiles:
    """A member as one vector: tile after tile, and in each the fields as (layers, columns).

    Attributes:
        shapes, orders: Each field's shape, and its dimensions with those of the layers first.
        columns: For each tile and field, its columns. Those that are wholly masked are in none.
        starts: (tiles, fields + 1) where each of those begins in the vector, and the tile ends.
    """

    shapes: list[tuple[int, ...]]
    orders: list[tuple[int, ...]]
    layers: list[int]
    columns: list[list[np.ndarray]]
    starts: np.ndarray

    @classmethod
    def of(cls, geometry: Fields, stencils: Stencils, members: int, least: int) -> "Tiles":
        """Cut the fields into at least so many compact tiles."""
        parts = geometry.parts
        wet = [np.flatnonzero(field.columns.wet) for field in parts]
        layers = [len(field.layers.wet) for field in parts]
        values = members * sum(len(own) * n for own, n in zip(wet, layers, strict=True))
        values += len(stencils.places) * len(stencils.levels) * members**2
        home = np.concatenate(
            [h[own, 0] for (h, _), own in zip(stencils.columns, wet, strict=True)]
        )
        block = math.ceil(len(home) / max(least, math.ceil(values / TILE_VALUES)))
        tile = np.empty(len(home), int)
        order = bisect(geometry.embed(stencils.places)[home], np.arange(len(home)), block)
        tile[order] = np.arange(len(home)) // block
        by_field = np.split(tile, np.cumsum([*map(len, wet)])[:-1])
        columns = [
            [own[its == k] for own, its in zip(wet, by_field, strict=True)]
            for k in range(tile.max() + 1)
        ]
        sizes = np.array([[*map(len, own)] for own in columns]) * layers
        ends = sizes.cumsum().reshape(sizes.shape)
        return cls(
            [field.wet.shape for field in parts],
            [(*field.layers.dims, *field.columns.dims) for field in parts],
            layers,
            columns,
            np.column_stack([ends - sizes, ends[:, -1]]),
        )

    def located(self, geometry: Fields, variables: np.ndarray) -> np.ndarray:
        """Return where some variables of the state are in the vector."""
        found, owner = np.empty_like(variables), geometry.field_of(variables)
        for k, (field, rows) in enumerate(zip(geometry.parts, geometry.slices, strict=True)):
            first, stride = np.zeros((2, len(field.columns.wet)), int)
            for own, starts in zip(self.columns, self.starts, strict=True):
                first[own[k]], stride[own[k]] = starts[k] + np.arange(len(own[k])), len(own[k])
            layer, column = field.places(variables[owner == k] - rows.start)
            found[owner == k] = first[column] + layer * stride[column]
        return found

    def vector(self, fields: list[np.ndarray]) -> np.ndarray:
        """Return a member's fields as the vector."""
        found = np.empty(self.starts[-1, -1], np.result_type(*fields))
        for k, values in enumerate(fields):
            flat = np.ascontiguousarray(values.transpose(self.orders[k]), found.dtype)
            flat = flat.reshape(self.layers[k], -1)
            for own, starts in zip(self.columns, self.starts, strict=True):
                block = found[starts[k] : starts[k + 1]].reshape(self.layers[k], -1)
                # Only with a mode that checks nothing does `take` write in place.
                flat.take(own[k], 1, out=block, mode="clip")
        return found

    def fields(self, pieces: list[np.ndarray]) -> list[np.ndarray]:
        """Undo `vector`, given each tile's piece of it, with NaN in the columns left out."""
        found, starts = [], self.starts - self.starts[:, :1]
        for k, (shape, order) in enumerate(zip(self.shapes, self.orders, strict=True)):
            blocks = [
                piece[own[k] : own[k + 1]].reshape(self.layers[k], -1)
                for piece, own in zip(pieces, starts, strict=True)
            ]
            blocks.append(np.full((self.layers[k], 1), np.nan, pieces[0].dtype))
            held = np.concatenate([own[k] for own in self.columns])
            place = np.full(math.prod(shape) // self.layers[k], len(held))
            place[held] = np.arange(len(held))
            flat = np.concatenate(blocks, 1).take(place, 1)
            found.append(flat.reshape([shape[d] for d in order]).transpose(np.argsort(order)))
        return found


@dataclass(frozen=True)
class Plan:
    """What the tasks of one analysis share.

    Attributes:
        footprints: The places in the vector that each record reads, and their weights.
        bounded: Whether the folder has the vectors `low` and `high`.
    """

    outline: Outline
    tiles: Tiles
    footprints: Corners
    bounded: bool


def share(folder: Path, name: str, value: object) -> None:
    """Store a value once for all the tasks, in a folder that is this analysis's alone."""
    with open(folder / name, "wb") as file:
        pickler = pickle.Pickler(file, protocol=5)
        # Arrays load several times faster than tensors.
        pickler.dispatch_table = {torch.Tensor: lambda x: (torch.from_numpy, (x.numpy(),))}
        pickler.dump(value)


def shared(folder: Path, name: str) -> Any:
    """Return what `share` stored."""
    with open(folder / name, "rb") as file:
        return pickle.load(file)


def store(folder: Path, name: str, array: np.ndarray) -> None:
    """Store an array for `stored`."""
    try:
        np.save(folder / f"{name}.npy", array)
    except OSError as error:
        # NumPy reports a full disk as a short write, with no error number.
        raise OSError(error.errno or errno.ENOSPC, error.strerror or str(error)) from error


def stored(folder: Path, name: str, part: slice | int) -> np.ndarray:
    """Return a part of a stored array, as a view of the file."""
    return np.load(folder / f"{name}.npy", mmap_mode="r")[part]


def stage(folder: Path, row: int, member: Member) -> tuple[np.ndarray, Trace]:
    """Store a member's vector. Return its values at the records, and its trace."""
    plan: Plan = shared(folder, "plan")
    fields, trace = plan.outline.read(member)
    vector = plan.tiles.vector(fields[: len(plan.tiles.shapes)])
    if plan.bounded:
        vector.clip(*(stored(folder, name, slice(None)) for name in ("low", "high")), out=vector)
    store(folder, f"forecast{row}", vector)
    places, weights = plan.footprints
    return (vector.take(places) * weights).sum(1), trace


def collect(folder: Path, row: int, analysed: bool) -> list[np.ndarray]:
    """Return a member's fields, from the analysed tiles or else from its forecast."""
    tiles: Tiles = shared(folder, "tiles")
    if not analysed:
        vector = stored(folder, f"forecast{row}", slice(None))
        return tiles.fields(np.split(vector, tiles.starts[1:, 0]))
    (folder / f"forecast{row}.npy").unlink(missing_ok=True)
    # Each map holds a file open, and there may be more tiles than a process may have of those.
    return tiles.fields([stored(folder, f"tile{k}", row).copy() for k in range(len(tiles.starts))])
