"""Whether the machine can hold a run, asked before any of it is allocated."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil
import torch

from scorefilter.errors import InputError
from scorefilter.filters.base import Filter
from scorefilter.models.model import Model

# The memory limit of the topmost visible cgroup, under versions 2 and 1.
LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# The cgroups that this process is in, as lines of `number:controllers:path`.
MEMBERSHIP_FILE = "/proc/self/cgroup"


def total_memory() -> int:
    """Return the bytes that this process may use: the machine's, or a cgroup's limit if less."""
    limits = [psutil.virtual_memory().total]
    for file in _limit_files():
        with suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return min(limits)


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


def check_memory(model: Model, filter: Filter, rows: int = 0, streamed: bool = False) -> None:
    """Raise `InputError` unless one step fits in memory beside `rows` steps of results."""
    working = 8 * filter.working_values(model) + 200 * (model.dim + model.sensors.size)
    results = 8 * rows * (30 + (0 if streamed else 8 * model.dim + 3 * model.sensors.size))
    have = total_memory()
    if working + results > have:
        raise InputError(
            f"This run needs about {working / 1e9:,.1f} GB for its samples and "
            f"{results / 1e9:,.1f} GB for its results, and the machine has {have / 1e9:.1f} GB "
            "for it. Lower samples, dim, steps or repeats, or on a cluster ask for more memory."
        )


def check_draws(model: Model, count: int) -> None:
    """Raise `InputError` unless `count` draws of the state fit in memory, with room to work."""
    need, have = 32 * count * (model.dim + 1), total_memory()
    if need > have:
        raise InputError(
            f"{count:,} draws need about {need / 1e9:,.1f} GB, and the machine has "
            f"{have / 1e9:.1f} GB. Draw fewer at a time."
        )


def usable_device(device: torch.device | str) -> torch.device:
    """Return the device, after checking that it can hold float64 samples."""
    try:
        return torch.zeros((), dtype=torch.float64, device=device).device
    except (RuntimeError, AssertionError, TypeError) as error:
        cause = str(error).splitlines()[0][:80]
        raise InputError(f"device={device} cannot be used ({cause}). Use device=cpu.") from None
