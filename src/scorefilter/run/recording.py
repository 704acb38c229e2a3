"""Each step's results, gathered into a dataset."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr

from scorefilter.errors import InputError
from scorefilter.geometry.fields import Fields
from scorefilter.observations.quality import USED
from scorefilter.observations.sources import Records
from scorefilter.run.observed import BY_SENSOR, with_records, with_sensors
from scorefilter.run.problem import Problem
from scorefilter.verification.scores import LEVELS, RANK_BINS
from scorefilter.verification.summary import SCORES

FORMAT_VERSION = 1
# With a folder to write in, an array above this many bytes is kept there and not in memory.
MAX_BYTES_IN_MEMORY = 2**25

FIELD_SCORES = ("field_rmse", "field_spread", "field_crps", "field_fair_crps")
AXES = {
    "mean": ("variable",),
    "std": ("variable",),
    "truth": ("variable",),
    "quantiles": ("variable", "quantile"),
    **dict.fromkeys(BY_SENSOR, ("sensor",)),
    **dict.fromkeys(FIELD_SCORES, ("field",)),
    "rank_histogram": ("rank",),
    **dict.fromkeys(("lead_rmse", "lead_crps", "lead_fair_crps"), ("lead",)),
    **dict.fromkeys(("lead_field_rmse", "lead_field_crps"), ("lead", "field")),
    "lead_field_fair_crps": ("lead", "field"),
}
# The results that a smoother has too, as `smoothed_NAME`.
SMOOTHED_ARRAYS = ("mean", "std", "quantiles", "predicted", "rank_histogram", *FIELD_SCORES)
AXES |= {f"smoothed_{name}": AXES[name] for name in SMOOTHED_ARRAYS}
# Names that a filter's own diagnostics cannot have.
RESERVED = {
    *("mean", "std", "quantiles", "truth", "observations", "rank_histogram"),
    *("seconds", "forecasts", "surrogate_forecasts"),
    *(*SCORES, "rmse_curve", "nis", "outlier", "lost", "too_few"),
    *("repeat", "time", "variable", "sensor", "quantile", "rank", "reads"),
    *(f"smoothed_{name}" for name in (*SCORES, *SMOOTHED_ARRAYS, "time")),
}


class Recorder:
    """Arrays with one row a step, the repeats one after another. A value not given is NaN.

    Attributes:
        by_record: With records, the results (repeats, records) that fixed sensors have by sensor.
    """

    def __init__(self, problem: Problem, repeats: int, folder: Path | None) -> None:
        self.problem, self.repeats, self.folder = problem, repeats, folder
        self.rows, self.count = repeats * len(problem.times), 0
        self.arrays: dict[str, np.ndarray] = {}
        self.on_disk: dict[str, list[int]] = {}
        self.by_record: dict[str, np.ndarray] = {}

    def add(self, record: dict[str, Any]) -> None:
        """Store the next step."""
        self.put(self.count, record)
        self.count += 1

    def put(self, index: int, record: dict[str, Any]) -> None:
        """Store values in one row."""
        for name, value in record.items():
            if (array := self.arrays.get(name)) is not None and (array.ndim == 1 or name in AXES):
                array[index] = value
                continue
            by_sensor = AXES.get(name) == ("sensor",)
            if name not in AXES and isinstance(value, np.ndarray) and value.ndim:
                value, by_sensor = self._full(name, value, record)
            if by_sensor and (records := self.problem.records) is not None:
                if name not in self.by_record:
                    self.by_record[name] = np.full((self.repeats, len(records.frame)), np.nan)
                repeat, step = divmod(index, len(self.problem.times))
                self.by_record[name][repeat, records.rows(step)] = value
                continue
            if name not in self.arrays and name not in self.on_disk:
                self._allocate(name, np.shape(value))
            if name in self.arrays:
                self.arrays[name][index] = value
            else:
                row = np.ascontiguousarray(value, dtype="<f8")
                with open(self._path(name), "r+b") as file:
                    file.seek(index * row.nbytes)
                    file.write(row.data)

    def get(self, name: str, index: int) -> np.ndarray | None:
        """Return one row of a vector, or None if the run has no such result."""
        if name not in self.on_disk:
            return self.arrays[name][index] if name in self.arrays else None
        size = math.prod(self.on_disk[name])
        return np.fromfile(self._path(name), "<f8", size, offset=8 * size * index)

    def _full(
        self, name: str, value: np.ndarray, record: dict[str, Any]
    ) -> tuple[np.ndarray, bool]:
        """Return a filter's vector by variable or by sensor, and whether it is by sensor."""
        dim, present = self.problem.model.dim, ~np.isnan(record["observations"])
        present &= record.get("observation_status", USED) == USED
        sizes = self.arrays[name].shape[1:] if name in self.arrays else (dim, len(present))
        sizes = (len(present),) if name in self.by_record else sizes
        if len(value) in sizes:
            return value, len(value) != dim or name in self.by_record
        if len(value) != present.sum() or len(present) not in sizes:
            raise InputError(
                f"The diagnostic {name!r} has {len(value)} entries. Give it one a variable ({dim}) "
                f"or one a sensor ({len(present)}), the same at every step."
            )
        full = np.full(len(present), np.nan)
        full[present] = value
        return full, True

    def _axes(self, name: str, shape: tuple[int, ...]) -> tuple[str, ...]:
        if name in AXES or not shape:
            return AXES.get(name, ())
        return ("variable",) if shape == (self.problem.model.dim,) else ("sensor",)

    def _allocate(self, name: str, shape: tuple[int, ...]) -> None:
        large = 8 * self.rows * math.prod(shape) > MAX_BYTES_IN_MEMORY
        # Only what every step supplies can go to a file, whose unwritten rows would read as zero.
        always = name.startswith("smoothed_") or not self.count
        always &= bool({"variable", "sensor"} & {*AXES.get(name, ())})
        if self.folder is not None and large and always:
            self.folder.mkdir(parents=True, exist_ok=True)
            self._path(name).write_bytes(b"")
            if name.startswith("smoothed_"):
                # These rows are not written in order.
                os.truncate(self._path(name), 8 * self.rows * math.prod(shape))
            self.on_disk[name] = list(shape)
        else:
            self.arrays[name] = np.full((self.rows, *shape), np.nan)

    def _path(self, name: str) -> Path:
        assert self.folder is not None
        return self.folder / f"{name}.f64"

    def snapshot(self) -> dict[str, Any]:
        """Return the steps so far as tensors and plain values, after flushing the files."""
        for name in self.on_disk:
            with open(self._path(name), "r+b") as file:
                os.fsync(file.fileno())
        arrays = {
            name: torch.from_numpy(array[: self.count]) for name, array in self.arrays.items()
        }
        by_record = {name: torch.from_numpy(array) for name, array in self.by_record.items()}
        return {
            "count": self.count,
            "arrays": arrays,
            "on_disk": dict(self.on_disk),
            "by_record": by_record,
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Go back to a snapshot."""
        self.count, self.on_disk = snapshot["count"], dict(snapshot["on_disk"])
        for name, shape in self.on_disk.items():
            path = self._path(name)
            if not path.exists() or path.stat().st_size < 8 * self.count * math.prod(shape):
                raise InputError(f"{path} is missing or cut short. Run again in a new directory.")
        self.by_record = {
            n: a.cpu().numpy().copy() for n, a in snapshot.get("by_record", {}).items()
        }
        for name, rows in snapshot["arrays"].items():
            self.arrays[name] = np.full((self.rows, *rows.shape[1:]), np.nan)
            self.arrays[name][: self.count] = rows.cpu().numpy()

    def dataset(self) -> xr.Dataset:
        """Return the steps so far. An unfinished repeat is padded, or cut short if it is first."""
        problem, model = self.problem, self.problem.model
        steps = min(len(problem.times), self.count)
        repeats = math.ceil(self.count / len(problem.times))
        arrays = {name: array[: repeats * steps] for name, array in self.arrays.items()}
        for name in [name for name in arrays if name.endswith("fair_crps")]:
            # A run that began before this score existed has it for its later steps alone, and
            # their mean would pass for that of the run.
            plain = arrays.get(name.replace("fair_", ""), arrays[name])
            if np.isnan(arrays[name]).sum() > np.isnan(plain).sum():
                del arrays[name]
        for name, shape in self.on_disk.items():
            mapped = np.memmap(self._path(name), "<f8", "r+", shape=(repeats * steps, *shape))
            mapped[self.count :] = np.nan
            if name.startswith("smoothed_"):
                mapped[np.isnan(arrays["smoothed_spread"])] = np.nan
            arrays[name] = mapped
        variables = {
            name: (
                ("repeat", "time", *self._axes(name, a.shape[1:])),
                a.reshape(repeats, steps, *a.shape[1:]),
            )
            for name, a in arrays.items()
        }
        coords = {
            "repeat": np.arange(repeats),
            "time": problem.labels[:steps],
            "variable": list(model.names),
            "quantile": LEVELS,
            "rank": (np.arange(RANK_BINS) + 0.5) / RANK_BINS,
        }
        results = xr.Dataset(variables, coords, {"format_version": FORMAT_VERSION})
        if isinstance(model.geometry, Fields):
            results.coords["field"] = list(model.geometry.names)
        if isinstance(problem.source, Records):
            arrays = {name: array[:repeats] for name, array in self.by_record.items()}
            results = with_records(results, problem.source, model.sensors, arrays, problem.labels)
        else:
            results = with_sensors(results, problem.source, model.sensors)
        if "rmse" in results:
            results["rmse_curve"] = (results["rmse"] ** 2).mean("repeat") ** 0.5
        return results
