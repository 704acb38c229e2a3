"""Reading a job's folder, in whatever state it was left."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import yaml

from scorefilter.errors import InputError
from scorefilter.io.fields.layout import FieldLayout
from scorefilter.report.settings import job_settings
from scorefilter.report.statistics import mean_where_known
from scorefilter.report.titles import LEAD_TITLES, MIXED
from scorefilter.verification.burn_in import steps_left_out
from scorefilter.verification.comparison import fingerprints
from scorefilter.verification.summary import LEARNING, SCORES, series_of, summarise

AVERAGED = (*SCORES, *(f"smoothed_{name}" for name in SCORES), "forecasts", *LEARNING)
SUMMED = ("log_likelihood", "seconds", "lost")


@dataclass
class Job:
    """One job of a sweep.

    Attributes:
        status: "finished", "failed", "unfinished", "damaged" or "not started".
        note: Why it is not finished.
        overrides: What was typed, by key.
        settings: The resolved config, flat; empty if the job never got that far.
        metrics: Arrays (repeats, steps) of a finished job. Several `Fields` have `rmse_NAME` and
            the like, and no score that would mix their units.
        units: Of each of those fields, by its name.
        summary: The contents of `summary.json`.
        observed: A digest of each repeat's observations.
        burn_in: The first steps of `metrics`, which `summary` and `per_repeat` leave out.
        notes: What the run said of its settings.
    """

    folder: Path | None
    status: str
    note: str = ""
    overrides: dict[str, str] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    metrics: dict[str, np.ndarray] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    summary: dict[str, Any] = field(default_factory=dict)
    observed: list[str] = field(default_factory=list)
    burn_in: int = 0
    notes: list[str] = field(default_factory=list)

    @property
    def observed_fields(self) -> list[str]:
        """The fields with statistics of the feedback. A lone one goes by ""."""
        stem = "stated_error"
        return [key[len(stem) + 1 :] for key in self.summary if key.startswith(stem)]

    def metric(self, name: str) -> np.ndarray:
        """Return a metric, which is NaN if it is that of another job's field."""
        return self.metrics.get(name, np.full(self.metrics["spread"].shape, np.nan))

    def per_repeat(self, name: str) -> np.ndarray:
        """Return a metric of each repeat: its mean over time, or for `SUMMED` its total."""
        values = self.metric(name)[:, self.burn_in :]
        means = mean_where_known(values, 1)
        return means * (~np.isnan(values)).sum(1) if name in SUMMED else means

    def score_again(self, burn_in: float) -> None:
        """Replace the job's own burn-in. Its files stay as they are."""
        self.overrides.pop("burn_in", None)
        if self.settings:
            self.settings["burn_in"] = burn_in
        if self.folder is None or self.status != "finished":
            return
        try:
            first = steps_left_out(burn_in, self.metrics["spread"].shape[1])
        except InputError as error:
            raise InputError(f"In {self.folder}: {error}") from None
        if first != self.burn_in:
            with open_results(self.folder / "results.nc") as results:
                self.summary = summarise(results, first)
            self.burn_in = first


def by_key(overrides: list[str]) -> dict[str, str]:
    """Return command-line overrides as values by key."""
    pairs = (override.partition("=") for override in overrides)
    return {key.lstrip("+"): value for key, _, value in pairs}


def find_jobs(root: Path) -> list[Job]:
    """Return every job at or below `root`, numbered folders in their order."""
    jobs = []
    for folder, children, files in os.walk(root):
        ran = {"results.nc", "summary.json", "error.txt"} & set(files)
        if ".hydra" in children or ran or ("config.yaml" in files and "multirun.yaml" not in files):
            jobs.append(read_job(Path(folder)))
        children[:] = sorted(
            (name for name in children if not name.startswith(".") and name != "wandb"),
            key=lambda name: name.zfill(20) if name.isdigit() else name,
        )
    return jobs


def read_job(folder: Path) -> Job:
    """Return the job in this folder. A file that cannot be read makes it "damaged"."""
    job = Job(folder, "unfinished", "still running, or interrupted")
    finished = (folder / "summary.json").exists()
    try:
        if (path := folder / ".hydra" / "overrides.yaml").exists():
            job.overrides = by_key(yaml.safe_load(path.read_bytes()))
        if (path := folder / "config.yaml").exists() or finished:
            job.settings = job_settings(yaml.safe_load(path.read_bytes()))
        if finished:
            job.summary = dict(json.loads((path := folder / "summary.json").read_bytes()))
            with open_results(path := folder / "results.nc") as results:
                job.metrics, job.units = _metrics(results)
                job.burn_in = int(job.summary.get("burn_in", 0))
                job.notes = results.attrs.get("notes", "").splitlines()
                if "observations" in results:
                    job.observed = fingerprints(results)
            job.status, job.note = "finished", ""
        elif (path := folder / "error.txt").exists():
            lines = path.read_text(encoding="utf-8", errors="replace").strip().splitlines() or [""]
            job.status, job.note = "failed", lines[-1 if lines[0].startswith("Traceback") else 0]
        elif not folder.exists():
            job.status, job.note = "not started", ""
    # A damaged file can fail in any of its reader's ways, and must not cost the other jobs' report.
    except Exception:
        job.status = "damaged"
        job.note = f"{path.name} {'cannot be read' if path.exists() else 'is missing'}"
    return job


def open_results(path: Path) -> xr.Dataset:
    """Open a results file lazily, since its estimates can be larger than memory."""
    return xr.open_dataset(path, engine="h5netcdf")


def units_by_field(folder: Path) -> dict[str, str]:
    """Return the units of a job's fields by name, if it has several and its results can be read."""
    try:
        with open_results(folder / "results.nc") as results:
            return FieldLayout.of(results).by_field
    except (OSError, ValueError):
        return {}


def _metrics(results: xr.Dataset) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    blank, units = np.full(results["spread"].shape, np.nan), FieldLayout.of(results).by_field
    # A user's own filter may give one of these names to a vector.
    numbers = {name for name, array in results.data_vars.items() if array.ndim == 2}
    found = {name: results[name].values if name in numbers else blank for name in AVERAGED + SUMMED}
    for name in MIXED if units else ():
        kind, joint, score = name.rpartition("smoothed_")
        found[name] = blank
        if (own := results.get(f"{kind}{joint}field_{score}")) is not None:
            found |= {f"{name}_{k}": own.sel(field=k).values for k in units}
    if "lead" in results.dims:
        names = (f"lead_{'field_' * bool(units)}{name}" for name in LEAD_TITLES)
        found |= series_of(results[[name for name in names if name in results]])
    return found, units
