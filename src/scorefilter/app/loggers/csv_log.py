"""`metrics.csv`: one row a step, readable while the job runs."""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from omegaconf import DictConfig

from scorefilter.io.atomic import replacing
from scorefilter.run.assimilation import Step

METRICS = ("rmse", "spread", "crps", "nis", "loss", "train_steps", "ess", "guard", "seconds")
HEADER = ",".join(("repeat", "step", *METRICS)).encode() + b"\n"


class CsvLog:
    """Appends each step to `metrics.csv`. Steps count from 1, and an unknown value is empty."""

    def __init__(self, cfg: DictConfig, run_dir: Path, resumed_steps: int) -> None:
        run_dir.mkdir(parents=True, exist_ok=True)
        self.path = run_dir / "metrics.csv"
        self.file = open(self.path, "a+b", buffering=0)  # noqa: SIM115
        # Rows after the checkpoint are about to be written again, and a kill can tear the last.
        with open(self.path, "rb") as old:
            kept = [len(line) for line in islice(old, 1 + resumed_steps) if line.endswith(b"\n")]
        self.file.truncate(sum(kept))
        if not kept:
            self.file.write(HEADER)
        self.rows = max(len(kept) - 1, 0)

    def step(self, step: Step) -> None:
        values = (step.record.get(name, math.nan) for name in METRICS)
        self.file.write(_row(step.repeat, step.index, values))
        self.rows += 1

    def finish(
        self, results: xr.Dataset, summary: Mapping[str, Any], figures: Sequence[Path]
    ) -> None:
        """Restore any rows that a crash of the machine lost."""
        shape = (results.sizes["repeat"], results.sizes["time"])
        if self.rows == math.prod(shape):
            return
        blank = np.full(shape, np.nan)
        columns = [results[name].values if name in results else blank for name in METRICS]
        with replacing(self.path) as partial, open(partial, "wb") as file:
            file.write(HEADER)
            for repeat, index in np.ndindex(shape):
                file.write(_row(repeat, index, (column[repeat, index] for column in columns)))

    def close(self, failed: bool) -> None:
        self.file.close()


def _row(repeat: int, index: int, values: Iterable[Any]) -> bytes:
    cells = ("" if math.isnan(value) else repr(float(value)) for value in values)
    return f"{repeat},{index + 1},{','.join(cells)}\n".encode()
