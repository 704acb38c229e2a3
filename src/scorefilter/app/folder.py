"""A job's folder: whose it is, and how far it got."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from scorefilter.errors import InputError
from scorefilter.report.settings import flatten as flatten
from scorefilter.storage.atomic import replacing

FORMAT_VERSION = 1


def write_config(run_dir: Path, config: dict[str, Any]) -> None:
    """Store the resolved config, which claims the folder for it."""
    with replacing(run_dir / "config.yaml") as partial:
        partial.write_text(OmegaConf.to_yaml(config), encoding="utf-8")


def read_config(run_dir: Path) -> dict[str, Any] | None:
    """Return the stored config, or None if no job has used the folder."""
    path = run_dir / "config.yaml"
    if not path.exists():
        return None
    try:
        config: Any = OmegaConf.to_container(OmegaConf.load(path))
        newer = config["format_version"] > FORMAT_VERSION
    except Exception:
        raise InputError(f"{path} is damaged or not a run's. Use another folder.") from None
    if newer:
        raise InputError(f"{path} has a newer format version. Upgrade scorefilter.")
    return config


def read_summary(run_dir: Path) -> dict[str, Any] | None:
    """Return the summary, or None if the job has not finished."""
    path = run_dir / "summary.json"
    try:
        return json.loads(path.read_bytes())
    except FileNotFoundError:
        return None
    except ValueError:
        raise InputError(f"{path} is damaged. Delete it, and the job runs again.") from None


def write_notes(run_dir: Path, notes: str) -> None:
    """Store what the user should know of a run, one note a line, if there is anything."""
    if notes:
        (run_dir / "notes.txt").write_text(notes + "\n", encoding="utf-8")


def read_notes(run_dir: Path) -> list[str]:
    """Return the notes of a finished job."""
    path = run_dir / "notes.txt"
    return path.read_text(encoding="utf-8").splitlines() if path.exists() else []


def read_error(run_dir: Path) -> str | None:
    """Return why the job failed, or None if it has not."""
    path = run_dir / "error.txt"
    return path.read_text(encoding="utf-8").strip() if path.exists() else None


def write_error(run_dir: Path, cause: str) -> None:
    """Leave the one-line cause of a failure in the folder, if the disk allows."""
    with suppress(OSError):
        (run_dir / "error.txt").write_text(cause + "\n", encoding="utf-8")
