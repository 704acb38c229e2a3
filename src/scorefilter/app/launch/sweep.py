"""From the command line's overrides to checked jobs, before any of them starts."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf, read_write

from scorefilter.app import folder, resume
from scorefilter.app.config import hidden
from scorefilter.app.config.internals import Hydra
from scorefilter.app.config.request import Request, key_of
from scorefilter.app.config.sizes import stem_of
from scorefilter.app.launch.compose import compose_jobs, compose_master, is_search, swept_overrides
from scorefilter.app.launch.search import Search
from scorefilter.app.messages import one_line
from scorefilter.errors import InputError
from scorefilter.storage.locks import locked


@dataclass(frozen=True)
class Job:
    """One checked job.

    Attributes:
        label: The overrides that set it apart; empty if it is alone.
        overrides: All of its overrides, apart from Hydra's own.
        config: Its resolved config.
        warning: Why that is the folder's config and not the command's, if it is.
    """

    label: str
    overrides: list[str]
    run_dir: Path
    config: dict[str, Any]
    finished: bool
    warning: str | None = None


@dataclass(frozen=True)
class Plan:
    """What a command will run, and where.

    Attributes:
        launcher: "basic", "joblib", "slurm" or "other"; None for a single run.
        search: If Optuna chooses the jobs. Then `jobs` are examples, which were only checked.
    """

    root: Path
    launcher: str | None
    settings: DictConfig
    jobs: list[Job]
    warnings: list[str]
    search: Search | None = None


def plan(
    hydra: Hydra, name: str, overrides: list[str], multirun: bool, folders: Sequence[Path]
) -> Plan:
    """Return the jobs of a command, or raise the first fault in any of them."""
    master, multirun = compose_master(hydra, name, overrides, multirun)
    launcher = _launcher(master)
    if not multirun and launcher != "basic":
        raise InputError("A launcher runs only sweeps. Add -m, even for one job.")
    if not multirun and is_search(master):
        raise InputError("A search is a sweep. Add -m.")
    root = Path(str(master.hydra.sweep.dir if multirun else master.hydra.run.dir))
    root = root.expanduser().absolute()
    composed = compose_jobs(hydra, name, master) if multirun else [("", master)]

    search = Search.of(master, swept_overrides(hydra, master), root) if is_search(master) else None

    typed = set(map(key_of, overrides))
    notes = [
        note
        for _, cfg in composed
        for note in hidden.check_choices(cfg.hydra.runtime.choices, typed, folders)
    ]

    # Imported last: it needs torch, which a misspelt key should not have to wait for.
    from scorefilter.app.config.resolve import check_job

    jobs = []
    for number, (label, cfg) in enumerate(composed):
        run_dir = root / _subdir(cfg, number) if multirun else root
        # Hydra sets this only as the job starts, and a user's YAML may refer to it.
        with read_write(cfg.hydra):
            cfg.hydra.runtime.output_dir = str(run_dir)
        request = Request.of(cfg.hydra)
        own: Any = OmegaConf.to_container(cfg.hydra.overrides.task)
        cfg = OmegaConf.masked_copy(cfg, [str(key) for key in cfg if key != "hydra"])
        try:
            # The job itself shows the warnings, when it starts.
            with warnings.catch_warnings(action="ignore"):
                config = check_job(cfg, launcher != "slurm", run_dir)
            notes += request.notes
            if search is not None:
                search.check_objective(config)
                jobs.append(Job(label, own, run_dir, config, finished=False))
                continue
            # Checked now, since Hydra overwrites its record of the overrides on entering a folder.
            config, warning = resume.settle(run_dir, config, request)
            jobs.append(Job(label, own, run_dir, config, _finished(run_dir), warning))
        except Exception as error:
            if not label:
                raise
            raise InputError(f"With {label}: {one_line(error)}") from error
    if len({job.run_dir for job in jobs}) < len(jobs):
        raise InputError("hydra.sweep.subdir gives two jobs the same folder. Leave it out.")
    kept = [job.warning for job in jobs if job.warning]
    more = f" The same holds for {len(kept) - 1} more of the jobs." * (len(kept) > 1)
    notes = [*dict.fromkeys(notes), *(first + more for first in kept[:1])]
    notes += _unused_tuning(hydra, overrides, jobs)
    if search is None and "objective" in typed:
        notes.append("objective has no effect without a search. Add hydra/sweeper=optuna.")
    return Plan(root, launcher if multirun else None, master.hydra.launcher, jobs, notes, search)


def _unused_tuning(hydra: Hydra, overrides: Sequence[str], jobs: Sequence[Job]) -> list[str]:
    """Warn of tuning on the command line for a filter that no job runs; refuse a misspelt one."""
    running = sorted({job.config["filter"]["name"] for job in jobs})
    filters = tuple(hydra.config_loader.get_group_options("filter"))
    notes = []
    for item in overrides:
        section, _, rest = key_of(item).partition(".")
        name = rest.partition(".")[0]
        if section == "tuning" and name and not any(_is_tuned_by(job, name) for job in jobs):
            note = f"{key_of(item)} has no effect, as the filter here is {' or '.join(running)}."
            if stem_of(name) in running:
                notes.append(f"{key_of(item)} has no effect, as no job has its dim and samples.")
                continue
            if item.startswith("+") and not name.startswith(filters):
                raise InputError(f"{note} Check the name {name}.")
            notes.append(note)
    return notes


def _is_tuned_by(job: Job, name: str) -> bool:
    """Return whether `tuning.NAME` is for the job's filter and, if the name has any, its sizes."""
    own = job.config["filter"]["name"]
    dim, samples = f"_d{job.config['dim']}", f"_n{job.config['samples']}"
    return name in (own, own + dim, own + samples, own + dim + samples)


def _launcher(master: DictConfig) -> str:
    target = master.hydra.launcher._target_.rpartition(".")[2]
    kinds = {"BasicLauncher": "basic", "JoblibLauncher": "joblib", "SlurmLauncher": "slurm"}
    return kinds.get(target, "other")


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
    with locked(run_dir):
        return False
