"""The checks of a config as a whole, and the record of it that a run stores."""

import hashlib
import re
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from scorefilter.app.config import CONF, FILES
from scorefilter.app.config.build import build_filter, build_problem, build_run
from scorefilter.app.folder import FORMAT_VERSION
from scorefilter.app.loggers.settings import check_logger
from scorefilter.app.messages import unknown_key
from scorefilter.errors import InputError
from scorefilter.filters.base import Filter
from scorefilter.filters.kalman import KalmanFilter
from scorefilter.numerics import checks
from scorefilter.run.problem import Problem

GROUPS = ("model", "filter", "network", "trainer", "logger")
TRAINER_KEYS = ("accelerator", "precision", "threads")


def check_keys(cfg: DictConfig) -> None:
    """Refuse keys that nothing reads. Those under a `_target_` are checked when it is called."""
    raw: Any = OmegaConf.to_container(cfg)
    defaults: Any = OmegaConf.to_container(OmegaConf.load(CONF / "config.yaml"))
    known = [*defaults, *GROUPS]
    for key in known:
        if key not in raw and key not in ("defaults", "hydra"):
            raise InputError(f"{key} cannot be removed from the config. Give it a value.")
    for key in (*GROUPS, "read", "estimate", "tuning"):
        if not isinstance(raw[key], dict):
            raise InputError(f"{key} holds keys, so it cannot be {raw[key]!r}. Set {key}.KEY.")
    for key in raw:
        # A user's YAML may bring a key of its own, as the built-in models bring `beta`.
        if key not in known and not re.search(rf"\$\{{[^}}]*\b{re.escape(str(key))}\b", str(raw)):
            raise InputError(unknown_key(str(key), known))
    resolved: Any = OmegaConf.to_container(cfg, resolve=True, throw_on_missing=True)
    sections = {"read": defaults["read"], "trainer": TRAINER_KEYS}
    for section, keys in sections.items():
        for key in resolved[section].keys() - set(keys):
            raise InputError(unknown_key(f"{section}.{key}", [f"{section}.{k}" for k in keys]))
    name = resolved["filter"].get("name")
    for key in resolved["tuning"].get(name) or {}:
        if key not in resolved["filter"] and f".{key}," not in str(raw):
            raise InputError(f"tuning.{name}.{key} is not a setting of that filter.")
    check_logger(resolved["logger"])
    checks.whole("trainer.threads", cfg.trainer.threads)
    checks.flag("keep_models", cfg.keep_models)


def check_job(cfg: DictConfig, here: bool) -> dict[str, Any]:
    """Check a job without starting it, and return its resolved config.

    Args:
        here: Whether it runs on this machine. A login node cannot speak for memory or GPUs.
    """
    check_keys(cfg)
    if here:
        run = build_run(cfg, Path())
        return resolve(cfg, run.problem, run.filter)
    filter, problem = build_filter(cfg), build_problem(cfg)
    checks.whole("repeats", cfg.repeats)
    checks.whole("seed", cfg.seed, 0)
    checks.choice("trainer.accelerator", cfg.trainer.accelerator, ("cpu", "gpu"))
    filter.check(problem.model)
    end = max(float(problem.times[0]), problem.start + problem.model.dt)
    problem.model.try_out(problem.start, end, filter.needs_gradient)
    return resolve(cfg, problem, filter)


def resolve(cfg: DictConfig, problem: Problem, filter: Filter) -> dict[str, Any]:
    """Return the config as plain values, with the sizes really used and each file's digest."""
    config: Any = OmegaConf.to_container(cfg, resolve=True)
    # As on the command line, dim leaves out the parameters that `estimate` adds to the state.
    config["dim"] = problem.model.dim - len(cfg.estimate)
    config["steps"] = len(problem.times)
    config["samples"] = None if isinstance(filter, KalmanFilter) else filter.samples
    if "samples" in config["filter"]:
        config["filter"]["samples"] = filter.samples
    config["filter"]["name"] = str(config["filter"].get("name") or type(filter).__name__)
    digests = {key: _digest(Path(str(cfg[key]))) for key in FILES if cfg[key] is not None}
    return {"format_version": FORMAT_VERSION, **config, "sha256": digests}


def _digest(path: Path) -> str:
    with open(path.expanduser(), "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
