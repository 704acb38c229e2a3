"""What SLURM's own commands say about the cluster and its jobs."""

import os
import re
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

POLL_SECONDS = 10
# Results can take a while to show on a shared file system after their job has left the queue.
PATIENCE = 3
# SLURM's own MaxArraySize, for a cluster that does not tell.
USUAL_ARRAY_SIZE = 1001


def _ask(*command: str) -> str | None:
    """Return what a command prints, or None if SLURM does not answer."""
    # The user's own habits, such as SQUEUE_STATES=R, would hide jobs from these commands.
    env = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}
    try:
        answer = subprocess.run(
            command, capture_output=True, text=True, check=True, timeout=60, env=env
        )
    except (OSError, subprocess.SubprocessError):
        return None
    return answer.stdout


def largest_array() -> int:
    """Return how many jobs one array may hold: 1 where arrays are switched off."""
    settings = _ask("scontrol", "show", "config") or ""
    limits = re.findall(r"\b(?:MaxArraySize|max_array_tasks) *= *(\d+)", settings)
    return max(1, min(map(int, limits), default=USUAL_ARRAY_SIZE))


def leads() -> bool:
    """Return whether this is the first task of its job. submitit makes the call in every task."""
    from submitit import JobEnvironment

    return JobEnvironment().global_rank == 0


def once(call: Callable[[], Any]) -> Any:
    """Make a call in the job's first task alone. The others reserve cores, as for MPI."""
    return call() if leads() else None


def cancel(job: Any) -> None:
    """Cancel a submitit job, if it is still there."""
    if _on_slurm(job):
        _ask("scancel", job.job_id)
    else:
        job.cancel(check=False)


def has_result(job: Any) -> bool:
    """Return whether a submitit job has stored its outcome."""
    return job.paths.result_pickle.exists()


def state(job: Any) -> str | None:
    """Return how a submitit job ended, such as OUT_OF_MEMORY, if the cluster keeps accounts."""
    return job.get_info().get("State") if shutil.which("sacct") else None


def finished(job: Any) -> bool:
    """Return whether a job's outcome can be asked for. Those on this machine know it themselves."""
    return has_result(job) if _on_slurm(job) else job.done()


def _on_slurm(job: Any) -> bool:
    return any(kind.__name__ == "SlurmJob" for kind in type(job).__mro__)


def wait(jobs: Sequence[Any]) -> None:
    """Return once each submitit job has a result or is gone."""
    for _ in watch(jobs):
        pass


def watch(jobs: Sequence[Any]) -> Iterator[Sequence[Any]]:
    """Yield, about once a second, the submitit jobs that have newly finished or are gone.

    The queue is trusted before the accounts: some clusters keep none, and submitit takes a
    suspended job in them for a dead one.
    """
    misses, due = 0, time.monotonic() + POLL_SECONDS
    while jobs:
        yield (ended := [job for job in jobs if finished(job)])
        if not (jobs := [job for job in jobs if job not in ended]):
            return
        if time.monotonic() >= due and _on_slurm(jobs[0]):
            misses = 0 if _any_alive(jobs) else misses + 1
            if misses >= PATIENCE:
                yield jobs
                return
            due = time.monotonic() + POLL_SECONDS
        time.sleep(min(1, POLL_SECONDS))


def _any_alive(jobs: Sequence[Any]) -> bool:
    queued = _ask("squeue", "--me", "--all", "--noheader", "--format=%F")
    if queued is not None:
        return bool({job.job_id.partition("_")[0] for job in jobs} & set(queued.split()))
    return shutil.which("sacct") is None or not all(job.done() for job in jobs)
