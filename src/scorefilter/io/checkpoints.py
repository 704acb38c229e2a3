"""A run's latest checkpoint and the one before it, and its stored densities."""

import warnings
from pathlib import Path
from typing import Any

from scorefilter.errors import FilterWarning, InputError
from scorefilter.filters.base import State
from scorefilter.storage import archive


class Checkpoints:
    """Two files in `folder`, so that a damaged one costs one interval and not the run."""

    def __init__(self, folder: Path) -> None:
        self.latest, self.previous = folder / "latest.ckpt", folder / "previous.ckpt"

    def save(self, snapshot: dict[str, Any]) -> None:
        """Write a checkpoint. Wherever this stops, the last good one is still there."""
        self.latest.parent.mkdir(exist_ok=True)
        if self.latest.exists():
            self.latest.replace(self.previous)
        archive.save(self.latest, "checkpoint", snapshot)

    def load(self) -> dict[str, Any] | None:
        """Return the newest sound checkpoint, or None. Damaged ones are reported and removed."""
        for path in (self.latest, self.previous):
            try:
                if path.exists():
                    return archive.load(path, "checkpoint")
            except archive.DamagedFile as error:
                # Left in place, it would push the good one out at the next save.
                path.unlink()
                source = "the checkpoint before it" if self.previous.exists() else "the start"
                warnings.warn(f"{error} Going on from {source}.", FilterWarning, stacklevel=2)
        return None


def _density_path(run_dir: Path, repeat: int, step: int) -> Path:
    return run_dir / "densities" / f"repeat{repeat}_step{step}.ckpt"


def save_state(run_dir: Path, repeat: int, step: int, state: State) -> None:
    """Store the filter's density after one step."""
    path = _density_path(run_dir, repeat, step)
    path.parent.mkdir(exist_ok=True)
    archive.save(path, "density", dict(vars(state)))


def load_state(run_dir: Path, repeat: int, step: int) -> State:
    """Return what `save_state` stored."""
    path = _density_path(run_dir, repeat, step)
    if not path.exists():
        raise InputError(
            f"{run_dir} holds no density for step {step} of repeat {repeat}. A run stores the last "
            "step of each repeat that it finished, and the others with keep_models=true."
        )
    return State(**archive.load(path, "density"))
