"""The state cut into tiles, and the tasks that carry a member's fields into them and back.

Tasks exchange arrays as files in one folder. On a cluster each file has one writer, and a task may
run twice. On one machine a tile's analysis replaces its forecast, which is several times as fast as
writing a new file.
"""

import math
import mmap
import pickle
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch

from scorefilter.geometry.fields import Fields
from scorefilter.geometry.lattice import Stencils
from scorefilter.geometry.metric import bisect
from scorefilter.numerics.chunks import CPU_ELEMENTS
from scorefilter.offline.members import Member
from scorefilter.offline.outline import Outline, Trace

# A tile holds about this many numbers: those of all its members, and its nodes' transforms.
TILE_VALUES = 2**24
# An executor gets at least this many tiles to share out.
LEAST_TILES = 8
# A stored vector begins with the name of its type, padded to this many bytes.
HEADER = 64


@dataclass(frozen=True)
class Tiles:
    """A member as one vector: tile after tile, and in each the fields as (columns, layers).

    Attributes:
        shapes, orders: Each field's shape, and its dimensions with those of the columns first.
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
            [(*field.columns.dims, *field.layers.dims) for field in parts],
            layers,
            columns,
            np.column_stack([ends - sizes, ends[:, -1]]),
        )

    def located(self, geometry: Fields, variables: np.ndarray) -> np.ndarray:
        """Return where some variables of the state are in the vector."""
        found, owner = np.empty_like(variables), geometry.field_of(variables)
        for k, (field, rows) in enumerate(zip(geometry.parts, geometry.slices, strict=True)):
            first = np.zeros(len(field.columns.wet), int)
            for own, starts in zip(self.columns, self.starts, strict=True):
                first[own[k]] = np.arange(starts[k], starts[k + 1], self.layers[k])
            layer, column = field.places(variables[owner == k] - rows.start)
            found[owner == k] = first[column] + layer
        return found

    def vector(self, fields: list[np.ndarray]) -> np.ndarray:
        """Return a member's fields as the vector."""
        found = np.empty(self.starts[-1, -1], np.result_type(*fields))
        for k, values in enumerate(fields):
            flat = values.astype(found.dtype, copy=False).transpose(self.orders[k])
            flat = _laid_out(flat.reshape(-1, self.layers[k]), "C")
            for own, starts in zip(self.columns, self.starts, strict=True):
                block = found[starts[k] : starts[k + 1]].reshape(-1, self.layers[k])
                # Only with a mode that checks nothing does `take` write in place.
                flat.take(own[k], 0, out=block, mode="clip")
        return found

    def fields(self, pieces: Iterable[np.ndarray]) -> list[np.ndarray]:
        """Undo `vector`, given each tile's piece of it, with NaN in the columns left out."""
        found: list[np.ndarray] = []
        for piece, columns, starts in zip(pieces, self.columns, self.starts, strict=True):
            found = found or [np.full(math.prod(own), np.nan, piece.dtype) for own in self.shapes]
            blocks = np.split(piece, starts[1:-1] - starts[0])
            for flat, own, block, layers in zip(found, columns, blocks, self.layers, strict=True):
                flat.reshape(-1, layers)[own] = block.reshape(-1, layers)
        for k, (shape, order) in enumerate(zip(self.shapes, self.orders, strict=True)):
            flat = _laid_out(found[k].reshape(-1, self.layers[k]), "F" if order[0] else "C")
            found[k] = flat.reshape([shape[d] for d in order]).transpose(np.argsort(order))
        return found


def _laid_out(flat: np.ndarray, order: Literal["C", "F"]) -> np.ndarray:
    """Return `np.asarray(flat, order=order)`, up to three times as fast by staying in the cache."""
    if flat.flags[order]:
        return flat
    # Rows that are a power of two apart would evict one another, so the step is odd.
    found, step = np.empty_like(flat, order=order), CPU_ELEMENTS // flat.shape[1] | 1
    for start in range(0, len(flat), step):
        found[start : start + step] = flat[start : start + step].copy("K")
    return found


@dataclass(frozen=True)
class Plan:
    """What the tasks of one analysis share.

    Attributes:
        bounded: Whether the folder has the vectors `low` and `high`.
        each: Whether a tile reports each member's analysis at the records, as operators need.
    """

    outline: Outline
    tiles: Tiles
    bounded: bool
    each: bool = False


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
    """Store an array's values, in C order, for `stored`.

    This is no .npy file, whose header NumPy reads with Python's own parser. Some releases of
    Python 3.11 and 3.12 raise `SystemError` if two threads are in that parser at once.
    """
    with open(folder / name, "wb") as file:
        file.write(array.dtype.str.encode().ljust(HEADER))
        file.write(array.ravel().data)


def stored(folder: Path, name: str) -> np.ndarray:
    """Return the values that `store` wrote, as a flat view of the file."""
    with open(folder / name, "rb") as file:
        mapping = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return np.frombuffer(mapping, mapping[:HEADER].decode().strip(), offset=HEADER)


def vector_of(row: int) -> str:
    """Return the name under which a member's vector is stored."""
    return f"vector{row}"


def store_tile(folder: Path, tile: int, x: np.ndarray, start: int, in_place: bool) -> None:
    """Store a tile's analysis (members, values), which begins at `start` in each vector."""
    if not in_place:
        store(folder, f"tile{tile}", x)
        return
    for row, values in enumerate(x):
        with open(folder / vector_of(row), "r+b") as file:
            file.seek(HEADER + start * x.itemsize)
            file.write(values.data)


def stage(folder: Path, row: int, member: Member) -> Trace:
    """Store a member's vector, and return its trace."""
    plan: Plan = shared(folder, "plan")
    fields, trace = plan.outline.read(member)
    vector = plan.tiles.vector(fields[: len(plan.tiles.shapes)])
    if plan.bounded:
        vector.clip(stored(folder, "low"), stored(folder, "high"), out=vector)
    store(folder, vector_of(row), vector)
    return trace


def at_records(folder: Path, row: int) -> np.ndarray:
    """Return (records,) the values of a stored member at the shared footprints."""
    places, weights = shared(folder, "footprints")
    return np.einsum("rc,rc->r", stored(folder, vector_of(row)).take(places), weights)


def stage_and_read(folder: Path, row: int, member: Member) -> tuple[Trace, np.ndarray]:
    """Do both in one task."""
    return stage(folder, row, member), at_records(folder, row)


def collect(folder: Path, row: int, tiled: bool) -> list[np.ndarray]:
    """Return a member's fields, from the files of the tiles or else from its vector."""
    tiles: Tiles = shared(folder, "tiles")
    if not tiled:
        return tiles.fields(np.split(stored(folder, vector_of(row)), tiles.starts[1:, 0]))
    (folder / vector_of(row)).unlink(missing_ok=True)
    # Each map holds a file open, and there may be more tiles than a process may have of those.
    sizes = enumerate(tiles.starts[:, -1] - tiles.starts[:, 0])
    return tiles.fields(stored(folder, f"tile{k}").reshape(-1, size)[row] for k, size in sizes)
