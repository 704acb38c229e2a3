"""From the command line's overrides to checked jobs, before any of them starts."""

import difflib
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra._internal.hydra import Hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import ConfigCompositionException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, read_write

from scorefilter.app import folder, resume
from scorefilter.app.config.request import Request, key_of
from scorefilter.app.messages import one_line, unknown_key
from scorefilter.errors import InputError
from scorefilter.report.settings import flatten


@dataclass(frozen=True)
class Job:
    """One checked job.

    Attributes:
        label: The overrides that set it apart; empty if it is alone.
        config: Its resolved config.
        warning: Why that is the folder's config and not the command's, if it is.
    """

    label: str
    run_dir: Path
    config: dict[str, Any]
    finished: bool
    warning: str | None = None


@dataclass(frozen=True)
class Plan:
    """What a command will run, and where.

    Attributes:
        launcher: "basic", "joblib", "slurm" or "other"; None for a single run.
    """

    root: Path
    launcher: str | None
    settings: DictConfig
    jobs: list[Job]
    warnings: list[str]


def plan(hydra: Hydra, name: str, overrides: list[str], multirun: bool) -> Plan:
    """Return the jobs of a command, or raise the first fault in any of them."""
    master, multirun = compose_master(hydra, name, overrides, multirun)
    launcher = _launcher(master)
    if not multirun and launcher != "basic":
        raise InputError("A launcher runs only sweeps. Add -m, even for one job.")
    root = Path(str(master.hydra.sweep.dir if multirun else master.hydra.run.dir))
    root = root.expanduser().absolute()
    composed = compose_jobs(hydra, name, master) if multirun else [("", master)]

    # Imported last: it needs torch, which a misspelt key should not have to wait for.
    from scorefilter.app.config.resolve import check_job

    jobs = []
    for number, (label, cfg) in enumerate(composed):
        run_dir = root / _subdir(cfg, number) if multirun else root
        # Hydra sets this only as the job starts, and a user's YAML may refer to it.
        with read_write(cfg.hydra):
            cfg.hydra.runtime.output_dir = str(run_dir)
        request = Request.of(cfg.hydra)
        cfg = OmegaConf.masked_copy(cfg, [str(key) for key in cfg if key != "hydra"])
        try:
            # The job itself shows the warnings, when it starts.
            with warnings.catch_warnings(action="ignore"):
                config = check_job(cfg, launcher != "slurm", run_dir)
            # Checked now, since Hydra overwrites its record of the overrides on entering a folder.
            config, warning = resume.settle(run_dir, config, request)
            jobs.append(Job(label, run_dir, config, _finished(run_dir), warning))
        except Exception as error:
            if not label:
                raise
            raise InputError(f"With {label}: {one_line(error)}") from error
    if len({job.run_dir for job in jobs}) < len(jobs):
        raise InputError("hydra.sweep.subdir gives two jobs the same folder. Leave it out.")
    notes = [job.warning for job in jobs if job.warning]
    if len(notes) > 1:
        notes = [f"{notes[0]} The same holds for {len(notes) - 1} more of the jobs."]
    notes += _unused_tuning(hydra, overrides, jobs)
    return Plan(root, launcher if multirun else None, master.hydra.launcher, jobs, notes)


def compose_master(
    hydra: Hydra, name: str, overrides: list[str], multirun: bool
) -> tuple[DictConfig, bool]:
    """Return the config of the command as a whole, and whether it is a sweep."""
    if not multirun and any("," in item or "(" in item for item in overrides):
        multirun = hydra.get_mode(name, overrides) == RunMode.MULTIRUN
    master = _compose(hydra, name, overrides, RunMode.MULTIRUN if multirun else RunMode.RUN)
    HydraConfig.instance().set_config(master)
    return master, multirun or master.hydra.mode == RunMode.MULTIRUN


def compose_jobs(hydra: Hydra, name: str, master: DictConfig) -> list[tuple[str, DictConfig]]:
    """Return the label and the config of each job of a sweep."""
    lists = _expand(hydra, master)
    common = set.intersection(*map(set, lists))
    # Left unresolved, since `hydra.sweep.subdir=seed${seed}` means each job's own seed.
    shared: Any = OmegaConf.to_container(master.hydra.overrides.hydra)
    return [
        (
            " ".join(item for item in items if item not in common),
            _compose(hydra, name, [*shared, *items], RunMode.RUN),
        )
        for items in lists
    ]


def _unused_tuning(hydra: Hydra, overrides: Sequence[str], jobs: Sequence[Job]) -> list[str]:
    """Warn of tuning on the command line for a filter that no job runs; refuse a misspelt one."""
    running = sorted({job.config["filter"]["name"] for job in jobs})
    filters = tuple(hydra.config_loader.get_group_options("filter"))
    notes = []
    for item in overrides:
        section, _, rest = key_of(item).partition(".")
        name = rest.partition(".")[0]
        if section == "tuning" and name and name not in running:
            note = f"{key_of(item)} has no effect, as the filter here is {' or '.join(running)}."
            if item.startswith("+") and not name.startswith(filters):
                raise InputError(f"{note} Check the name {name}.")
            notes.append(note)
    return notes


def _compose(hydra: Hydra, name: str, overrides: Sequence[str], mode: RunMode) -> DictConfig:
    try:
        return hydra.compose_config(name, list(overrides), mode)
    except ConfigCompositionException as error:
        found = re.match(r"Could not override '([^']*)'", str(error))
        if found is None:
            raise
        raise InputError(_misspelt(hydra, name, overrides, found[1])) from None


def _misspelt(hydra: Hydra, name: str, overrides: Sequence[str], key: str) -> str:
    """Return the error for a key that the chosen model, filter and launcher do not have."""
    if key.startswith(("estimate.", "tuning.")):
        return f"{key} is a new key, so write it as +{key}=VALUE."
    if key == "filter/guidance":
        return "Only filter=score has a guidance. Leave filter/guidance out."
    groups = [*hydra.config_loader.list_groups(""), "hydra/launcher", "filter/guidance"]
    # The first value of each group is enough to find which keys there are.
    chosen = [item.split(",")[0] for item in overrides if item.split("=")[0] in groups]
    try:
        tree: Any = OmegaConf.to_container(hydra.compose_config(name, chosen, RunMode.RUN))
    except ConfigCompositionException:
        tree = {}
    known = [*flatten(tree), *groups]
    section, _, leaf = key.rpartition(".")
    leaves = {k.rpartition(".")[2]: k for k in known if k.rpartition(".")[0] == section}
    if section in ("model", "filter") and not difflib.get_close_matches(leaf, leaves, cutoff=0.75):
        return f"This {section}'s YAML has no key {key}. If it takes one, write +{key}=VALUE."
    return unknown_key(key, leaves.values() if section and leaves else known)


def _launcher(master: DictConfig) -> str:
    target = master.hydra.launcher._target_.rpartition(".")[2]
    kinds = {"BasicLauncher": "basic", "JoblibLauncher": "joblib", "SlurmLauncher": "slurm"}
    return kinds.get(target, "other")


def _expand(hydra: Hydra, master: DictConfig) -> list[list[str]]:
    """Return each job's overrides, in the order in which Hydra will number them."""
    sweeper = master.hydra.sweeper
    if not sweeper._target_.endswith(".BasicSweeper"):
        raise InputError("Only Hydra's basic sweeper is supported. Leave hydra/sweeper out.")
    params = [f"{key}={value}" for key, value in (sweeper.params or {}).items()]
    given: Any = OmegaConf.to_container(master.hydra.overrides.task)
    parsed = OverridesParser.create(hydra.config_loader).parse_overrides([*params, *given])
    lists = BasicSweeper.split_arguments(parsed, None)[0]
    if not lists:
        raise InputError("The sweep has no jobs, because one of its ranges is empty.")
    return lists


def _subdir(cfg: DictConfig, number: int) -> str:
    cfg.hydra.job.num = number
    HydraConfig.instance().set_config(cfg)
    if "job.id" in str(OmegaConf.to_container(cfg.hydra.sweep)):
        raise InputError(
            "A job's id changes when it is resubmitted, so it cannot name its folder. "
            "Use ${hydra.job.num} in hydra.sweep.subdir."
        )
    return str(cfg.hydra.sweep.subdir)


def _finished(run_dir: Path) -> bool:
    if not run_dir.is_dir():
        return False
    if folder.read_summary(run_dir) is not None and not (run_dir / "checkpoints").exists():
        return True
    with folder.locked(run_dir):
        return False
