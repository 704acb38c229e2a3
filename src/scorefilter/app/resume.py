"""Whether a command may go on with the run that a folder holds, and with which settings.

A setting that the user changed is refused. A default or a built-in preset that has changed since
the run began is not the user's doing, so the run goes on with what it stored.
"""

import inspect
from collections.abc import Collection
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from scorefilter.app import folder
from scorefilter.app.config.request import Request
from scorefilter.app.config.targets import defaults, is_built_in, locate
from scorefilter.app.config.tree import FILES, common_keys, filled, overlap
from scorefilter.errors import InputError
from scorefilter.report.settings import flatten

# These cannot change results. An input file counts by its digest.
FREE_KEYS = ("logger", "keep_models", "objective", "format_version", *FILES)
# Where a folder has no record of its command, these are taken to have been the user's choice.
IDENTITY = (
    *("model._target_", "filter._target_", "filter.name", "network.kind"),
    *("trainer.accelerator", "seed", "repeats", "estimate", "columns", "read"),
)
# A run that stored no schedule had this one.
LINEAR = {"_target_": "scorefilter.LinearSchedule"}
MAX_SHOWN = 6


def stored_config(run_dir: Path) -> dict[str, Any] | None:
    """Return the folder's config, with the common keys that were added since at their defaults."""
    stored = folder.read_config(run_dir)
    if stored is None:
        return None
    common: Any = OmegaConf.to_container(OmegaConf.create(common_keys()), resolve=True)
    return filled(stored, common)


def settle(
    run_dir: Path, config: dict[str, Any], request: Request | None
) -> tuple[dict[str, Any], str | None]:
    """Return the config to run in this folder, and a warning if that is not the one given.

    Args:
        request: What in `config` is the user's; None if all of it is.

    Raises:
        InputError: If the folder holds a run with a setting that the user has changed.
    """
    stored = stored_config(run_dir)
    if stored is None:
        if any((run_dir / name).exists() for name in ("summary.json", "checkpoints")):
            raise InputError(f"{run_dir} holds a run but not its config.yaml. Use another folder.")
        return config, None
    if "samples" in config["filter"] and stored["samples"] is not None:
        stored["filter"].setdefault("samples", stored["samples"])
    stored = _with_new_arguments(stored, config)
    changes = _changes(stored, config)
    # A preset's tuning counts through the keys that it sets.
    felt = {key: change for key, change in changes.items() if not key.startswith("tuning.")}
    if not felt:
        return config, None
    if request is None or _by_the_user(changes, config, request, Request.read(run_dir)):
        raise InputError(
            f"{run_dir} holds a run with another config: {_listed(felt)}. "
            "Use the same settings, or another folder."
        )
    warning = (
        f"{run_dir} keeps the settings that it began with, though defaults or presets have "
        f"changed: {_listed(felt)}. For the new ones, use another folder."
    )
    return stored | {key: config[key] for key in FREE_KEYS}, warning


def _with_new_arguments(stored: dict[str, Any], config: dict[str, Any]) -> dict[str, Any]:
    """Return the stored settings with the arguments that they left out at their defaults."""
    same = "_target_" in config and stored.get("_target_") == config["_target_"]
    unsaid = defaults(locate("config.yaml", config["_target_"])) if same else {}
    result = dict(stored)
    for key, value in config.items():
        if key not in stored and key in unsaid:
            result[key] = unsaid[key]
        elif key not in stored and (key, value) == ("schedule", LINEAR):
            result[key] = value
        elif isinstance(value, dict) and isinstance(stored.get(key), dict):
            result[key] = _with_new_arguments(stored[key], value)
    return result


def _changes(stored: dict[str, Any], config: dict[str, Any]) -> dict[str, tuple[Any, Any]]:
    old, new = (
        flatten({k: v for k, v in tree.items() if k not in FREE_KEYS}) for tree in (stored, config)
    )
    changes = {}
    # The top-level keys come first, since the others mostly follow from them.
    for key in sorted(old | new, key=lambda key: key.count(".")):
        was, now = (None if value == [] else value for value in (old.get(key), new.get(key)))
        # Earlier releases stored digests of the tables alone. Another file is compared by name too.
        file = key.removeprefix("sha256.")
        if file != key and file not in FILES and None in (was, now):
            continue
        # To Python, true equals 1. To `smooth`, one is the whole record and the other a lag.
        other_kind = key == "smooth" and isinstance(was, bool) != isinstance(now, bool)
        if other_kind or (was != now and repr(was) != repr(now)):
            changes[key] = (was, now)
    return changes


def _by_the_user(
    changes: dict[str, tuple[Any, Any]],
    config: dict[str, Any],
    request: Request,
    earlier: Request | None,
) -> bool:
    """Return whether a key or a group that the user sets now, or set then, has another value."""
    given = {*request.given, *(IDENTITY if earlier is None else earlier.given)}
    groups = {*request.choices, *(earlier.choices if earlier else ())}
    for group in given & groups - {"logger"}:
        if earlier and earlier.choices.get(group) != request.choices.get(group):
            return True
    keys = {*(given - groups), *_own_arguments(config["filter"]), "sha256"}
    return any(
        any(overlap(key, other) for other in keys)
        # Resuming never imports code that only the folder names.
        or (key.endswith("_target_") and was is not None and not is_built_in(was))
        for key, (was, _) in changes.items()
    )


def _own_arguments(filter: dict[str, Any]) -> Collection[str]:
    """Return the keys whose defaults stand in the user's own class or function."""
    target = locate("filter", filter["_target_"])
    if not isinstance(target, type):
        return [f"filter.{name}" for name in defaults(target)]
    names: set[str] = set()
    for owner in target.__mro__[:-1]:
        if not is_built_in(owner.__module__):
            names |= set(inspect.get_annotations(owner))
            if "__dataclass_fields__" not in vars(owner) and "__init__" in vars(owner):
                names |= set(defaults(owner))
    return [f"filter.{name}" for name in names]


def _listed(changes: dict[str, tuple[Any, Any]]) -> str:
    parts = [
        f"the contents of {key.removeprefix('sha256.')} differ"
        if key.startswith("sha256.")
        else f"{key} was {_shown(was)} and is now {_shown(now)}"
        for key, (was, now) in changes.items()
    ]
    more = [f"and {len(parts) - MAX_SHOWN} more"] * (len(parts) > MAX_SHOWN)
    return "; ".join([*parts[:MAX_SHOWN], *more])


def _shown(value: Any) -> str:
    return "unset" if value is None else f"{value!s:.40}"
