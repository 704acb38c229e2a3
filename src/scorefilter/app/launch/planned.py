"""What a sweep was asked to run, from the `multirun.yaml` that Hydra leaves in its folder."""

from itertools import product
from pathlib import Path

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException


def planned_values(folder: Path) -> dict[str, list[str]]:
    """Return the values of each overridden key, or nothing where they cannot be known."""
    try:
        hydra = yaml.safe_load((folder / "multirun.yaml").read_bytes())["hydra"]
        if "optuna" in hydra["sweeper"].get("_target_", ""):  # A search chooses as it goes.
            return {}
        lines = [f"{key}={text}" for key, text in (hydra["sweeper"].get("params") or {}).items()]
        overrides = OverridesParser.create().parse_overrides(lines + hydra["overrides"]["task"])
        return {
            override.get_key_element(): list(override.sweep_string_iterator())
            if override.is_sweep_override()
            else [override.get_value_element_as_str()]
            for override in overrides
        }
    except (OSError, KeyError, TypeError, yaml.YAMLError, HydraException):
        return {}


def planned_jobs(folder: Path) -> list[list[str]]:
    """Return the overrides of each job."""
    values = planned_values(folder)
    choices = ([f"{key}={text}" for text in texts] for key, texts in values.items())
    return [list(overrides) for overrides in product(*choices)] if values else []
