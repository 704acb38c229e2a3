"""From the command line's overrides to the config of each job."""

import difflib
import re
from collections.abc import Sequence
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import ConfigCompositionException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from scorefilter.app.config.internals import BasicSweeper, Hydra
from scorefilter.app.messages import unknown_key
from scorefilter.errors import InputError
from scorefilter.report.settings import flatten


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


def show(
    hydra: Hydra,
    name: str,
    overrides: list[str],
    multirun: bool,
    part: str,
    package: str | None,
    resolve: bool,
) -> None:
    """Print each job's config as one YAML document. `part` is job, hydra or all."""
    master, multirun = compose_master(hydra, name, overrides, multirun)
    jobs = compose_jobs(hydra, name, master) if multirun else [("", master)]
    for number, (label, cfg) in enumerate(jobs):
        if label:
            print(f"--- # job {number}: {label}")
        given: Any = OmegaConf.to_container(cfg.hydra.overrides)
        hydra.show_cfg(name, [*given["hydra"], *given["task"]], part, package, resolve)
