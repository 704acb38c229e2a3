"""What one cycle hands to the next, kept so that a repeated cycle is not learned from twice."""

import hashlib
import os
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from scorefilter.errors import InputError, warn
from scorefilter.filters.base import Filter
from scorefilter.filters.ensemble.enkf import EnKF
from scorefilter.geometry.cf import MESHED, in_stored_order, parts_of
from scorefilter.geometry.field import Field, Span
from scorefilter.geometry.fields import Fields
from scorefilter.models.transforms import Transforms
from scorefilter.netcdf.values import SCALING
from scorefilter.offline.outline import Trace
from scorefilter.run.description import settings_of
from scorefilter.storage import archive
from scorefilter.storage.locks import holding, make_writable

KIND = "memory of analyses"


class Memory:
    """The memory that an analysis was given.

    It holds what the filter knew `before` the last cycle and `after` it, and the `cycles` so far,
    each as a digest of its forecast and one of its observations.
    """

    def __init__(self, given: Any, path: Path | None = None) -> None:
        self.path, self.name = path, str(path or "The memory")
        if given is not None and not (isinstance(given, dict) and "cycles" in given):
            raise InputError(
                f"memory must be a file's path, or the last result's memory, not {given!r:.60}."
            )
        self.contents = given or {"describes": {}, "cycles": [], "before": None, "after": None}

    @classmethod
    @contextmanager
    def held(cls, given: Any) -> Iterator["Memory"]:
        """Yield the memory, and meanwhile keep other analyses from its file, if it has one."""
        if not isinstance(given, str | os.PathLike):
            yield cls(given)
            return
        path = Path(given).expanduser()
        make_writable(path.parent, f"memory={path}")
        refusal = f"Another analysis is using memory={path}. Wait for it, or use another memory."
        with holding(path.parent / f".{path.name}.lock", refusal):
            yield cls(archive.load(path, KIND) if path.exists() else None, path)

    def require_fit(self, geometry: Fields, filter: Filter, transforms: Transforms | None) -> None:
        """Raise `InputError` unless it is the memory of this filter on these fields."""
        found = settings_of("filter", filter) | {"variables": ", ".join(geometry.names)}
        spans = [span for field in geometry.parts for span in (field.layers, field.columns)]
        found["the grid's checksum"] = _checksum([s.positions.astype("<f4") for s in spans])
        found["the mask's checksum"] = _checksum([np.packbits(f.wet) for f in geometry.parts])
        found["the order of the dimensions"] = ", ".join(map(_order, geometry.parts))
        found["transforms"] = str(transforms)
        # These remember only a few numbers, which outlive a new radius or a member fewer.
        free = ("filter.", "the mask", "the order", "transforms") * isinstance(filter, EnKF)
        stored = {k: v for k, v in self.contents["describes"].items() if not k.startswith(free)}
        # Version 0.3 placed some levels and faces by their numbers. Its cells are still these.
        if "the order of the dimensions" not in self.contents["describes"]:
            numbered = [
                _numbered(f, span) for f in geometry.parts for span in (f.layers, f.columns)
            ]
            reread = any(map(_is_reread, geometry.parts))
            if reread or stored.get("the grid's checksum") == _checksum(numbered):
                stored.pop("the grid's checksum", None)
        if changed := [f"{k} was {v}" for k, v in stored.items() if found.get(k, v) != v]:
            raise InputError(
                f"{self.name} is of other fields or another filter: {', '.join(changed[:4])}. "
                "Give the same again, or start a new memory."
            )
        self.describes = found

    def recall(
        self, traces: Sequence[Trace], records: Sequence[np.ndarray]
    ) -> dict[str, Any] | None:
        """Return what the filter knew before this forecast met these records, if anything."""
        forecast = [np.array(trace.checksum, "<i8") for trace in traces]
        forecast += [cells.astype("<f8") for trace in traces for cells in trace.samples]
        cycle, past = [_digest(forecast), _digest(records)], self.contents["cycles"]
        self.repeated = past[-1:] == [cycle]
        # Without a record, the same members can come twice, and teach nothing.
        if cycle in past and not self.repeated and len(records[0]):
            raise InputError(
                f"These members and observations were cycle {past.index(cycle) + 1} of the "
                f"{len(past)} in {self.name}, and only the last can be repeated. Go on with the "
                "next cycle, or start a new memory."
            )
        if past and not self.repeated and past[-1][1] == cycle[1] and len(records[0]):
            warn("The last cycle assimilated these very records. Give each cycle its own.")
        self.cycles = past if self.repeated else [*past, cycle]
        self.before = self.contents["before" if self.repeated else "after"]
        return self.before

    def updated(self, after: dict[str, Any]) -> dict[str, Any]:
        """Return the memory for the next cycle."""
        own = {"describes": self.describes, "cycles": self.cycles}
        return own | {"before": self.before, "after": after}

    def save(self, contents: dict[str, Any]) -> None:
        """Replace the file, if there is one."""
        if self.path is not None:
            archive.save(self.path, KIND, contents)


def _order(field: Field) -> str:
    """Return a field's axes in the order in which it is stored, which is that of the state."""
    parts = in_stored_order(field.parts, field.template)
    return f"{field.name}({', '.join(axis for part in parts for axis in part.axes)})"


def _numbered(field: Field, span: Span) -> np.ndarray:
    """Return a span's positions, with numbers along each line that has no coordinate of its own."""
    positions = span.positions.astype("<f4")
    numbers = np.indices([field.wet.shape[dim] for dim in span.dims])
    for part in field.parts:
        borrowed = part.ticks is not None or (part.vertical and part.names != part.dims)
        if borrowed and part.axes[0] in span.axes:
            along = span.dims.index(field.template.dims.index(part.dims[0]))
            positions[:, span.axes.index(part.axes[0])] = numbers[along].ravel()
    return positions


def _is_reread(field: Field) -> bool:
    """Return whether version 0.3 read a field's coordinates otherwise, and summed other numbers."""
    own = {measure for part in parts_of(field.template) for measure in part.measures}
    converted = own != {measure for part in field.parts for measure in part.measures}
    return converted or any(
        SCALING & c.encoding.keys()
        or c.attrs.get("standard_name") in ("grid_latitude", "grid_longitude")
        or str(c.attrs.get("units")).startswith("rad")
        or MESHED.fullmatch(str(name))
        for name, c in field.template.coords.variables.items()
    )


def _checksum(arrays: Sequence[np.ndarray]) -> str:
    return f"{zlib.crc32(b''.join(array.tobytes() for array in arrays)):08x}"


def _digest(arrays: Sequence[np.ndarray]) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:24]
