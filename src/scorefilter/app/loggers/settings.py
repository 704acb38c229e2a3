"""The checks of a logger's settings."""

from typing import Any

from omegaconf import OmegaConf

from scorefilter.app.config import CONF
from scorefilter.app.messages import unknown_key
from scorefilter.errors import InputError
from scorefilter.numerics import checks


def check_logger(settings: dict[str, Any]) -> None:
    """A logger never stops a job, so this is the one chance to refuse its settings."""
    groups = CONF / "logger"
    names = sorted(path.stem for path in groups.glob("*.yaml"))
    name = checks.choice("logger.name", settings.get("name"), names)
    keys = [f"logger.{key!s}" for key in OmegaConf.load(groups / f"{name}.yaml")]
    for key in settings:
        if f"logger.{key}" not in keys:
            raise InputError(unknown_key(f"logger.{key}", keys))
    checks.choice("logger.mode", settings.get("mode", "auto"), ("auto", "online", "offline"))
    checks.number("logger.timeout", settings.get("timeout", 1), 0, strict=True)
