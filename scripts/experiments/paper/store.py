"""The stored results of the paper's jobs, which are named `case/variant`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from scorefilter.report.jobs import open_results, read_job

TITLES = {
    "double_well_0.3": "Double well, β = 0.3",
    "double_well_0.2": "Double well, β = 0.2",
    "bearing": "Bearing",
    "lorenz96_10d": "Lorenz-96, d = 10",
    "lorenz96_10d_calm": "Lorenz-96, d = 10, no shocks",
    "lorenz96_100d": "Lorenz-96, d = 100",
}
FILTERS = {"score": "Score filter", "apf": "APF", "enkf": "EnKF"}
GUARDS = ("off", "on")


class Store:
    """Every job's state, and the results of those that finished, or failed part-way."""

    def __init__(self, folder: Path, names: Sequence[str]) -> None:
        self.jobs = {name: read_job(folder / name) for name in names}
        self.results: dict[str, xr.Dataset] = {}
        for name, job in self.jobs.items():
            if job.status in ("finished", "failed") and (folder / name / "results.nc").exists():
                with open_results(folder / name / "results.nc") as stored:
                    self.results[name] = stored[["mean", "truth", "observations", "rmse"]].load()

    def runs(self, case: str, guard: str) -> dict[str, xr.Dataset]:
        """Return the results of the paper's three filters, by label."""
        names = {label: f"{case}/{label}_guard_{guard}" for label in FILTERS}
        return {label: self.results[name] for label, name in names.items() if name in self.results}

    def paired(self, first: str, second: str) -> tuple[xr.Dataset, xr.Dataset] | None:
        """Return the repeats that two finished jobs share, if they saw the same observations."""
        if not all(name in self.jobs and self.jobs[name].metrics for name in (first, second)):
            return None
        shared = slice(min(self.results[name].sizes["repeat"] for name in (first, second)))
        a, b = (self.results[name].isel(repeat=shared) for name in (first, second))
        return (a, b) if np.array_equal(a["observations"], b["observations"]) else None
