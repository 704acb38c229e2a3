"""The checks of a logger's settings."""

import os
from typing import Any

from omegaconf import OmegaConf

from scorefilter.app.config import CONF
from scorefilter.app.messages import unknown_key
from scorefilter.errors import InputError
from scorefilter.numerics import checks

# wandb's rules, repeated here because importing wandb would delay the start of every job.
LONGEST_NAME, LONGEST_TAG = 128, 64
NOT_IN_A_PROJECT = "/\\#?%:"
WANDB_MODES = ("online", "offline", "disabled", "shared", "dryrun", "run")


def check_logger(settings: dict[str, Any]) -> None:
    """Raise `InputError` for a bad setting. Once a job has begun, its logger never stops it."""
    groups = CONF / "logger"
    names = sorted(path.stem for path in groups.glob("*.yaml"))
    name = checks.choice("logger.name", settings.get("name"), names)
    keys = [f"logger.{key!s}" for key in OmegaConf.load(groups / f"{name}.yaml")]
    for key in settings:
        if f"logger.{key}" not in keys:
            raise InputError(unknown_key(f"logger.{key}", keys))
    if name == "wandb":
        wandb_arguments(settings)
        wandb_timeout(settings)


def wandb_timeout(settings: dict[str, Any]) -> float:
    """Return the seconds to wait for the server."""
    return checks.number("logger.timeout", settings.get("timeout"), 0, strict=True)


def wandb_arguments(settings: dict[str, Any]) -> dict[str, Any]:
    """Return the checked arguments of `wandb.init`. None leaves one to wandb's own settings."""
    mode = checks.choice("logger.mode", settings.get("mode", "auto"), ("auto", "online", "offline"))
    if mode == "auto" and os.environ.get("WANDB_MODE"):
        checks.choice("The variable WANDB_MODE", os.environ["WANDB_MODE"], WANDB_MODES)
    project = _project("logger.project", settings.get("project"))
    _project("The variable WANDB_PROJECT", None if project else os.environ.get("WANDB_PROJECT"))
    entity = _text("logger.entity", settings.get("entity"))
    if entity and set(entity) & set(NOT_IN_A_PROJECT):
        raise InputError(
            f"logger.entity must be the name of a team or user alone, not {entity!r}. "
            "Give a project as logger.project."
        )
    return {
        "mode": None if mode == "auto" else mode,
        "project": project,
        "entity": entity,
        "group": _text("logger.group", settings.get("group")),
        "name": _text("logger.run_name", settings.get("run_name"), None),
        "tags": _tags(settings.get("tags")),
    }


def _text(key: str, value: Any, longest: int | None = LONGEST_NAME) -> str | None:
    if isinstance(value, list | dict):
        raise InputError(f"{key} must be one name, not {value!r:.60}.")
    text = "" if value is None else str(value)
    if longest and len(text) > longest:
        raise InputError(f"{key} has {len(text)} characters. Shorten it to wandb's {longest}.")
    return text or None


def _project(key: str, value: Any) -> str | None:
    project = _text(key, value)
    if project and set(project) & set(NOT_IN_A_PROJECT):
        team, _, rest = project.partition("/")
        split = team and rest and not set(team + rest) & set(NOT_IN_A_PROJECT)
        fix = f"Use logger.entity={team} logger.project={rest}." if split else "Leave them out."
        forbidden = " ".join(NOT_IN_A_PROJECT)
        raise InputError(f"{key} is {project!r}, but wandb allows none of {forbidden} in it. {fix}")
    return project


def _tags(value: Any) -> list[str] | None:
    given = value if isinstance(value, list) else [value]
    tags = (_text("A tag in logger.tags", tag, LONGEST_TAG) for tag in given)
    return [tag for tag in tags if tag] or None
