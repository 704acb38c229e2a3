"""The built-in config tree: where it is, and the keys that every job has."""

from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

_PACKAGE = Path(__file__).resolve().parents[2]
# A wheel carries its own copy of the tree; a checkout has it at the top.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parents[1] / "conf"
# The keys that name input files.
FILES = ("observations", "truth", "controls")
# The groups that choose the parts of a score filter.
PARTS = ("filter/schedule", "filter/guidance", "filter/sampler", "filter/loss")
# The filters' arguments that are set outside `filter`, so that a sweep can mix filters.
SHARED = {
    "guard": "guard",
    "network": "network",
    "warm_start": "warm_start",
    "precision": "trainer.precision",
    "callbacks": "trainer.callbacks",
}


def common_keys() -> dict[str, Any]:
    """Return the keys that every job has, whatever its model and filter, at their defaults."""
    keys: Any = OmegaConf.to_container(OmegaConf.load(CONF / "config.yaml"))
    keys["trainer"] = OmegaConf.to_container(OmegaConf.load(CONF / "trainer" / "cpu.yaml"))
    return {key: value for key, value in keys.items() if key not in ("defaults", "hydra")}


def filled(settings: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    """Return the settings with each key that they lack, at any depth, taken from `defaults`."""
    merged = settings | {key: value for key, value in defaults.items() if key not in settings}
    for key, value in settings.items():
        if isinstance(value, dict) and isinstance(defaults.get(key), dict):
            merged[key] = filled(value, defaults[key])
    return merged


def overlap(key: str, other: str) -> bool:
    """Return whether two dotted keys are the same, or one lies inside the other."""
    return f"{key}.".startswith(f"{other}.") or other.startswith(f"{key}.")
