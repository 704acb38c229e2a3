"""The network's keys that the user set, and that nothing in a job reads."""

import copy
from typing import Any

from omegaconf import DictConfig, OmegaConf

from scorefilter.app.config.build import filter_settings
from scorefilter.app.config.request import Request
from scorefilter.app.config.tree import overlap
from scorefilter.report.settings import flatten


def unread_keys(cfg: DictConfig, request: Request | None) -> list[str]:
    """Return a note on `width`, `warm_start` and `network`, if they were given in vain."""
    network: Any = OmegaConf.to_container(cfg.network)
    leaves = [f"network.{key}" for key in flatten(network)]
    # A config that the user copied gives every key, mostly at its default.
    changed = {
        "width": ["width"] * (cfg.width is not None),
        "warm_start": ["warm_start"] * (cfg.warm_start is not True),
        "network": leaves * _is_chosen(network),
    }
    unread = [
        name
        for name, keys in changed.items()
        if keys
        and (request is None or any(overlap(name, key) for key in request.given))
        and not _is_read(cfg, keys)
    ]
    if not unread:
        return []
    if "network" in filter_settings(cfg):
        cause = f"nothing in the config of {cfg.filter.name} or its network refers to it"
    else:
        cause = f"the filter {cfg.filter.name} has no network"
    return [f"{' and '.join(unread)} had no effect, as {cause}."]


def _is_chosen(network: dict[str, Any]) -> bool:
    """Return whether the network's settings differ from those of `network=auto`."""
    usual = ("scorefilter.Network", "auto")
    return any(x not in usual and not str(x).startswith("${") for x in network.values())


def _is_read(cfg: DictConfig, keys: list[str]) -> bool:
    """Return whether other values of these keys would reach the filter or the model."""
    probe = copy.deepcopy(cfg)
    for key in keys:
        # A user's own resolver may compute with the value, so a number stays one.
        value = OmegaConf.select(cfg, key)
        OmegaConf.update(probe, key, value + 1 if isinstance(value, int | float) else "other")
    before, after = (
        (filter_settings(x), OmegaConf.to_container(x.model, resolve=True)) for x in (cfg, probe)
    )
    return before != after
