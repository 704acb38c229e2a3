"""What the user asked for, as against what defaults and built-in presets supplied."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml
from omegaconf import DictConfig, OmegaConf

from scorefilter.errors import InputError
from scorefilter.storage.atomic import replacing

FORMAT_VERSION = 1


def key_of(override: str) -> str:
    """Return the key or the group that an override sets."""
    return override.partition("=")[0].lstrip("+~").partition("@")[0]


@dataclass(frozen=True)
class Request:
    """The part of a job's config that is the user's.

    Attributes:
        given: The keys and groups set on the command line or in the user's own files.
        choices: The file that was chosen in each group, by the user or by default.
        notes: What the user should know of how a preset answered the request. They are not stored.
    """

    given: list[str]
    choices: dict[str, str | None]
    notes: list[str] = field(default_factory=list, compare=False)

    @classmethod
    def of(cls, hydra: DictConfig | dict[str, Any]) -> "Request":
        """Return the request in the `hydra` part of a composed config."""
        tree: Any = OmegaConf.to_container(hydra) if isinstance(hydra, DictConfig) else hydra
        runtime = tree["runtime"]
        given = runtime.get("given", map(key_of, tree["overrides"]["task"]))
        choices = {k: v for k, v in runtime["choices"].items() if not k.startswith("hydra/")}
        return cls(sorted(given), choices, runtime.get("notes", []))

    @classmethod
    def read(cls, run_dir: Path) -> "Request | None":
        """Return the request of the job in this folder, or None if it left no record."""
        try:
            stored = json.loads((run_dir / "request.json").read_bytes())
            if stored["format_version"] <= FORMAT_VERSION:
                return cls(list(stored["given"]), dict(stored["choices"]))
        except FileNotFoundError:
            return cls._from_hydra(run_dir / ".hydra" / "hydra.yaml")
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{run_dir / 'request.json'} is damaged. Delete it.") from None
        raise InputError(f"{run_dir} has a newer format version. Upgrade scorefilter.")

    @classmethod
    def _from_hydra(cls, path: Path) -> "Request | None":
        """Runs of version 0.1 have only Hydra's record of the command line."""
        try:
            return cls.of(yaml.safe_load(path.read_bytes())["hydra"])
        except (OSError, KeyError, TypeError, yaml.YAMLError):
            return None

    def write(self, run_dir: Path) -> None:
        """Store the request beside the job's config."""
        with replacing(run_dir / "request.json") as partial:
            stored = {"given": self.given, "choices": self.choices}
            text = json.dumps({"format_version": FORMAT_VERSION, **stored}, indent=1)
            partial.write_text(text + "\n", encoding="utf-8")
