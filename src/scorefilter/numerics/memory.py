"""How much memory this process may use."""

import mmap
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

# The memory limit of the topmost visible cgroup, under versions 2 and 1.
LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# The cgroups that this process is in, as lines of `number:controllers:path`.
MEMBERSHIP_FILE = "/proc/self/cgroup"


def total_memory() -> int:
    """Return the bytes that this process may use: the machine's, or any lower limit on it."""
    limits = [psutil.virtual_memory().total]
    for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):  # as `ulimit` sets them
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            limits.append(limit)
    for file in _limit_files():
        with suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return min(limits)


def mapping_of(array: object) -> mmap.mmap | None:
    """Return the file that an array is mapped from, if any."""
    while isinstance(array, np.ndarray):
        array = array.base
    return array if isinstance(array, mmap.mmap) else None


def release(array: object) -> None:
    """Give back the pages of a mapped array, which count towards a job's memory once read."""
    if (mapping := mapping_of(array)) is not None:
        mapping.madvise(mmap.MADV_DONTNEED)


def _limit_files() -> Iterator[Path]:
    """Yield the limits of this process's cgroup and all above it. SLURM sets one on the job's."""
    tops = [Path(name) for name in LIMIT_FILES]
    yield from tops
    with suppress(OSError, ValueError):
        for line in Path(MEMBERSHIP_FILE).read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            for top in tops:
                wanted = "" if top.name == "memory.max" else "memory"
                if wanted in controllers.split(","):
                    yield from (group / top.name for group in _lineage(top.parent, path))


def _lineage(mount: Path, path: str) -> list[Path]:
    """Return the folders from below `mount` down to the cgroup at `path`."""
    parts = Path(path).parts[1:]
    # A container may be told the host's path, though only the end of it is mounted.
    while not mount.joinpath(*parts).is_dir() and parts:
        parts = parts[1:]
    return [mount.joinpath(*parts[: depth + 1]) for depth in range(len(parts))]
