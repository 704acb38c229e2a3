"""Applying `tuning.NAME`, the settings that a preset keeps for the filter of that name."""

import re
from collections.abc import Collection, Iterator
from typing import Any

from omegaconf import DictConfig, OmegaConf

from scorefilter.app.config.tree import SHARED, overlap
from scorefilter.errors import InputError
from scorefilter.report.settings import flatten


def tuned(cfg: DictConfig) -> Iterator[tuple[str, str, Any]]:
    """Yield each tuning key of the chosen filter, the key that it sets, and its value."""
    if not cfg.tuning:
        return
    name = str(cfg.filter.name)
    node = cfg.tuning.get(name)
    if node is None:
        return
    if not isinstance(node, DictConfig):
        raise InputError(f"tuning.{name} holds keys. Set tuning.{name}.KEY.")
    settings: Any = OmegaConf.to_container(node)
    tree: Any = OmegaConf.to_container(cfg)
    for key, value in flatten(settings).items():
        if key in ("name", "_target_", "guidance.name", "guidance._target_"):
            raise InputError(f"tuning.{name}.{key} would make it another filter. Leave it out.")
        yield f"tuning.{name}.{key}", _place(key, tree), value


def _place(key: str, tree: dict[str, Any]) -> str:
    """Return the key that a tuning key sets. One that only points to another sets that other."""
    filter, (head, dot, rest) = tree["filter"], key.partition(".")
    if (key == "width" and key not in filter) or flatten(tree).get(key) == "${width}":
        return "width"
    if head in SHARED and filter.get(head) in (None, f"${{{SHARED[head]}}}"):
        return SHARED[head] + dot + rest
    if head not in filter and head in (filter.get("guidance") or {}):
        return f"filter.guidance.{key}"
    return f"filter.{key}"


def apply_tuning(
    cfg: DictConfig, pinned: Collection[str], given: Collection[str], sources: str
) -> list[str]:
    """Write the chosen filter's tuning into the config, and return the tuning keys that counted.

    Args:
        pinned: The keys that win over any tuning.
        given: The keys that the user set. They win over a built-in preset's tuning.
        sources: The text of the config, in which an interpolation may read a tuning key.
    """
    present: Any = OmegaConf.to_container(cfg)
    applied = []
    for source, key, value in list(tuned(cfg)):
        name, _, leaf = map(re.escape, source.removeprefix("tuning.").partition("."))
        pattern = rf"\$\{{(oc\.select: ?)?tuning\.(\$\{{[^}}]*\}}|{name})\.{leaf}\b"
        if re.search(pattern, sources) and key not in flatten(present):
            continue
        winners = pinned if any(overlap(source, other) for other in given) else [*pinned, *given]
        if not any(overlap(key, other) for other in winners):
            OmegaConf.update(cfg, key, value, merge=False, force_add=True)
            applied.append(source)
    return applied
