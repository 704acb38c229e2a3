"""The checks of a config as a whole, and the record of it that a run stores."""

import re
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from scorefilter.app import signals
from scorefilter.app.config.build import build_filter, build_problem, build_run, filter_settings
from scorefilter.app.config.digests import NamedFiles
from scorefilter.app.config.targets import defaults, locate, signature
from scorefilter.app.config.tree import common_keys
from scorefilter.app.config.tuning import tuned
from scorefilter.app.folder import FORMAT_VERSION
from scorefilter.app.loggers.settings import check_logger
from scorefilter.app.messages import unknown_key
from scorefilter.errors import InputError
from scorefilter.filters.base import Filter
from scorefilter.filters.kalman import KalmanFilter
from scorefilter.models.simulators import workers
from scorefilter.numerics import checks
from scorefilter.observations.quality import Control
from scorefilter.run.abilities import check_abilities
from scorefilter.run.problem import Problem
from scorefilter.smoothers.chain import lag_of
from scorefilter.verification.burn_in import steps_left_out
from scorefilter.verification.leads import Leads

GROUPS = ("model", "filter", "network", "trainer", "logger")


def check_keys(cfg: DictConfig) -> None:
    """Refuse keys that nothing reads. Those under a `_target_` are checked when it is called."""
    raw: Any = OmegaConf.to_container(cfg)
    common = common_keys()
    known = [*common, *GROUPS]
    for key in known:
        if key not in raw:
            raise InputError(f"{key} cannot be removed from the config. Give it a value.")
    for key in (*GROUPS, "read", "estimate", "tuning"):
        if not isinstance(raw[key], dict):
            raise InputError(f"{key} holds keys, so it cannot be {raw[key]!r}. Set {key}.KEY.")
    for key in raw:
        # A user's YAML may bring a key of its own, as the built-in models bring `beta`.
        if key not in known and not re.search(rf"\$\{{[^}}]*\b{re.escape(str(key))}\b", str(raw)):
            raise InputError(unknown_key(str(key), known))
    resolved: Any = OmegaConf.to_container(cfg, resolve=True, throw_on_missing=True)
    for section in ("read", "trainer"):
        keys = [f"{section}.{key}" for key in common[section]]
        for key in resolved[section].keys() - common[section].keys():
            raise InputError(unknown_key(f"{section}.{key}", keys))
    _check_tuning(cfg)
    check_logger(resolved["logger"])
    checks.whole("trainer.threads", cfg.trainer.threads)
    checks.flag("keep_models", cfg.keep_models)
    lag_of(cfg.smooth)


def _check_tuning(cfg: DictConfig) -> None:
    """Name the tuning key, where the filter's constructor would only name its argument."""
    settings = filter_settings(cfg)
    taken = signature(locate("filter", settings["_target_"])).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in taken.values()):
        return
    for source, key, _ in tuned(cfg):
        section, _, rest = key.partition(".")
        if section == "filter":
            unused = (name := rest.partition(".")[0]) in settings and name not in taken
        else:
            argument = "network" if key == "width" else rest if section == "trainer" else section
            linked = f"${{{key}}}" in str(OmegaConf.to_container(cfg.filter))
            unused = argument.partition(".")[0] not in taken and not linked
        if unused:
            prefix = source.rpartition(".")[0]
            known = [f"{prefix}.{name}" for name in (*taken, *(settings.get("guidance") or ()))]
            raise InputError(unknown_key(source, known))


@workers.shielded(signals.SIGNALS)
def check_job(cfg: DictConfig, here: bool, run_dir: Path | None = None) -> dict[str, Any]:
    """Check a job without starting it, and return its resolved config.

    Args:
        here: Whether it runs on this machine. A login node cannot speak for memory or GPUs.
        run_dir: The job's folder, to check that its disk has room.
    """
    check_keys(cfg)
    files = NamedFiles(cfg)
    if here:
        run = build_run(cfg, Path())
        if run_dir is not None and not (run_dir / "summary.json").exists():
            run.check_disk(run_dir / "checkpoints")
        return resolve(cfg, run.problem, run.filter, files)
    filter, problem = build_filter(cfg), build_problem(cfg)
    checks.whole("repeats", cfg.repeats)
    checks.whole("seed", cfg.seed, 0)
    checks.choice("trainer.accelerator", cfg.trainer.accelerator, ("cpu", "gpu"))
    model, control = problem.typical_model(), Control.of(cfg.reject, cfg.withhold, cfg.seed)
    problem.source.withheld(model.sensors, control, len(problem.times))
    Leads.of(cfg.leads, cfg.lead_every, len(problem.times))
    check_abilities(filter, model.transforms, problem.exact)
    filter.check(model)
    end = max(float(problem.times[0]), problem.start + model.dt)
    model.try_out(problem.start, end, filter.needs_gradient)
    return resolve(cfg, problem, filter, files)


def resolve(cfg: DictConfig, problem: Problem, filter: Filter, files: NamedFiles) -> dict[str, Any]:
    """Return the config as plain values, with the sizes really used and each file's digest."""
    steps_left_out(cfg.burn_in, len(problem.times))
    config: Any = OmegaConf.to_container(cfg, resolve=True)
    # As on the command line, dim leaves out the parameters that `estimate` adds to the state.
    config["dim"] = problem.model.dim - len(cfg.estimate)
    config["steps"] = len(problem.times)
    config["samples"] = None if isinstance(filter, KalmanFilter) else filter.samples
    settings = filter_settings(cfg)
    # What a short YAML leaves out is stored too, so that the run outlives a change of defaults.
    for key, value in defaults(locate("filter", settings["_target_"])).items():
        settings.setdefault(key, value)
    config["filter"] = settings
    if "samples" in config["filter"] and config["samples"] is not None:
        config["filter"]["samples"] = filter.samples
    config["filter"]["name"] = str(config["filter"].get("name") or type(filter).__name__)
    return {"format_version": FORMAT_VERSION, **config, "sha256": files.digests()}
