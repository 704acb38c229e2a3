"""What varied in a sweep, and its jobs pooled over seeds."""

import json
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from scorefilter.report.jobs import Job
from scorefilter.report.statistics import Estimate

DEFAULT = "default"


@dataclass
class Group:
    """The jobs that differ in their seed alone. `values` holds the swept keys, as text."""

    values: dict[str, str]
    jobs: list[Job]

    @cached_property
    def finished(self) -> list[Job]:
        """The finished jobs, one for each seed: a second would repeat the same random draws."""
        done = [job for job in self.jobs if job.status == "finished"]
        return list({str(job.settings.get("seed")): job for job in done}.values())

    @property
    def status(self) -> str:
        counts = Counter(job.status for job in self.jobs)
        if len(counts) == 1:
            return self.jobs[0].status
        return ", ".join(f"{count} {status}" for status, count in counts.items())

    @property
    def label(self) -> str:
        return ", ".join(f"{key}={text}" for key, text in self.values.items())

    @property
    def filter(self) -> str:
        return self.finished[0].settings["filter"]

    @property
    def repeats(self) -> int:
        return sum(len(job.metrics["spread"]) for job in self.finished)

    def estimate(self, name: str) -> Estimate:
        """Return a metric's mean and standard error over the repeats of every seed."""
        return Estimate.of(np.concatenate([[], *(job.per_repeat(name) for job in self.finished)]))

    def knows(self, names: Iterable[str]) -> bool:
        """Return whether the row has any of these metrics."""
        return any(not math.isnan(self.estimate(name).mean) for name in names)

    def summarised(self, key: str) -> float:
        """Return the mean over the seeds of a number in `summary.json`, or NaN if none has it."""
        values = [job.summary.get(key) for job in self.finished]
        return Estimate.of(np.array(values, float)).mean

    def curves(self, name: str) -> np.ndarray:
        """Return a metric as (repeats of every seed, steps)."""
        arrays = [job.metric(name) for job in self.finished]
        steps = min(array.shape[1] for array in arrays)
        return np.concatenate([array[:, :steps] for array in arrays])


@dataclass
class Sweep:
    """The jobs, the keys that tell them apart, and their groups in the order of those keys."""

    jobs: Sequence[Job]
    keys: list[str]
    groups: list[Group]

    @classmethod
    def of(cls, jobs: Sequence[Job]) -> "Sweep":
        keys = varied_keys(jobs)
        members: dict[tuple[str, ...], list[Job]] = {}
        for job in jobs:
            members.setdefault(tuple(value(job, key) for key in keys), []).append(job)
        rows = sorted(members, key=lambda row: [order(text) for text in row])
        return cls(jobs, keys, [Group(dict(zip(keys, r, strict=True)), members[r]) for r in rows])

    @property
    def pooled(self) -> bool:
        return any(len(group.finished) > 1 for group in self.groups)

    @property
    def shared(self) -> dict[str, str]:
        """The settings that every job has in common."""
        known = [job.settings for job in self.jobs if job.settings] or [{}]
        return {
            key: _text(setting)
            for key, setting in known[0].items()
            if setting is not None and all(other.get(key) == setting for other in known)
        }

    @cached_property
    def units(self) -> dict[str, str]:
        """The units of each field that has scores of its own, by its name."""
        found: dict[str, dict[str, None]] = {}
        for job in self.jobs:
            for name, units in job.units.items():
                found.setdefault(name, {})[units] = None
        return {name: " or ".join(units) for name, units in found.items()}

    @cached_property
    def leads(self) -> list[str]:
        """The metrics of the jobs' leads, such as `lead_rmse_5`."""
        names = (name for job in self.jobs for name in job.metrics if name.startswith("lead_"))
        return list(dict.fromkeys(names))

    @cached_property
    def notes(self) -> dict[str, str]:
        """What the runs said of their settings: each note, and the rows that have it."""
        rows: dict[str, list[str]] = {}
        for group in self.groups:
            for note in dict.fromkeys(note for job in group.finished for note in job.notes):
                rows.setdefault(note, []).append(group.label)
        return {
            note: "Every row" if len(labels) == len(self.groups) else "; ".join(labels)
            for note, labels in rows.items()
        }

    @property
    def scored_steps(self) -> str:
        """A sentence on the burn-in, if there is one."""
        sizes = sorted({job.burn_in for group in self.groups for job in group.finished})
        if not any(sizes):
            return ""
        first = f"{sizes[0]} to {sizes[-1]}" if len(sizes) > 1 else sizes[0]
        return f"Every score, count and time leaves out a burn-in of {first} steps."

    def knows(self, name: str) -> bool:
        """Return whether any job has this metric."""
        return any(group.knows([name]) for group in self.groups)


def varied_keys(jobs: Sequence[Job]) -> list[str]:
    """Return the keys, other than the seed, whose values differ.

    Typed keys come first. A resolved setting joins them only where it tells jobs apart that they
    do not, as after an edit of a YAML file; otherwise `dim` would bring `model.dim` with it.
    """
    typed = dict.fromkeys(key for job in jobs for key in job.overrides if _matters(key))
    keys = [key for key in typed if len({value(job, key) for job in jobs}) > 1]
    known = [job for job in jobs if job.settings]

    def kinds(keys: list[str]) -> int:
        return len({tuple(value(job, key) for key in keys) for job in known})

    count = kinds(keys)
    for key in dict.fromkeys(key for job in known for key in job.settings if _matters(key)):
        if (more := kinds([*keys, key])) > count:
            keys, count = [*keys, key], more
    return keys


def _matters(key: str) -> bool:
    return key != "seed" and key.replace("/", ".").split(".")[0] not in ("hydra", "logger")


def value(job: Job, key: str) -> str:
    """Return the job's value of a key: as typed, or else as resolved."""
    if key in job.overrides:
        return job.overrides[key]
    return DEFAULT if job.settings.get(key) is None else _text(job.settings[key])


def _text(setting: Any) -> str:
    return setting if isinstance(setting, str) else json.dumps(setting, default=str)


def number(text: str) -> float | None:
    """Return the finite number that a value is, if it is one."""
    try:
        return float(text) if math.isfinite(float(text)) else None
    except ValueError:
        return None


def order(text: str) -> tuple[float, str]:
    """Sort numbers by size, ahead of other values."""
    size = number(text)
    return (math.inf if size is None else size, text)
