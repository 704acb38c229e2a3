"""Keeping two runs or analyses away from the same files."""

import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from scorefilter.errors import InputError

# Time for a process that has just been killed to let go.
LOCK_SECONDS = 2.0


class Busy(InputError):
    """Another process or thread holds the lock."""


def make_writable(folder: Path, setting: str) -> None:
    """Make a folder, or raise `InputError` about a setting if no file can be written in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"{setting} cannot be written ({error.strerror}).") from None


def locked(folder: Path) -> AbstractContextManager[None]:
    """Keep other runs out of a folder."""
    refusal = f"Another process is running in {folder}. Wait for it, or use another folder."
    return holding(folder / ".lock", refusal, tidy=False)


@contextmanager
def holding(path: Path, refusal: str, tidy: bool = True) -> Iterator[None]:
    """Hold a lock on this file, or raise `Busy`. The system lets go however the process ends.

    If `tidy`, the file is deleted afterwards, since it lies among the user's own.
    """
    from filelock import FileLock, Timeout  # Slow to import, and --help needs no lock.

    path.touch()
    lock = FileLock(path, timeout=LOCK_SECONDS, fallback_to_soft=False)
    try:
        lock.acquire()
    except Timeout:
        raise Busy(refusal) from None
    except OSError:
        pass  # Some cluster file systems have no locks, which is no reason to refuse to run.
    try:
        yield
    finally:
        if tidy:
            # Whoever waits on the deleted file sees that, and makes a new one.
            with suppress(OSError):
                path.unlink()
        lock.release()
