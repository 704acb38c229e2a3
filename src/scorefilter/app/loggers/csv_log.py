"""`metrics.csv`: one row a step, readable while the job runs."""

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from omegaconf import DictConfig

from scorefilter.io.text import inert
from scorefilter.report.settings import is_built_in
from scorefilter.report.titles import IN_UNITS, MIXED
from scorefilter.run.assimilation import Step
from scorefilter.storage.atomic import replacing

METRICS = (
    *("rmse", "spread", "crps", "nis", "loss", "train_steps", "ess", "guard", "seconds"),
    *("fair_crps", "held_out", "gain", "learned"),
)


class CsvLog:
    """Appends each step to `metrics.csv`. Steps count from 1, and an unknown value is empty.

    With a user's own filter, every number that a step records gets a column when it first appears.
    Each field in `units` has columns such as `rmse_NAME`, in place of those of the whole state.
    """

    def __init__(
        self, cfg: DictConfig, run_dir: Path, resumed_steps: int, units: Mapping[str, str]
    ) -> None:
        run_dir.mkdir(parents=True, exist_ok=True)
        self.path = run_dir / "metrics.csv"
        self.own_filter = not is_built_in(cfg.filter.get("_target_"))
        self.file = open(self.path, "a+b", buffering=0)  # noqa: SIM115
        # Rows after the checkpoint are about to be written again, and a kill can tear the last.
        with open(self.path, "rb") as old:
            kept = [line for line in islice(old, 1 + resumed_steps) if line.endswith(b"\n")]
        self.file.truncate(sum(map(len, kept)))
        self.by_field = {
            _title(f"{score}_{name}"): (f"field_{score}", k)
            for score in IN_UNITS
            for k, name in enumerate(units)
        }
        self.mixed = MIXED if units else ()
        self.columns = [*self.by_field, *(name for name in METRICS if name not in self.mixed)]
        if kept:
            self.columns = next(csv.reader([kept[0].decode(errors="replace")]))[2:]
        else:
            self.file.write(self._header())
        self.rows = max(len(kept) - 1, 0)

    def step(self, step: Step) -> None:
        names = step.record if self.own_filter else step.record.keys() & METRICS
        numbers = {_title(n): step.record[n] for n in names if np.ndim(step.record[n]) == 0}
        numbers |= self._of_fields(step.record)
        known = (*self.columns, *self.mixed, "repeat", "step")
        if new := [name for name in numbers if name not in known]:
            self.columns += new
            old = self.path.read_bytes().splitlines()[1:]
            self._rewrite(line + b"," * len(new) + b"\n" for line in old)
        self.file.write(self._row(step.repeat, step.index, numbers))
        self.rows += 1

    def finish(
        self, results: xr.Dataset, summary: Mapping[str, Any], figures: Sequence[Path]
    ) -> None:
        """Restore any rows that a crash of the machine lost."""
        shape = (results.sizes["repeat"], results.sizes["time"])
        if self.rows == math.prod(shape):
            return
        arrays = {_title(n): a.values for n, a in results.items() if a.dims == ("repeat", "time")}
        arrays |= self._of_fields(results)
        self._rewrite(
            self._row(repeat, index, {name: a[repeat, index] for name, a in arrays.items()})
            for repeat, index in np.ndindex(shape)
        )

    def close(self, failed: bool) -> None:
        self.file.close()

    def _of_fields(self, scores: Any) -> dict[str, Any]:
        found = ((title, name, k) for title, (name, k) in self.by_field.items() if name in scores)
        return {title: np.asarray(scores[name])[..., k] for title, name, k in found}

    def _rewrite(self, rows: Iterable[bytes]) -> None:
        with replacing(self.path) as partial, open(partial, "wb") as file:
            file.write(self._header())
            file.writelines(rows)
        self.file.close()
        self.file = open(self.path, "a+b", buffering=0)  # noqa: SIM115

    def _header(self) -> bytes:
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerow(["repeat", "step", *self.columns])
        return text.getvalue().encode()

    def _row(self, repeat: int, index: int, numbers: Mapping[str, Any]) -> bytes:
        values = (numbers.get(name) for name in self.columns)
        cells = ("" if x is None or math.isnan(x) else repr(float(x)) for x in values)
        return f"{repeat},{index + 1},{','.join(cells)}\n".encode()


def _title(name: object) -> str:
    return inert(" ".join(str(name).split()))
