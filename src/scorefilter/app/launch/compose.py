"""From the command line's overrides to the config of each job."""

import difflib
import re
from collections.abc import Sequence
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import IntervalSweep, Override
from hydra.errors import ConfigCompositionException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from scorefilter.app.config.internals import BasicSweeper, Hydra
from scorefilter.app.config.tree import PARTS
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
    if key.startswith("filter/"):
        return f"Only filter=score and filter=paper have a {key[7:]}. Leave {key} out."
    groups = [*hydra.config_loader.list_groups(""), "hydra/launcher", *PARTS]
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
    """Return each job's overrides, in the order in which Hydra will number them.

    A search chooses its jobs as it goes, so it gets some that hold each end of every range.
    """
    if is_search(master):
        return _ends(swept_overrides(hydra, master))
    if not master.hydra.sweeper._target_.endswith(".BasicSweeper"):
        raise InputError("Only the sweepers basic and optuna are supported. Choose one of those.")
    parsed = swept_overrides(hydra, master)
    for override in filter(Override.is_interval_sweep, parsed):
        raise InputError(f"{override.input_line} is a range to search. Add hydra/sweeper=optuna.")
    lists = BasicSweeper.split_arguments(parsed, None)[0]
    if not lists:
        raise InputError("The sweep has no jobs, because one of its ranges is empty.")
    return lists


def is_search(master: DictConfig) -> bool:
    """Return whether Optuna chooses the command's jobs."""
    return master.hydra.sweeper._target_.endswith(".OptunaSweeper")


def swept_overrides(hydra: Hydra, master: DictConfig) -> list[Override]:
    """Return the sweeper's own parameters and then the command's overrides, which win."""
    params = [f"{key}={value}" for key, value in (master.hydra.sweeper.params or {}).items()]
    given: Any = OmegaConf.to_container(master.hydra.overrides.task)
    return OverridesParser.create(hydra.config_loader).parse_overrides([*params, *given])


def _ends(overrides: list[Override]) -> list[list[str]]:
    """Return a few lists of overrides, among which is every choice and each end of every range."""
    values: dict[str, list[Any]] = {}
    for override in overrides:
        key, sweep = override.get_key_element(), override.value()
        if isinstance(sweep, IntervalSweep):
            ends: list[Any] = [sweep.start, sweep.end]
            values[key] = ends if ends[0] <= ends[1] else []
        elif override.is_sweep_override():
            values[key] = list(override.sweep_string_iterator())
        else:
            values[key] = [override.get_value_element_as_str()]
        if not values[key]:
            raise InputError(f"{override.input_line} is empty. Give its lower end first.")
        if override.is_range_sweep():
            values[key] = [values[key][0], values[key][-1]]
    count = max(map(len, values.values()), default=1)
    return [[f"{key}={own[k % len(own)]}" for key, own in values.items()] for k in range(count)]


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
