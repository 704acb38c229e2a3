"""Noticing that SLURM's jobs are gone. Without accounting, submitit would wait for ever."""

import signal
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

POLL_SECONDS = 10
# Results can take a while to show on a shared file system after their job has left the queue.
PATIENCE = 3


class JobsGone(Exception):
    """Every job has left the queue, and some left no result."""


@contextmanager
def watched(submitit_folder: str) -> Iterator[None]:
    """Raise `JobsGone` in the waiting code once the jobs that it submitted are out of the queue."""
    folder = Path(submitit_folder.partition("%")[0])
    earlier, misses = _job_ids(folder), 0

    def look(*_: object) -> None:
        nonlocal misses
        ours = _job_ids(folder) - earlier
        queued = _queued() if ours else None
        misses = 0 if queued is None or ours & queued else misses + 1
        signal.alarm(POLL_SECONDS)
        if misses >= PATIENCE:
            raise JobsGone(f"a job was cancelled or killed; SLURM's logs are in {folder}")

    previous = signal.signal(signal.SIGALRM, look)
    signal.alarm(POLL_SECONDS)
    try:
        yield
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, previous)


def _job_ids(folder: Path) -> set[str]:
    return {path.name.partition("_")[0] for path in folder.glob("[0-9]*")}


def _queued() -> set[str] | None:
    """Return the ids of the user's jobs and arrays, or None if SLURM does not answer."""
    command = ["squeue", "--me", "--all", "--noheader", "--format=%F"]
    try:
        answer = subprocess.run(command, capture_output=True, text=True, check=True, timeout=60)
    except (OSError, subprocess.SubprocessError):
        return None
    return set(answer.stdout.split())
