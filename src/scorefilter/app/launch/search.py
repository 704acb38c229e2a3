"""A search for the best settings, in which Hydra's Optuna sweeper chooses each next job."""

import logging
import math
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Override
from omegaconf import DictConfig, OmegaConf

from scorefilter.app import folder
from scorefilter.app.config.internals import Hydra
from scorefilter.app.config.request import key_of
from scorefilter.app.job import progress
from scorefilter.app.launch.task import Task
from scorefilter.errors import InputError

# With `objective` unset, a search minimises the first of these that its runs have.
USUAL = ("rmse", "withheld_rms", "forecast_rms")
# An objective is one of these, alone or with a field or a lead after it.
AGAINST_TRUTH = (
    "rmse",
    "crps",
    "fair_crps",
    "smoothed_rmse",
    "smoothed_crps",
    "smoothed_fair_crps",
)
OBJECTIVES = (
    *AGAINST_TRUTH,
    *("forecast_rms", "withheld_rms", "log_likelihood", "held_out"),
    *("lead_rmse", "lead_crps", "lead_fair_crps"),
)
# These change what is scored and not how well it is filtered, so the luckiest value would win.
NOT_SETTINGS = ("seed", "repeats", "steps", "burn_in", "objective")


@dataclass(frozen=True)
class Search:
    """A checked search. Launchers pickle it.

    Attributes:
        keys: The keys that it varies.
        sign: 1 if the objective is minimised, and −1 if it is maximised.
        at_once: How many trials are chosen, and can run, together.
        unseeded: Whether the sampler takes a seed, and was given none.
        record: The command's config as YAML, which Hydra's basic sweeper alone stores by itself.
    """

    root: Path
    keys: tuple[str, ...]
    objective: str | None
    sign: int
    at_once: int
    unseeded: bool
    record: str

    @classmethod
    def of(cls, master: DictConfig, overrides: Sequence[Override], root: Path) -> "Search":
        """Return the search that a command asks for, or raise `InputError`."""
        sweeper = master.hydra.sweeper
        varies = {item.key_or_group: item.is_sweep_override() for item in overrides}
        keys = tuple(key for key, varied in varies.items() if varied)
        if not keys:
            raise InputError("Nothing is searched. Give a range, as 'KEY=interval(LOW,HIGH)'.")
        for key in (key for key in keys if key in NOT_SETTINGS):
            raise InputError(
                f"A search would pick the {key} that happens to score best. Give it one value; "
                "repeats=N averages each trial over N independent runs."
            )
        direction = getattr(sweeper.direction, "name", sweeper.direction)
        wanted = "maximize" if master.objective == "log_likelihood" else "minimize"
        if direction != wanted:
            raise InputError(f"This objective needs hydra.sweeper.direction={wanted}.")
        if sweeper.storage is not None:
            raise InputError(
                "hydra.sweeper.storage is not supported. Leave it out: the same command with the "
                "same hydra.sweep.dir resumes a search."
            )
        if min(sweeper.n_trials, sweeper.n_jobs) < 1:
            raise InputError("hydra.sweeper.n_trials and n_jobs must each be at least 1.")
        _check_folder(master, root)
        unseeded = "seed" in sweeper.sampler.keys() and sweeper.sampler.seed is None  # noqa: SIM118
        sign = 1 if direction == "minimize" else -1
        record = OmegaConf.to_yaml(master)
        return cls(root, keys, master.objective, sign, sweeper.n_jobs, unseeded, record)

    def check_objective(self, config: dict[str, Any]) -> None:
        """Refuse an objective that a job with this config cannot have."""
        if self.objective is None:
            return
        stem = next((x for x in OBJECTIVES if f"{self.objective}_".startswith(f"{x}_")), None)
        if stem is None:
            raise InputError(
                f"objective={self.objective} is no score. Choose from {', '.join(OBJECTIVES)}."
            )
        needs = {
            "truth": stem in AGAINST_TRUTH and config["observations"] is not None,
            "smooth": stem.startswith("smoothed_"),
            "leads": stem.startswith("lead_"),
            "withhold": stem == "withheld_rms",
        }
        for key, needed in needs.items():
            if needed and (config[key] is None or config[key] is False):
                raise InputError(f"objective={self.objective} needs {key}=. Give it, or drop both.")

    def run(self, hydra: Hydra, name: str, overrides: list[str], trial: "Trial") -> None:
        """Run every trial."""
        import optuna

        optuna.logging.set_verbosity(logging.WARNING)
        self.root.mkdir(parents=True, exist_ok=True)
        (self.root / "multirun.yaml").write_text(self.record, encoding="utf-8")
        # With a seed, the same command proposes the same trials, and finds the finished ones.
        seed = ["hydra.sweeper.sampler.seed=0"] * self.unseeded
        hydra.multirun(name, trial, [*overrides, *seed])

    def label(self, overrides: Sequence[str]) -> str:
        """Return the part of a trial's overrides that the search chose."""
        return shlex.join(item for item in overrides if key_of(item) in self.keys)

    def score(self, summary: dict[str, Any]) -> tuple[str, float]:
        """Return the name and the value of a finished trial's objective."""
        names = USUAL if self.objective is None else (self.objective,)
        for name in names:
            if summary.get(name) is not None:
                return name, summary[name]
        known = [key for key, x in summary.items() if x is not None and key.startswith(OBJECTIVES)]
        raise InputError(
            f"A trial has no {' or '.join(names)}. Set objective to one of {', '.join(known):.300}."
        )

    def trials(self) -> dict[Path, str]:
        """Return the label of each trial by its folder, in their order."""
        records = self.root.glob("**/.hydra/overrides.yaml")
        found = {path.parents[1]: self.label(yaml.safe_load(path.read_bytes())) for path in records}
        return {path: found[path] for path in sorted(found, key=lambda path: path.name.zfill(20))}

    def conclusion(self, seed: int) -> str:
        """Return the lines that name the best trial. Raise `InputError` if none has finished."""
        trials = self.trials()
        summaries = {path: folder.read_summary(path) for path in trials}
        scores = {path: self.score(summary) for path, summary in summaries.items() if summary}
        if not scores:
            # The sweeper has named one of the failures as the best.
            (self.root / "optimization_results.yaml").unlink(missing_ok=True)
            raise InputError("Every trial failed. Mend the causes above, or narrow the ranges.")
        best = min(scores, key=lambda path: self.sign * scores[path][1])
        name, value = scores[best]
        failed = len(trials) - len(scores)
        return (
            f"Best of {len(trials)} trials{f', of which {failed} failed' * bool(failed)}: "
            f"{trials[best]} ({name} {value:.4g}, in trial {best.name})\n"
            f"That score was the best of many on seed={seed}. Report a new run with other seeds, "
            "or on other observations."
        )


@dataclass(frozen=True)
class Trial:
    """Runs each job of a search, and gives the sweeper its objective."""

    task: Task
    search: Search

    def __call__(self, cfg: DictConfig) -> float:
        hydra = HydraConfig.get()
        label, run_dir = self.search.label(hydra.overrides.task), Path(hydra.runtime.output_dir)
        cause = self.task.run(cfg, label)
        summary = folder.read_summary(run_dir)
        if cause is not None and summary is None:
            progress.say(f"Trial {hydra.job.num} failed, and counts as the worst: {cause}")
            # The sampler learns nothing from a trial that raises, and would try that region again.
            return self.search.sign * math.inf
        if cause is not None or summary is None:
            raise InputError(cause or "A trial was interrupted.")
        name, value = self.search.score(summary)
        progress.say(f"Trial {hydra.job.num}: {name} {value:.4g} with {label}")
        return value


def _check_folder(master: DictConfig, root: Path) -> None:
    """Refuse a folder of another sweep, whose records Hydra would overwrite trial by trial."""
    path = root / "multirun.yaml"
    if not path.exists():
        return
    earlier = yaml.safe_load(path.read_bytes())["hydra"]
    if _identity(earlier) != _identity(OmegaConf.to_container(master.hydra, enum_to_str=True)):
        raise InputError(
            f"{root} holds another sweep or search. Use the same command, in which only "
            "hydra.sweeper.n_trials and the logger may change, or another folder."
        )


def _identity(hydra: Any) -> tuple[Any, ...]:
    """Return what decides a search's trials, from the `hydra` part of its config."""
    sweeper = hydra["sweeper"]
    sampler = sweeper.get("sampler", {})
    overrides = [item for item in hydra["overrides"]["task"] if not item.startswith("logger")]
    sampler = sampler | {"seed": sampler.get("seed") or 0}
    return overrides, sampler, sweeper.get("params"), sweeper.get("n_jobs")
